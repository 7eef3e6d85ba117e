"""Finding repeated ids in little memory."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa

_CHUNKS_PER_WRITE = 64
_BUCKET_BITS = 6
_BUCKET_BYTES = 1 << 17  # past this a bucket moves to a temporary file: at about a million ids in all


def hashes_of(ids: pa.Array) -> np.ndarray:
    """Hash strings to 64 bits: the sum of their bytes, each times a random number for its place. None is stored."""
    _, offsets_buffer, data = ids.buffers()
    offsets = np.frombuffer(offsets_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    codes = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    lengths = np.diff(offsets)
    places = np.arange(offsets[0], offsets[-1]) - np.repeat(offsets[:-1], lengths)
    products = _multipliers(int(lengths.max(initial=0)).bit_length())[places] * (codes + np.uint64(1))
    sums = np.concatenate(([np.uint64(0)], np.cumsum(products)))
    return np.diff(sums[offsets - offsets[0]]).view(np.int64)


@lru_cache(maxsize=8)
def _multipliers(n_bits: int) -> np.ndarray:
    """A longer table begins with a shorter one, as both come from one stream."""
    return np.random.PCG64(0).random_raw(1 << n_bits)


class RepeatCounter:
    """Spreads hashes over buckets, so that only one bucket at a time need be in memory to be sorted."""

    def __init__(self, buckets: list[IO[bytes]]) -> None:
        self._buckets = buckets
        self._held: list[np.ndarray] = []

    def add(self, ids: pa.Array) -> None:
        """Note some ids."""
        self._held.append(hashes_of(ids))
        if len(self._held) == _CHUNKS_PER_WRITE:
            self._write()

    def _write(self) -> None:
        hashes = np.sort(np.concatenate([np.empty(0, np.int64), *self._held]).view(np.uint64))
        self._held = []
        starts = np.arange(1, 1 << _BUCKET_BITS, dtype=np.uint64) << np.uint64(64 - _BUCKET_BITS)
        try:
            for bucket, share in zip(self._buckets, np.split(hashes, np.searchsorted(hashes, starts)), strict=False):
                bucket.write(share.tobytes())
        except OSError:  # no room for temporary files: a warning is not worth failing for
            self._buckets = []

    def repeats(self) -> tuple[int, np.ndarray]:
        """Return how many rows repeat an earlier id, and the hashes of a few such ids."""
        self._write()
        count = 0
        examples = [np.empty(0, np.int64)]
        for bucket in self._buckets:
            bucket.seek(0)
            hashes = np.sort(np.frombuffer(bucket.read(), np.int64))
            repeated = hashes[1:][hashes[1:] == hashes[:-1]]
            count += len(repeated)
            examples.append(repeated[:1000].copy())
        return count, np.concatenate(examples)


@contextmanager
def repeat_counter() -> Iterator[RepeatCounter]:
    """A counter whose temporary files last as long as the block."""
    with ExitStack() as stack:
        yield RepeatCounter(
            [stack.enter_context(SpooledTemporaryFile(_BUCKET_BYTES, buffering=0)) for _ in range(1 << _BUCKET_BITS)]
        )
