"""The class-term sums turned term by term, and the two measures of a term's worth that come from them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import Csr, kernel
from pipeline.stage2_features.class_sums import COUNT_BITS, COUNT_MASK
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.terms import min_documents

MIN_ENTROPY_WEIGHT = 0.03
PREFETCH_DISTANCE = 16


@dataclass(frozen=True)
class TermStatistics:
    """The terms worth screening, most frequent first: every word, and any other term that two documents hold."""

    keys: np.ndarray  # uint64
    sums: csr_array  # float32 (n_terms, n_labels): the sum of the features of the label's documents
    document_frequency: np.ndarray  # int64
    idf: np.ndarray  # float32: the inverse document frequency, 1 for a term of one document
    entropy_weight: np.ndarray  # float32: √(1 − the normalised entropy of its spread over the labels)
    label_sizes: np.ndarray  # (n_labels,): documents
    label_lengths: np.ndarray  # float32 (n_labels,): the mean number of terms in a label's documents

    def select(self, terms: np.ndarray) -> "TermStatistics":
        """Keep the given terms."""
        by_term = self.keys, self.sums, self.document_frequency, self.idf, self.entropy_weight
        keys, sums, document_frequency, idf, entropy_weight = (field[terms] for field in by_term)
        return TermStatistics(keys, sums, document_frequency, idf, entropy_weight, self.label_sizes, self.label_lengths)


def term_statistics(counted: CountedCorpus, members: csr_array) -> tuple[TermStatistics, csr_array]:
    """Return the statistics, and the number of each label's documents that hold each term, as (n_terms, n_labels).

    ``members`` (n_classes, n_labels) marks the labels of each class. A row with several labels counts for each of them,
    but only once in a document frequency.
    """
    keys, by_label = counted.counts.keys, counted.sums
    document_frequency, n_labels, n_entries = label_frequency, _, _ = _margins(by_label)
    if members.nnz > members.shape[0]:
        by_label = members.T.tocsr().astype(np.int64) @ counted.sums
        label_frequency, n_labels, n_entries = _margins(by_label)
    terms = np.flatnonzero(document_frequency >= min_documents(keys, counted.seen.common_personal))
    # Frequent terms side by side share the processor's cache. Keys break ties, whatever the input's order.
    terms = terms[np.argsort(keys[terms])]
    terms = terms[np.argsort(-document_frequency[terms], kind="stable")]
    document_frequency, label_frequency = document_frequency[terms].astype(np.int64), label_frequency[terms]
    presence, sums = _by_term(by_label, terms, n_labels[terms])

    label_sizes, n = members.T @ counted.sizes, counted.sizes.sum()
    n_log_n = np.zeros(len(terms))
    _sum_n_log_n(presence.indptr, presence.data, n_log_n)
    entropy = (np.log(label_frequency) - n_log_n / label_frequency) / np.log(max(int(np.count_nonzero(label_sizes)), 2))
    entropy_weight = np.sqrt(np.maximum(1 - entropy, MIN_ENTROPY_WEIGHT**2), dtype=np.float32)
    idf = ((1 + np.log((1 + n) / (1 + document_frequency))) / (1 + np.log((1 + n) / 2))).astype(np.float32)
    label_lengths = (n_entries / label_sizes.clip(1)).astype(np.float32)
    return TermStatistics(
        keys[terms], sums, document_frequency, idf, entropy_weight, label_sizes, label_lengths
    ), presence


def _margins(sums: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each term's documents and classes, and the number of terms in all the documents of each class."""
    by_term, by_class = np.zeros((sums.shape[1], 2), np.int32), np.zeros(sums.shape[0])
    _add_margins((sums.indptr, sums.indices, sums.data), by_term, by_class)
    return by_term[:, 0], by_term[:, 1], by_class


def _by_term(sums: csr_array, terms: np.ndarray, lengths: np.ndarray) -> tuple[csr_array, csr_array]:
    """Transpose the columns ``terms``, which have ``lengths`` entries, and unpack their counts and their sums."""
    indptr = np.cumsum(np.append(0, lengths), dtype=sums.indptr.dtype)
    places = np.full(sums.shape[1], -1, indptr.dtype)
    places[terms] = indptr[:-1]
    entries = np.empty((indptr[-1], 3), np.int32)  # side by side, so that writing one is one trip to memory
    _transpose((sums.indptr, sums.indices, sums.data), places, entries, entries.view(np.float32))
    labels, shape = entries[:, 0].astype(indptr.dtype), (len(terms), sums.shape[0])
    counts, values = entries[:, 1].copy(), entries[:, 2].view(np.float32).copy()
    return csr_array((counts, labels, indptr), shape=shape), csr_array((values, labels, indptr), shape=shape)


@kernel
def _add_margins(sums: Csr, by_term: np.ndarray, by_class: np.ndarray) -> None:
    indptr, terms, packed = sums
    for group in range(len(by_class)):
        total = 0
        for j in range(np.uint64(indptr[group]), np.uint64(indptr[group + 1])):
            count = packed[j] & COUNT_MASK
            by_term[np.uint32(terms[j]), 0] += count
            by_term[np.uint32(terms[j]), 1] += count > 0
            total += count
        by_class[group] = total


@kernel
def _transpose(sums: Csr, places: np.ndarray, entries: np.ndarray, as_floats: np.ndarray) -> None:
    indptr, terms, packed = sums
    for group in range(len(indptr) - 1):
        for j in range(indptr[group], indptr[group + 1]):
            prefetch(entries, 3 * np.int64(places[terms[min(j + PREFETCH_DISTANCE, len(terms) - 1)]]))
            place = places[terms[j]]
            if place >= 0 and packed[j]:
                entries[place, 0], entries[place, 1] = group, packed[j] & COUNT_MASK
                as_floats[place, 2] = packed[j] >> COUNT_BITS
                places[terms[j]] += 1


@kernel
def _sum_n_log_n(indptr: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> None:
    for term in range(len(sums)):
        for j in range(indptr[term], indptr[term + 1]):
            if counts[j] > 1:
                sums[term] += counts[j] * np.log(np.float32(counts[j]))
