"""MinHash signatures of texts, and the groups of similar ones.

A text is a set of shingles: runs of four letters, or of two Han characters or syllables. Spaces, punctuation and codes
are left out. A code is a run of ASCII letters, digits and hyphens that has a digit. Each shingle is hashed once, into
one of 64 bins, and a bin keeps a byte of its lowest hash. Of the bins that either of two texts fills, the share that
agree estimates the Jaccard similarity of the two sets.
"""

import numpy as np

from pipeline.runtime.arrow import text_digests
from pipeline.runtime.hash_table import KeyIndex, extend_key
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.characters import LETTER, OTHER, Characters, Texts, as_array, folded
from pipeline.stage1_tokenise.rules import current_rules

N_BINS = 64
SIGNATURE = np.dtype(
    [
        ("text_key", np.uint64),  # as ``text_digests`` gives it
        ("key", np.uint64),  # the same for short texts that differ only in case, spacing and punctuation
        ("label", np.uint64),
        ("bins", np.uint8, N_BINS),  # 0 where empty
        ("n_codes", np.uint64),
    ]
)
MAX_CHARACTERS = 1000  # from the middle of a long text, as a letterhead or a disclaimer may fill its ends
MIN_SIMILARITY = 0.75
# One wrong letter costs a short text more than that.
MAX_SHINGLES_PER_EDIT = 8
MIN_SHARED_WITH_EDIT = 10
# A reference number brings words of its own, such as "order number". So less is asked of a text that has more codes
# than another, and contains most of that one's shingles.
MIN_CONTAINMENT = 0.8
MIN_SIMILARITY_WITH_CODE = 0.35
BAND_WIDTHS = (64, 16, 4)  # rows are compared if they agree on a band of bins; short texts need the wide bands
_N_COMPARED = 3  # of the earlier rows that agree on a band, only the last few are compared
_EMPTY = 2**32 - 1
_HYPHEN, _ZERO = b"-0"


def signatures(texts: Texts) -> np.ndarray:
    """Return a ``SIGNATURE`` for each text, with a label of 0."""
    strings = as_array(texts)
    characters = folded(strings, current_rules())
    signed = np.zeros(len(strings), SIGNATURE)
    _sign(characters, signed)
    signed["text_key"] = text_digests(strings)
    signed["key"] = np.where(np.diff(characters.offsets) > MAX_CHARACTERS, signed["text_key"], signed["key"])
    return signed


def similar_groups(signed: np.ndarray, rows: np.ndarray, widths: tuple[int, ...] = BAND_WIDTHS) -> np.ndarray:
    """Link the similar ``rows`` that share a label. Return each one's group, as the position of its first member."""
    parents = np.arange(len(rows))
    bands = np.empty(len(signed), np.uint64)
    for width in widths:
        for first in range(0, N_BINS, width):
            _hash_bands(signed, first, first + width, bands)
            buckets = KeyIndex(capacity=len(rows)).add(bands[rows])
            _link_similar(signed, rows, buckets, parents)
    while not np.array_equal(grandparents := parents[parents], parents):
        parents = grandparents
    return parents


@kernel
def _sign(characters: Characters, signed: np.ndarray) -> None:
    """Fill the signatures. The characters outside codes first move to the start of their text, with no branch."""
    (code_points, kinds, offsets), lowest = characters, np.empty(N_BINS, np.uint32)
    for text in range(len(signed)):
        margin = max(offsets[text + 1] - offsets[text] - MAX_CHARACTERS + 1, 0) // 2
        first = np.uint64(offsets[text] + margin)
        n = run_start = first
        key = is_code = n_codes = np.uint64(0)
        for i in range(first, np.uint64(offsets[text + 1] - margin)):
            code_point = np.uint64(code_points[i])
            kind = kinds[i]
            in_word = np.uint64(kind != OTHER)
            in_run = np.uint64((code_point == _HYPHEN) | (code_point < 128) & (kind != OTHER))
            ends_code = is_code & ~in_run
            n -= (n - run_start) * ends_code
            n_codes += ends_code
            is_code = is_code & in_run | np.uint64(code_point - np.uint64(_ZERO) < 10)
            code_points[n] = code_point
            kinds[n] = kind
            n += in_word
            run_start = n - (n - run_start) * in_run
            key += (key * np.uint64(0x9E3779B97F4A7C14) + code_point) * in_word
        lowest[:] = _EMPTY
        shingle = np.uint64(0)
        for i in range(first, n):
            shingle = shingle << np.uint64(16 if kinds[i] == LETTER else 32) ^ np.uint64(code_points[i])
            if shingle >> np.uint64(32):
                hashed = extend_key(shingle ^ shingle >> np.uint64(29), np.uint32(0))
                chosen = hashed >> np.uint64(58)
                lowest[chosen] = min(lowest[chosen], np.uint32(hashed))
        for place in range(N_BINS):
            signed[text].bins[place] = 0 if lowest[place] == _EMPTY else np.uint32(lowest[place] & 255) | np.uint32(1)
        signed[text].key = key
        signed[text].n_codes = n_codes


@kernel
def _hash_bands(signed: np.ndarray, first: int, end: int, bands: np.ndarray) -> None:
    for row in range(len(signed)):
        key = signed[row].label
        for place in range(first, end):
            key = extend_key(key, np.uint32(signed[row].bins[place]))
        bands[row] = key


@inner_kernel
def _are_similar(signed: np.ndarray, one: int, other: int) -> bool | np.bool_:
    if signed[one].n_codes > signed[other].n_codes:
        one, other = other, one
    n_one = n_either = n_both = np.uint8(0)
    for place in range(N_BINS):
        ours = signed[one].bins[place]
        theirs = signed[other].bins[place]
        n_one = np.uint8(n_one + (ours > 0))
        n_either = np.uint8(n_either + ((ours | theirs) > 0))
        n_both = np.uint8(n_both + ((ours == theirs) & (ours > 0)))
    if signed[one].n_codes < signed[other].n_codes and n_both >= MIN_CONTAINMENT * n_one:
        return n_both > MIN_SIMILARITY_WITH_CODE * n_either
    if n_both >= MIN_SHARED_WITH_EDIT and n_either - n_both <= MAX_SHINGLES_PER_EDIT:
        return True
    return n_both > 0 and n_both >= MIN_SIMILARITY * n_either


@kernel
def _link_similar(signed: np.ndarray, rows: np.ndarray, buckets: np.ndarray, parents: np.ndarray) -> None:
    """``latest`` holds each bucket's last row so far, and ``earlier`` each row's predecessor in its bucket."""
    latest, earlier = np.full(len(rows), -1), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        j = earlier[i] = latest[buckets[i]]
        latest[buckets[i]] = i
        for _ in range(_N_COMPARED):
            if j < 0:
                break
            if parents[i] != parents[j] and _are_similar(signed, rows[i], rows[j]):
                _link(parents, i, j)
            j = earlier[j]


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
