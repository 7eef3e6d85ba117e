"""Compiled kernels on disk, a file for each kernel and signature.

numba's own cache notices only a change to the file that defines a kernel, fails on a damaged entry, and ignores a
folder that it cannot write to. Here an entry is named by a digest of the kernel's file and of every file of the
package that it imports, carries a checksum, and is read from any of the cache folders.
"""

import os
import pickle
import re
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import xxhash
from numba.core import config
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_ROOT = Path(__file__).resolve().parents[__name__.count(".")]
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) (pipeline[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_CHECKSUM_BYTES = 8
_STALE_SECONDS = 24 * 3600  # an entry of other sources may still serve a run of the earlier version
_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)


class KernelCache(NullCache):
    """The compiled forms of one kernel. numba calls the two public methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._sources = None  # a kernel that its source files do not define in full is not cached
        if function.__closure__ is None:
            with suppress(OSError):
                self._sources = _sources_digest(Path(function.__code__.co_filename))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if no folder has an undamaged entry."""
        if self._sources is None:
            return None
        name = self._file_name(sig, target_context)
        for folder in _folders():
            if entry := _read_entry(folder / name):
                # Compiled code needs only numba's runtime, and not the slow imports that its compiler needs.
                rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *pickle.loads(entry))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store the kernel in the first folder that takes it. If none does, the next run compiles it again."""
        if self._sources is None or cres.library.has_dynamic_globals:
            return
        name, entry = self._file_name(sig, cres.target_context), dumps(cres._reduce())
        for folder in _folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(xxhash.xxh3_64_digest(entry) + entry)
                self._remove_stale(folder)
                return

    def _file_name(self, signature: Any, context: Any) -> str:
        processor = context.codegen().magic_tuple()
        variant = repr((signature, processor, _TOOLS, config.BOUNDSCHECK, config.OPT))  # type: ignore[attr-defined]
        return f"{self._name}-{self._sources}-{xxhash.xxh3_64_hexdigest(variant.encode())}.nbc"

    def _remove_stale(self, folder: Path) -> None:
        for path in folder.glob(f"{self._name}-*.nbc"):
            with suppress(OSError):  # another run may have removed it
                if f"-{self._sources}-" not in path.name and time.time() - path.stat().st_mtime > _STALE_SECONDS:
                    path.unlink()


def _read_entry(path: Path) -> bytes | None:
    """Return a file's entry, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, entry = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return entry if xxhash.xxh3_64_digest(entry) == checksum else None


def _folders() -> Iterator[Path]:
    """Yield the cache folders, best first. The last serves where no other can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        preferred = [Path(chosen)]
    else:
        preferred = [_ROOT / "pipeline" / "__pycache__"]
        with suppress(RuntimeError):  # there is no home folder
            preferred.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hierle")
    yield from preferred
    if not any(map(_is_writable, preferred)) and (private := _private_folder()):
        yield private


def _is_writable(folder: Path) -> bool:
    """Tell whether the folder can be written to, or can be made."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.access(place, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def _private_folder() -> Path | None:
    """Return a folder among the temporary files. Cached code is run, so nobody else may be able to write there."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"hierle-compiled-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return folder if is_private else None


@cache
def _sources_digest(source: Path) -> str:
    """Digest a source file and the files of the package that it imports, directly or not."""
    found, waiting = {source}, [source]
    while waiting:
        new = _read_source(waiting.pop())[1] - found
        found |= new
        waiting += new
    return xxhash.xxh3_64_hexdigest(b"".join(sorted({_read_source(path)[0] for path in found})))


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
