"""Digests of files, to tell whether one has changed or is a copy of another."""

import sys
from pathlib import Path

import xxhash

from pipeline.errors import InputError


def file_digest(path: Path, n_bytes: int = sys.maxsize) -> str:
    """Return a digest of a file's bytes, or of its first ``n_bytes``."""
    if path.exists() and not path.is_file():  # opening a pipe could wait for ever
        raise InputError(f"{path} is not a plain file: save its contents to one")
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(min(n_bytes - file.tell(), 2**20)):
            digest.update(block)
    return digest.hexdigest()


def file_stamp(path: Path) -> list[int] | None:
    """Return a file's size and times, which change whenever it is written, or None if there is no such file.

    A copy can keep the modification time, but never the time of the last status change.
    """
    try:
        found = path.stat()
    except OSError:
        return None
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns]
