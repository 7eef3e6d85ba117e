"""How inner loops are compiled: by numba, on first use, free of the GIL, and cached across runs.

Kernels check no bounds, so their callers settle shapes and index ranges. A kernel is compiled again for each new
combination of argument types, and a read-only array is another type than a writable one.
"""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import xxhash
from numba.core import event
from numba.extending import register_jitable

from pipeline.runtime import clock

log = logging.getLogger(__name__)
Function = Callable[..., Any]
Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # a CSR matrix as a kernel takes it: indptr, indices and data

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from pipeline\.([\w.]+) import", re.MULTILINE)
_HOLDS_KERNELS = re.compile(r"^from (pipeline\.runtime\.jit|numba\.extending) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(_cache_folder(Path(function.__code__.co_filename)))
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = users_folder


def inner_kernel(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it runs as plain Python."""
    return register_jitable(error_model="numpy", forceinline=True)(function)


@cache
def _cache_folder(source: Path) -> Path:
    """Return a writable folder for a file's kernels. numba ignores a read-only cache, so one is copied there."""
    name = f"{source.stem}-{_digest(source)}"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (Path raises)
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    folders = [Path(chosen, name)] if chosen else [_PACKAGE / "__pycache__" / name, user_cache / "hierle" / name]
    folder = next(filter(_is_writable, folders), None) or _private_folder() / name
    for filled in folders:
        with suppress(OSError):
            for entry in filled.glob("*/*.nb[ic]") if filled != folder else ():
                if not (copy := folder / entry.relative_to(filled)).exists():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    Path(shutil.copyfile(entry, f"{copy}.{os.getpid()}")).replace(copy)
    return folder


def _digest(source: Path) -> str:
    """Digest a file of kernels and the files that it imports, as numba itself notices only changes to the first."""
    texts, waiting = {}, [source]
    while waiting:
        if (path := waiting.pop()) not in texts and path.is_file():
            texts[path] = text = path.read_text("utf-8")
            if _HOLDS_KERNELS.search(text):
                waiting += [_PACKAGE / f"{module.replace('.', '/')}.py" for module in _IMPORT.findall(text)]
    return xxhash.xxh3_64_hexdigest("".join(texts.values()).encode())


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


@cache
def _private_folder() -> Path:
    """Return a folder among the temporary files. Cached code is run, so nobody else may be able to write there."""
    with suppress(OSError, AttributeError):  # Windows has no user ids
        folder = Path(tempfile.gettempdir()) / f"hierle-compiled-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if (found := folder.lstat()).st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="hierle-compiled-"))


class _CompileListener(event.TimingListener):
    """Says once why the run waits, and tells the clock how long numba has compiled."""

    has_spoken = False

    def on_start(self, event: event.Event) -> None:
        if not self.has_spoken:
            log.log(clock.STATUS, "compiling for this machine, which takes some seconds; later runs reuse the result")
        self.has_spoken = True
        super().on_start(event)

    def on_end(self, event: event.Event) -> None:
        super().on_end(event)
        clock.compile_seconds = self.duration if self.done else 0.0  # not done until the outermost kernel is


_listener = _CompileListener()
event.register("numba:compile", _listener)
