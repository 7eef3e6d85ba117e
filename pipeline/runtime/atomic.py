"""Files and folders that appear whole or not at all, and the lock that keeps two runs apart.

Work in progress lies beside its target, under a name that starts with ``_`` and does not end in ``.parquet``, so that
those who read the folder pass over it. filelock takes the locks; its ``FileLock`` could not lock a folder, and would
leave a file beside every output.
"""

import errno
import glob
import json
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xxhash

from pipeline.errors import BusyError, InputError, NoRoomError, PipelineError

_JOURNAL = "journal"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_held: set[tuple[int, Path]] = set()  # (thread, target)


def shortened(name: str, limit: int) -> str:
    """Return ``name`` if it fits in ``limit`` bytes, or else its beginning and a digest of the whole."""
    raw = os.fsencode(name)
    if len(raw) <= limit:
        return name
    return f"{os.fsdecode(raw[: limit - 17].decode(errors='ignore').encode())}~{xxhash.xxh3_64_hexdigest(raw)}"


def refuse_foreign(path: Path, ours: Callable[[Path], bool], what: str) -> None:
    """Raise InputError unless ``path`` is absent, empty, or passes ``ours`` as this program's own ``what``."""
    with _writing(path):
        empty = not any(path.iterdir()) if path.is_dir() else path.is_file() and not path.stat().st_size
        if path.exists() and not empty and not ours(path):
            raise InputError(f"{path} exists and is not {what} that hierle wrote: choose another path, or remove it")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the output ``path``, which need not exist, and clear what dead runs left of it.

    Raises BusyError at once if another process or thread holds it; the holder itself may ask again. The lock is the
    operating system's, and ends with the process.
    """
    target = Path(os.path.realpath(path))
    key = (threading.get_ident(), target)
    with ExitStack() as stack:
        if key not in _held:
            with _writing(path):
                if not _lock(target, stack):
                    raise BusyError(f"another run is writing {path}: wait for it to end, or write elsewhere")
                _clear_leftovers(target)
            _held.add(key)
            stack.callback(_held.remove, key)
        yield


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` if the block succeeds, and keeps the old file's permissions."""
    with _staged(path) as unfinished, unfinished.open("xb") as file:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} exists and is not a file: choose another path")
        with suppress(OSError):
            shutil.copymode(path, unfinished)
        yield file
        with _writing(path):
            file.flush()
            os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    """Write ``text`` as UTF-8, whole or not at all."""
    with whole_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill, which becomes the new folder ``path`` if the block succeeds."""
    with _staged(path) as unfinished, _writing(path):
        unfinished.mkdir()
        yield unfinished


@contextmanager
def staging_for(folder: Path) -> Iterator[Path]:
    """Make the locked ``folder``, finish any ``commit`` that a kill cut short, and yield a folder to prepare files in.

    That lies outside ``folder`` where it can, since Polars refuses a folder with files of two kinds.
    """
    target = Path(os.path.realpath(folder))
    staging, beside = (parent / f"{_stem(target)}.staging.hierle-part" for parent in (target, target.parent))
    with _writing(folder):
        for leftover in (staging, beside):
            _finish(leftover, target)
            _remove(leftover)
        staging.mkdir(parents=True)
        try:
            with suppress(OSError):  # the parent is read-only, or on another mount
                staging = staging.rename(beside)
            yield staging
        finally:
            _finish(staging, target)  # after a signal
            _remove(staging)


def commit(staging: Path, folder: Path, moves: Sequence[tuple[Path, Path, Path]], removed: Sequence[Path]) -> None:
    """Move staged files into ``folder`` and then remove others. A journal lets the next run finish this.

    A move names the staged file, its target, and a file that it replaces. That is first renamed to the target, so the
    folder never holds both.
    """
    named = [(staged.name, target, old) for staged, target, old in moves]
    write_text(staging / _JOURNAL, json.dumps([named, removed], default=lambda path: str(path.relative_to(folder))))
    _finish(staging, folder)


def _finish(staging: Path, folder: Path) -> None:
    if not (staging / _JOURNAL).exists():
        return
    moves, removed = json.loads((staging / _JOURNAL).read_bytes())
    for staged, target, old in ((staging / staged, folder / target, folder / old) for staged, target, old in moves):
        if staged.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            if old.exists():
                shutil.copymode(old, staged)
                old.replace(target)
            staged.replace(target)
    for name in removed:
        (folder / name).unlink(missing_ok=True)
    for parent in {Path(name).parent for name in [*removed, *(name for move in moves for name in move[1:])]}:
        _sync_folder(folder / parent)
        with suppress(OSError):  # remove the folders that are left empty
            for empty in [parent, *parent.parents][:-1]:
                (folder / empty).rmdir()
    (staging / _JOURNAL).unlink()


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    """Yield a free name; rename that to ``path``, or remove it on any failure."""
    target = Path(os.path.realpath(path))  # a symbolic link stays a link
    unfinished = target.parent / f"{_stem(target)}.{os.urandom(6).hex()}.hierle-part"
    with _writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield unfinished
        unfinished.replace(target)
    except OSError as error:
        if error.errno in _NO_ROOM or str(error.filename) in (str(unfinished), str(path)):
            raise _explained(error, path) from error
        raise  # the block may have been reading, so other errors are not ours to name
    finally:
        _remove(unfinished)
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError), ExitStack() as stack:  # not every file system can sync a folder
        os.fsync(_open(folder, os.O_RDONLY, stack))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Explain a failure in terms of the path that was asked for, and not of a file in it that is gone by now."""
    try:
        yield
    except (OSError, NoRoomError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        raise _explained(cause, path) if isinstance(cause, OSError) else error from cause


def _explained(error: OSError, path: Path) -> PipelineError:
    if error.errno in _NO_ROOM:
        return NoRoomError(f"cannot write {path} ({error.strerror}): make room and run again; what was there is kept")
    return InputError(f"cannot write {path} ({error.strerror or error}): choose another path, or allow writing there")


def _lock(target: Path, stack: ExitStack) -> bool:
    """Lock the target if it is a folder, and a file beside it. Return False if either is taken.

    The first lock serves a folder whose parent is read-only, or differs between runs as a container's volume does.
    """
    from filelock import lock_descriptor

    path, has_folder = target.parent / f"{_stem(target)}.hierle-lock", False
    no_link = getattr(os, "O_NOFOLLOW", 0)
    if target.is_dir():
        with suppress(OSError):  # Windows and some network file systems lock only files
            if not lock_descriptor(_open(target, os.O_RDONLY, stack), blocking=False):
                return False
            has_folder = True
    target.parent.mkdir(parents=True, exist_ok=True)
    while True:
        try:
            handle = _open(path, os.O_RDWR | os.O_CREAT | no_link, stack)
        except OSError:
            if not path.exists():
                if has_folder:
                    return True
                raise
            handle = _open(path, os.O_RDONLY | no_link, stack)  # another user's, or on a read-only mount
        if not lock_descriptor(handle, blocking=False):
            return False
        # The last holder removes the file, perhaps after it was opened here; a lock on that file keeps nobody out.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), path.stat()):
                stack.callback(_remove, path)
                return True


def _open(path: Path, flags: int, stack: ExitStack) -> int:
    handle = os.open(path, flags, 0o666)
    stack.callback(os.close, handle)
    return handle


def _clear_leftovers(target: Path) -> None:
    ending = f".{'[0-9a-f]' * 12}.hierle-part"
    for leftover in target.parent.glob(glob.escape(_stem(target)) + ending):
        _remove(leftover)
    for leftover in target.glob(f"_*{ending}"):
        if not leftover.with_suffix("").with_suffix(".hierle-lock").exists():  # else another run has it locked
            _remove(leftover)


def _stem(target: Path) -> str:
    return f"_{shortened(target.name, 200)}"


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
