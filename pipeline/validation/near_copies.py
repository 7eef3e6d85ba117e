"""Near copies: rows that repeat another, but for case, spacing, a reference number or a small edit.

A score is too high if a row is scored by a model that has learnt its near copy, so every split keeps them together.
Each row gets a MinHash signature, and locality-sensitive hashing finds the similar ones in time linear in the rows.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import text_digests
from pipeline.runtime.documents import Documents, Part, path_keys
from pipeline.runtime.hash_table import KeyIndex, scrambled
from pipeline.runtime.parallel import Runner
from pipeline.runtime.spill import GrowingArray
from pipeline.validation.minhash import BAND_WIDTHS, N_BINS, SIGNATURE, signatures, similar_groups

log = logging.getLogger(__name__)

# A group with many different texts is a template, which new rows will follow too, and not a row with its copies.
# To hold it out whole would take away much of a category, or fill the test rows with one text.
MIN_TEMPLATE = 10  # texts; no group of this size is a template
MAX_GROUP = 100  # every larger group is one
MAX_SHARE_OF_CATEGORY = 0.5  # between those sizes, these two decide
MAX_SHARE_OF_CORPUS = 0.02
MIN_TO_SPLIT = 5  # texts; where every category is a single group, groups of this size are split too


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
