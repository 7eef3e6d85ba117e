"""Arrays that may outgrow memory. Large ones live in unnamed temporary files, which vanish with the process."""

import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from pipeline.errors import NoRoomError

T = TypeVar("T")
MAX_BYTES_IN_MEMORY = 96 << 20  # of one array
_mappings: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def allocate(n: int, dtype: DTypeLike) -> np.ndarray:
    """Return an array to be filled."""
    size = n * np.dtype(dtype).itemsize
    if size <= MAX_BYTES_IN_MEMORY:
        return np.empty(n, dtype)
    with _explaining(), tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would show itself as a bus error
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.truncate(size)
        return _mapped(file, dtype)


def release_memory() -> None:
    """Between the steps of a large job, give back freed memory and the files' pages. They return when they are read."""
    if mappings := list(_mappings):
        pa.system_memory_pool().release_unused()  # the C library would keep it, idle
        for mapping in mappings if hasattr(mmap, "MADV_DONTNEED") else ():
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapped(file: IO[bytes], dtype: DTypeLike) -> np.ndarray:
    mapping = mmap.mmap(file.fileno(), 0)
    _mappings.add(mapping)
    return np.frombuffer(mapping, dtype)


class GrowingArray:
    """An array written piece by piece, and then read whole."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._pieces = [np.empty(0, dtype)]
        self._dtype = np.dtype(dtype)
        self._bytes = 0
        self._file: IO[bytes] | None = None

    def append(self, piece: np.ndarray) -> None:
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
            return _mapped(self._file, self._dtype)


class GrowingRows:
    """A CSR matrix of the given type, written a few rows at a time, and further arrays that have an entry a row."""

    def __init__(self, dtype: DTypeLike, *further: DTypeLike) -> None:
        self._arrays = [GrowingArray(each) for each in (dtype, np.int32, np.int64, *further)]
        self.n_rows = self.nnz = 0

    def append(self, rows: csr_array, *further: np.ndarray) -> None:
        for array, piece in zip(self._arrays, (rows.data, rows.indices, np.diff(rows.indptr), *further), strict=True):
            array.append(piece)
        self.n_rows += rows.shape[0]
        self.nnz += rows.nnz

    def finish(self, n_columns: int) -> tuple[Any, ...]:
        """Return the whole matrix, and then the further arrays."""
        data, indices, lengths, *further = (array.finish() for array in self._arrays)
        indptr = np.cumsum(np.append(0, lengths), dtype=np.int32 if len(data) < 2**31 else np.int64)
        return csr_array((data, indices, indptr), shape=(len(lengths), n_columns)), *further


class SpilledList(Generic[T]):
    """Items that are added one by one, and can be read in order any number of times."""

    def __init__(self) -> None:
        with _explaining():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts: list[int] = []
        self._lock = threading.Lock()

    def append(self, item: T) -> None:
        with self._lock, _explaining():
            self._starts.append(self._file.seek(0, os.SEEK_END))
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()

    def __iter__(self) -> Iterator[T]:
        for start in self._starts:
            with self._lock:
                self._file.seek(start)
                item = pickle.load(self._file)
            yield item


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise NoRoomError(
            f"the features do not fit in the temporary folder ({cause}): set TMPDIR to another"
        ) from error
