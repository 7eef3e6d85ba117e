"""A tally turned term by term, and the two measures of a term's worth that come from it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.stage2_features.class_sums import COUNT_BITS, COUNT_MASK
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.terms import WORD, term_kinds

MIN_FOCUS = 0.03


@dataclass(frozen=True)
class TermStatistics:
    """The terms worth screening, most frequent first: every word, and any other term that two documents hold."""

    keys: np.ndarray  # uint64
    presence: csr_array  # int32 (n_terms, n_leaves): the leaf's documents that hold the term
    sums: csr_array  # float32, with the same entries: the sum of their features
    frequency: np.ndarray  # int64: all the documents that hold it
    rarity: np.ndarray  # float32: the inverse document frequency, 1 for a term of one document
    focus: np.ndarray  # float32: √(1 − the normalised entropy of its spread over the leaves)
    leaf_lengths: np.ndarray  # float32 (n_leaves,): the mean number of terms in a leaf's documents

    def select(self, terms: np.ndarray) -> "TermStatistics":
        """Keep the given terms."""
        by_term = self.keys, self.presence, self.sums, self.frequency, self.rarity, self.focus
        keys, presence, sums, frequency, rarity, focus = (field[terms] for field in by_term)
        return TermStatistics(keys, presence, sums, frequency, rarity, focus, self.leaf_lengths)


def term_statistics(census: CountedCorpus) -> TermStatistics:
    """Work them out from the census's tally."""
    tally, keys, n = census.tally, census.counts.keys, census.sizes.sum()
    spread, leaf_totals = np.zeros((len(keys), 2), np.int32), np.zeros(len(census.paths))
    _spread(tally.indptr, tally.indices, tally.data, spread, leaf_totals)
    terms = np.flatnonzero(spread[:, 0] > (term_kinds(keys) != WORD))
    # Frequent terms side by side share the processor's cache. Keys break ties, whatever the input's order.
    terms = terms[np.argsort(keys[terms])]
    terms = terms[np.argsort(-spread[terms, 0], kind="stable")]
    frequency = spread[terms, 0].astype(np.int64)
    indptr = np.cumsum(np.append(0, spread[terms, 1]), dtype=tally.indptr.dtype)
    places = np.full(len(keys), -1, indptr.dtype)
    places[terms] = indptr[:-1]
    leaves, counts, sums = (np.empty(indptr[-1], dtype) for dtype in (indptr.dtype, np.int32, np.float32))
    _turn(tally.indptr, tally.indices, tally.data, places, leaves, counts, sums)
    shape = len(terms), len(census.paths)
    entropy = np.log(frequency) - _sums_of_n_log_n(indptr, counts) / frequency
    focus = np.sqrt(np.maximum(1 - entropy / np.log(max(int(np.count_nonzero(census.sizes)), 2)), MIN_FOCUS**2))
    rarity = (1 + np.log((1 + n) / (1 + frequency))) / (1 + np.log((1 + n) / 2))
    return TermStatistics(
        keys[terms],
        csr_array((counts, leaves, indptr), shape=shape),
        csr_array((sums, leaves, indptr), shape=shape),
        frequency,
        rarity.astype(np.float32),
        focus.astype(np.float32),
        (leaf_totals / np.maximum(census.sizes, 1)).astype(np.float32),
    )


@kernel
def _spread(indptr: np.ndarray, terms: np.ndarray, packed: np.ndarray, spread: np.ndarray, totals: np.ndarray) -> None:
    """Count each term's documents and leaves, and each leaf's entries."""
    for leaf in range(len(indptr) - 1):
        total = 0
        for j in range(indptr[leaf], indptr[leaf + 1]):
            spread[terms[j], 0] += packed[j] & COUNT_MASK
            spread[terms[j], 1] += 1
            total += packed[j] & COUNT_MASK
        totals[leaf] = total


@kernel
def _turn(
    indptr: np.ndarray,
    terms: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
    leaves: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    for leaf in range(len(indptr) - 1):
        for j in range(indptr[leaf], indptr[leaf + 1]):
            place = places[terms[j]]
            if place >= 0:
                leaves[place], counts[place], sums[place] = leaf, packed[j] & COUNT_MASK, packed[j] >> COUNT_BITS
                places[terms[j]] += 1


@kernel
def _sums_of_n_log_n(indptr: np.ndarray, counts: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(indptr) - 1)
    for term in range(len(sums)):
        for j in range(indptr[term], indptr[term + 1]):
            if counts[j] > 1:
                sums[term] += counts[j] * np.log(np.float32(counts[j]))
    return sums
