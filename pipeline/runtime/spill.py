"""Arrays that may outgrow memory. Large ones live in unnamed temporary files, which vanish with the process."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from pipeline.errors import NoRoomError

MAX_BYTES_IN_MEMORY = 256 << 20  # of one array


def allocate(n: int, dtype: DTypeLike) -> np.ndarray:
    """Return an array to be filled."""
    size = n * np.dtype(dtype).itemsize
    if size <= MAX_BYTES_IN_MEMORY:
        return np.empty(n, dtype)
    with _explaining(), tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would show itself as a bus error
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, dtype, "r+", shape=n))


class GrowingArray:
    """An array written piece by piece, and then read whole."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._pieces = [np.empty(0, dtype)]
        self._dtype = np.dtype(dtype)
        self._bytes = 0
        self._file: IO[bytes] | None = None

    def append(self, piece: np.ndarray) -> None:
        """Add to the end."""
        self._pieces.append(np.ascontiguousarray(piece, self._dtype))
        self._bytes += self._pieces[-1].nbytes
        if self._bytes > MAX_BYTES_IN_MEMORY:
            with _explaining():
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.writelines(piece.data for piece in self._pieces)
                self._file.flush()
            self._pieces = []

    def finish(self) -> np.ndarray:
        """Return the whole, and let go of the pieces."""
        pieces, self._pieces = self._pieces, []
        if self._file is None:
            return np.concatenate(pieces)
        with self._file:
            return np.asarray(np.memmap(self._file, self._dtype, "r+"))


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise NoRoomError(
            f"the features do not fit in the temporary folder ({cause}): set TMPDIR to another"
        ) from error
