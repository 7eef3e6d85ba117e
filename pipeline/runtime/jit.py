"""How inner loops are compiled: by numba, free of the GIL, and cached across runs wherever there is room.

numba's own cache notices only a change to the file that defines a kernel, and fails on a damaged entry. Here an entry
is named by a digest of that file and of every file of the package that it imports, and carries a checksum.
"""

import os
import pickle
import re
import stat
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.serialize import dumps

_ROOT = Path(__file__).resolve().parents[__name__.count(".")]
_IMPORT = re.compile(rb"^from (pipeline[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 8
_STALE_SECONDS = 24 * 3600  # an entry of other sources may still serve a run of the earlier version


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use. It checks no bounds, so its caller settles shapes and index ranges."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        folder = _private_folder()
        if folder is None or str(folder) == numba.config.CACHE_DIR:  # type: ignore[attr-defined]
            return numba.njit(**options)(function)
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return kernel(function)
    with suppress(AttributeError, OSError):  # another numba, or no sources: numba's own cache still works
        folder = Path(numba.config.CACHE_DIR or compiled._cache.cache_path)  # type: ignore[attr-defined]
        compiled._cache._cache_file = _CacheFiles(folder, function)
    return compiled


class _CacheFiles:
    """The compiled forms of one kernel, a file for each signature. numba calls these three methods."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._name = f"{function.__module__}.{function.__name__}"
        self._sources = _sources_digest(Path(function.__code__.co_filename))

    def load(self, key: Any) -> Any:
        """Return the entry for ``key``, or None if it is missing or damaged."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, entry = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(entry) if xxhash.xxh3_64_digest(entry) == checksum else None

    def save(self, key: Any, data: Any) -> None:
        """Store an entry. A full or read-only folder only costs the next run its compiling."""
        entry = dumps(data)
        with suppress(OSError):
            self._path(key).write_bytes(xxhash.xxh3_64_digest(entry) + entry)
            self.flush()

    def flush(self) -> None:
        """Remove old entries of other sources."""
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            if self._sources not in path.name and time.time() - path.stat().st_mtime > _STALE_SECONDS:
                path.unlink()

    def _path(self, key: Any) -> Path:
        variant = xxhash.xxh3_64_hexdigest(f"{numba.__version__} {key!r}".encode())
        return self._folder / f"{self._name}-{self._sources}-{variant}.nbc"


@cache
def _sources_digest(source: Path) -> str:
    """Digest a source file and the files of the package that it imports, directly or not."""
    found, waiting = {source}, [source]
    while waiting:
        new = _read_source(waiting.pop())[1] - found
        found |= new
        waiting += new
    return xxhash.xxh3_64_hexdigest(b"".join(sorted(_read_source(path)[0] for path in found)))


@cache
def _read_source(source: Path) -> tuple[bytes, set[Path]]:
    """Return a file's digest, and the files of the package that it imports."""
    text = source.read_bytes()
    candidates = []
    for module, names in _IMPORT.findall(text):
        place = _ROOT.joinpath(*module.decode().split("."))
        candidates += [place.with_suffix(".py"), place / "__init__.py"]
        if place.is_dir():
            candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return xxhash.xxh3_64_digest(text), {path for path in candidates if path.is_file()}


def _private_folder() -> Path | None:
    """A cache folder among the temporary files. Cached code is run, so nobody else may be able to write there."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"hierle-compiled-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return folder if private else None
