"""MinHash signatures of texts, and the groups of similar ones.

A text is a set of shingles: runs of four letters, or of two Han characters or syllables. Spaces, punctuation and codes
are left out. A code is a run of ASCII letters, digits and hyphens that has a digit. Each shingle is hashed once, into
one of 64 bins, and a bin keeps a byte of its lowest hash. Of the bins that either of two texts fills, the share that
agree estimates the Jaccard similarity of the two sets.
"""

import numpy as np

from pipeline.runtime.hash_table import KeyIndex, extend_key
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.characters import LETTER, OTHER, Texts, folded

N_BINS = 64
SIGNATURE = np.dtype([("key", np.uint64), ("label", np.uint64), ("bins", np.uint8, N_BINS), ("has_code", np.uint64)])
MIN_SIMILARITY = 0.75
MIN_SIMILARITY_WITH_CODE = 0.5  # where only one text has a code, which may bring words such as "order number"
BAND_WIDTHS = (64, 16, 4)  # rows are compared if they agree on a band of bins; short texts need the wide bands
_N_COMPARED = 3  # of the earlier rows that agree on a band, only the last few are compared


def signatures(texts: Texts) -> np.ndarray:
    """Return a ``SIGNATURE`` for each text, with a label of 0. Its key is that of ``text_keys``."""
    characters = folded(texts)
    signed = np.zeros(len(texts), SIGNATURE)
    keys = np.empty(len(texts), np.uint64)
    _hash_texts(*characters, keys)
    lowest = np.full((len(texts), N_BINS), np.iinfo(np.uint32).max, np.uint32)
    has_code = np.zeros(len(texts), bool)
    _fill_bins(*characters, lowest, has_code)
    signed["key"] = keys
    signed["bins"] = np.where(lowest == np.iinfo(np.uint32).max, 0, lowest % 255 + 1)
    signed["has_code"] = has_code
    return signed


def text_keys(texts: Texts) -> np.ndarray:
    """Return a uint64 for each text, which depends only on its letters and digits, whatever their case."""
    keys = np.empty(len(texts), np.uint64)
    _hash_texts(*folded(texts), keys)
    return keys


def similar_groups(signed: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """Link the similar signatures that share a label. Return each row's group, as the position of its first member."""
    rows = np.arange(len(signed)) if rows is None else rows
    parents = np.arange(len(rows))
    bands = np.empty(len(signed), np.uint64)
    for width in BAND_WIDTHS:
        for first in range(0, N_BINS, width):
            _hash_bands(signed, first, first + width, bands)
            buckets = KeyIndex().add(bands[rows])
            _link_similar(signed, rows, buckets, np.full(len(rows), -1), np.empty_like(parents), parents)
    return _roots(parents)


def equal_groups(groups: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    """Merge the groups that hold the same text."""
    parents = groups.copy()
    _link_equal(sorted_keys, parents)
    return _roots(parents)


def _roots(parents: np.ndarray) -> np.ndarray:
    while not np.array_equal(grandparents := parents[parents], parents):
        parents = grandparents
    return parents


@kernel(allocates=False)
def _hash_texts(code_points: np.ndarray, kinds: np.ndarray, offsets: np.ndarray, keys: np.ndarray) -> None:
    for text in range(len(keys)):
        key = np.uint64(0)
        for i in range(np.uint64(offsets[text]), np.uint64(offsets[text + 1])):
            extended = extend_key(key, code_points[i])
            key = key if kinds[i] == OTHER else extended
        keys[text] = key


@kernel(allocates=False)
def _fill_bins(
    code_points: np.ndarray, kinds: np.ndarray, offsets: np.ndarray, lowest: np.ndarray, has_code: np.ndarray
) -> None:
    for text in range(len(lowest)):
        shingle = np.uint64(0)
        start = offsets[text]
        while start < offsets[text + 1]:
            end = start
            is_code = False
            while code_points[end] == 45 or (code_points[end] < 128 and kinds[end] != OTHER):
                is_code |= 48 <= code_points[end] <= 57
                end += 1
            has_code[text] |= is_code
            for i in range(end if is_code else start, end + 1):
                if kinds[i] != OTHER:
                    shift = np.uint64(16 if kinds[i] == LETTER else 32)
                    shingle = shingle << shift ^ np.uint64(code_points[i])
                    if shingle >> np.uint64(32):
                        key = extend_key(extend_key(shingle, np.uint32(0)), np.uint32(0))
                        place = key >> np.uint64(58)
                        lowest[text, place] = min(lowest[text, place], np.uint32(key))
            start = end + 1


@kernel(allocates=False)
def _hash_bands(signed: np.ndarray, first: int, end: int, bands: np.ndarray) -> None:
    for row in range(len(signed)):
        key = signed[row].label
        for place in range(first, end):
            key = extend_key(key, np.uint32(signed[row].bins[place]))
        bands[row] = key


@kernel(allocates=False)
def _link_similar(
    signed: np.ndarray,
    rows: np.ndarray,
    buckets: np.ndarray,
    latest: np.ndarray,
    earlier: np.ndarray,
    parents: np.ndarray,
) -> None:
    """``latest`` holds each bucket's last row so far, and ``earlier`` each row's predecessor in its bucket."""
    for i in range(len(rows)):
        j = earlier[i] = latest[buckets[i]]
        latest[buckets[i]] = i
        for _ in range(_N_COMPARED):
            if j < 0:
                break
            one = signed[rows[i]]
            other = signed[rows[j]]
            n_filled = n_equal = np.uint8(0)
            for place in range(N_BINS):
                n_filled = np.uint8(n_filled + ((one.bins[place] | other.bins[place]) > 0))
                n_equal = np.uint8(n_equal + (one.bins[place] == other.bins[place]))
            needed = MIN_SIMILARITY if one.has_code == other.has_code else MIN_SIMILARITY_WITH_CODE
            if n_filled and n_equal + n_filled - N_BINS >= needed * n_filled:
                _link(parents, i, j)
            j = earlier[j]


@kernel(allocates=False)
def _link_equal(sorted_keys: np.ndarray, parents: np.ndarray) -> None:
    for i in range(1, len(parents)):
        if sorted_keys[i] == sorted_keys[i - 1]:
            _link(parents, i, i - 1)


@inner_kernel
def _link(parents: np.ndarray, one: int, other: int) -> None:
    """Merge two sets of a union-find forest, by Rem's algorithm. A parent never follows its child."""
    while parents[one] != parents[other]:
        if parents[one] < parents[other]:
            one, other = other, one
        parent = parents[one]
        parents[one] = parents[other]
        if parent == one:
            break
        one = parent
