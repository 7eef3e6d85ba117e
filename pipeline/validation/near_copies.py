"""Near copies: rows that repeat another, but for case, spacing, a reference number or a small edit.

A score is too high if a row is scored by a model that has learnt its near copy, so every split keeps them together.
Each row gets a MinHash signature, and locality-sensitive hashing finds the similar ones in time linear in the rows.

A text is a set of shingles: runs of four letters, or of two Han characters or syllables. Spaces, punctuation and codes
are left out. A code is a run of ASCII letters, digits and hyphens that has a digit. Each shingle is hashed once, into
one of 64 bins, and a bin keeps a byte of its lowest hash. Of the bins that either of two texts fills, the share that
agree estimates the Jaccard similarity of the two sets.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import text_digests
from pipeline.runtime.documents import Documents, Part, path_keys
from pipeline.runtime.hash_table import KeyIndex, extend_key, scrambled
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.runtime.parallel import Runner
from pipeline.runtime.spill import GrowingArray
from pipeline.stage1_tokenise.characters import LETTER, OTHER, Characters, Texts, as_array, folded
from pipeline.stage1_tokenise.rules import current_rules

log = logging.getLogger(__name__)

# A group with many different texts is a template, which new rows will follow too, and not a row with its copies.
# To hold it out whole would take away much of a category, or fill the test rows with one text.
MIN_TEMPLATE = 10  # texts; no group of this size is a template
MAX_GROUP = 100  # every larger group is one
MAX_SHARE_OF_CATEGORY = 0.5  # between those sizes, these two decide
MAX_SHARE_OF_CORPUS = 0.02
MIN_TO_SPLIT = 5  # texts; where every category is a single group, groups of this size are split too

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


@dataclass(frozen=True)
class NearCopies:
    """The groups of near copies in a corpus. With no arguments, only equal texts are grouped."""

    n_copies: int = 0  # the labelled rows, less one for each group
    keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))  # sorted: texts that joined a group
    group_keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))  # the lowest key in its group
    n_rows: int = 0  # the labelled rows

    def hashes(self, texts: pa.Array, seed: int) -> np.ndarray:
        """Return a uint64 for each text, which is the same within a group and otherwise random."""
        keys = text_digests(texts)
        if len(self.keys):
            places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            keys = np.where(self.keys[places] == keys, self.group_keys[places], keys)
        return scrambled(keys, seed)

    def split_hashes(self, texts: pa.Array, seed: int) -> np.ndarray:
        """Return hashes below 2**63 for the validation folds. They are independent of ``hashes`` with this seed."""
        return self.hashes(texts, ~seed) >> np.uint64(1)


def find_near_copies(parts: Sequence[Part], runner: Runner) -> NearCopies:
    """Group the labelled rows, in one pass over the input. The groups do not depend on the order of the rows.

    Similar texts are copies only if their labels agree. Otherwise the difference matters, and learning one of them
    does not help with the other.
    """
    signed = _concatenate(runner.map(_sign, parts, _concatenate))
    if not len(signed):
        return NearCopies()
    # One row stands for all that have its key and its label. These are sorted, so the input's order is lost.
    pairs = signed["key"] ^ scrambled(signed["label"], 0)
    _, rows, positions = np.unique(pairs, return_index=True, return_inverse=True)
    groups, keys = _groups_without_templates(signed, rows)[positions], signed["text_key"]
    texts, lowest = KeyIndex(capacity=len(keys)).add(keys), keys
    # A text with two labels joins their groups, so the lowest key spreads along both kinds of link.
    while not np.array_equal(spread := _lowest_in(texts, _lowest_in(groups, lowest)), lowest):
        lowest = spread
    joined = np.flatnonzero(lowest != keys)
    joined = joined[np.unique(keys[joined], return_index=True)[1]]
    return NearCopies(len(keys) - len(KeyIndex(lowest)), keys[joined], lowest[joined], len(keys))


def _lowest_in(groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the lowest key in each row's group."""
    lowest = np.full(len(keys), np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(lowest, groups, keys)
    return lowest[groups]


def _groups_without_templates(signed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Split a group that is too large into texts that differ only in codes, and then, if need be, into single texts."""
    labels = KeyIndex().add(signed["label"][rows])
    category_sizes = np.bincount(labels)[labels]
    limits = np.minimum(MAX_SHARE_OF_CATEGORY * category_sizes, MAX_SHARE_OF_CORPUS * len(rows))
    limits = limits.clip(MIN_TEMPLATE, MAX_GROUP)
    groups = np.arange(len(rows))
    for widths in ((N_BINS,), BAND_WIDTHS):
        wider = similar_groups(signed, rows, widths)
        groups = np.where(np.bincount(wider)[wider] <= limits, wider, groups)
    groups = np.where(_codes_decide(signed, rows), np.arange(len(rows)), groups)
    sizes = np.bincount(groups)[groups]
    if (sizes >= category_sizes).all() and sizes.max() >= MIN_TO_SPLIT:
        log.warning("each category's rows are near copies of one text, so the scores hold only for more such rows")
        return np.arange(len(rows))
    return groups


def _codes_decide(signed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mark the rows that differ only in their codes from rows with other labels. These are no copies of each other.

    To hold out one label's rows, and learn their twins, would teach the reranker that the nearest row is wrong.
    """
    labels = signed["label"].copy()
    signed["label"] = 0
    twins = similar_groups(signed, rows, (N_BINS,))
    signed["label"] = labels
    agreeing = KeyIndex().add(labels[rows] ^ scrambled(twins.astype(np.uint64), 0))
    return np.bincount(twins)[twins] - np.bincount(agreeing)[agreeing] >= 2  # one may be a wrong label


def _sign(batch: Documents) -> np.ndarray:
    batch = batch.labelled()
    signed = signatures(batch.texts)
    rows = pc.list_parent_indices(batch.labels).to_numpy()
    np.add.at(signed["label"], rows, path_keys(batch.labels.flatten()))  # a sum, so that their order does not matter
    return signed


def _concatenate(pieces: Iterable[np.ndarray]) -> np.ndarray:
    whole = GrowingArray(SIGNATURE)
    for piece in pieces:
        whole.append(piece)
    return whole.finish()


def signatures(texts: Texts) -> np.ndarray:
    """Return a ``SIGNATURE`` for each text, with a label of 0."""
    strings = as_array(texts)
    characters = folded(strings, current_rules())
    signed = np.zeros(len(strings), SIGNATURE)
    _min_hash(characters, signed)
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
def _min_hash(characters: Characters, signed: np.ndarray) -> None:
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
