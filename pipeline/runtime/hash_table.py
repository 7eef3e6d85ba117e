"""Words and terms as 64-bit keys, numbered in order of first appearance with no Python object for each."""

import numpy as np

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import inner_kernel, kernel

PREFETCH_DISTANCE = 24  # keys between prefetching a slot and reading it


class KeyIndex:
    """Numbers distinct keys 0, 1, 2, … It is a hash table with open addressing, at most half full."""

    def __init__(self, keys: np.ndarray | None = None, capacity: int = 1024) -> None:
        self._size = 0
        self._keys = np.empty(0, np.uint64)
        self._grow(capacity if keys is None else len(keys))
        if keys is not None:
            self.add(keys)

    def __len__(self) -> int:
        return self._size

    @property
    def keys(self) -> np.ndarray:
        return self._keys[: self._size]

    def add(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's number, giving new keys the next ones."""
        return self._numbers(keys, True)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return each key's number, or -1."""
        return self._numbers(keys, False)

    def _numbers(self, keys: np.ndarray, adds: bool) -> np.ndarray:
        keys, numbers, done = np.require(keys, np.uint64, ["C", "W"]), np.empty(len(keys), np.int32), 0
        while True:
            done, self._size = _look_up(self._slots, self._keys, self._size, keys, numbers, done, adds)
            if done == len(keys):
                return numbers
            self._grow(self._size)

    def _grow(self, capacity: int) -> None:
        known = self.keys
        capacity = 1 << max(capacity, 1).bit_length()
        self._slots = np.full(2 * capacity, -1, np.int32)
        self._keys = np.empty(capacity, np.uint64)
        _look_up(self._slots, self._keys, 0, known, np.empty(len(known), np.int32), 0, True)


def scrambled(keys: np.ndarray, seed: int) -> np.ndarray:
    """Return a pseudo-random uint64 for each key, by the seed. Distinct keys stay distinct."""
    keys = keys + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for _ in range(3):
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return keys


def count_in(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Count each key's copies in a sorted array."""
    return np.searchsorted(ordered, keys, "right") - np.searchsorted(ordered, keys)


def ranks_in_groups(groups: np.ndarray, *by: np.ndarray) -> np.ndarray:
    """Number the items of each group from 0: in rising order of the keys ``by``, and then in their own order."""
    order = np.lexsort((*reversed(by), groups))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


@inner_kernel
def extend_key(key: np.uint64, code_point: np.uint32) -> np.uint64:
    """Return the key of a string that is one character longer. The empty string's is 0."""
    key = (key + np.uint64(code_point) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ key >> np.uint64(32)


@inner_kernel
def _home(key: np.uint64, mask: np.uint64) -> np.uint64:
    """The first slot in which to look for ``key``."""
    return (key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & mask


@kernel
def _look_up(
    slots: np.ndarray, known: np.ndarray, size: int, keys: np.ndarray, numbers: np.ndarray, start: int, adds: bool
) -> tuple[int, int]:
    """Number ``keys[start:]`` until the table is full; return how far that got, and the new size."""
    mask = np.uint64(len(slots) - 1)
    for i in range(max(start, 0), len(keys)):
        if i + PREFETCH_DISTANCE < len(keys):
            prefetch(slots, np.int64(_home(keys[i + PREFETCH_DISTANCE], mask)))
            prefetch(known, np.int64(slots[_home(keys[i + PREFETCH_DISTANCE // 2], mask)]))
        slot = _home(keys[i], mask)
        while slots[slot] >= 0 and known[np.uint32(slots[slot])] != keys[i]:
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0 and adds:
            if size == len(known):
                return i, size
            slots[slot] = size
            known[size] = keys[i]
            size += 1
        numbers[i] = slots[slot]
    return len(keys), size
