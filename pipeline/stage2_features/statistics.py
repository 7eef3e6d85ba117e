"""A tally turned term by term, and the two measures of a term's worth that come from it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.stage2_features.class_sums import COUNT_BITS, COUNT_MASK
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.terms import WORD, term_kinds

MIN_ENTROPY_WEIGHT = 0.03


@dataclass(frozen=True)
class TermStatistics:
    """The terms worth screening, most frequent first: every word, and any other term that two documents hold."""

    keys: np.ndarray  # uint64
    presence: csr_array  # int32 (n_terms, n_leaves): the leaf's documents that hold the term
    sums: csr_array  # float32, with the same entries: the sum of their features
    document_frequency: np.ndarray  # int64: all the documents that hold it
    idf: np.ndarray  # float32: the inverse document frequency, 1 for a term of one document
    entropy_weight: np.ndarray  # float32: √(1 − the normalised entropy of its spread over the leaves)
    leaf_lengths: np.ndarray  # float32 (n_leaves,): the mean number of terms in a leaf's documents

    def select(self, terms: np.ndarray) -> "TermStatistics":
        """Keep the given terms."""
        by_term = self.keys, self.presence, self.sums, self.document_frequency, self.idf, self.entropy_weight
        keys, presence, sums, document_frequency, idf, entropy_weight = (field[terms] for field in by_term)
        return TermStatistics(keys, presence, sums, document_frequency, idf, entropy_weight, self.leaf_lengths)


def term_statistics(counted: CountedCorpus) -> TermStatistics:
    """Work them out from the census's sums."""
    by_leaf, keys, n = counted.sums, counted.counts.keys, counted.sizes.sum()
    spread, leaf_totals = np.zeros((len(keys), 2), np.int32), np.zeros(len(counted.paths))
    _spread(by_leaf.indptr, by_leaf.indices, by_leaf.data, spread, leaf_totals)
    terms = np.flatnonzero(spread[:, 0] > (term_kinds(keys) != WORD))
    # Frequent terms side by side share the processor's cache. Keys break ties, whatever the input's order.
    terms = terms[np.argsort(keys[terms])]
    terms = terms[np.argsort(-spread[terms, 0], kind="stable")]
    document_frequency = spread[terms, 0].astype(np.int64)
    indptr = np.cumsum(np.append(0, spread[terms, 1]), dtype=by_leaf.indptr.dtype)
    places = np.full(len(keys), -1, indptr.dtype)
    places[terms] = indptr[:-1]
    leaves, counts, sums = (np.empty(indptr[-1], dtype) for dtype in (indptr.dtype, np.int32, np.float32))
    _turn(by_leaf.indptr, by_leaf.indices, by_leaf.data, places, leaves, counts, sums)
    shape = len(terms), len(counted.paths)
    entropy = np.log(document_frequency) - _sums_of_n_log_n(indptr, counts) / document_frequency
    entropy_weight = np.sqrt(
        np.maximum(1 - entropy / np.log(max(int(np.count_nonzero(counted.sizes)), 2)), MIN_ENTROPY_WEIGHT**2)
    )
    idf = (1 + np.log((1 + n) / (1 + document_frequency))) / (1 + np.log((1 + n) / 2))
    return TermStatistics(
        keys[terms],
        csr_array((counts, leaves, indptr), shape=shape),
        csr_array((sums, leaves, indptr), shape=shape),
        document_frequency,
        idf.astype(np.float32),
        entropy_weight.astype(np.float32),
        (leaf_totals / np.maximum(counted.sizes, 1)).astype(np.float32),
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
