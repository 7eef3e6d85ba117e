"""The class-term sums turned term by term, and the two measures of a term's worth that come from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import Csr, kernel
from pipeline.runtime.parallel import equal_runs, ordered_map
from pipeline.stage2_features.class_sums import COUNT_BITS, COUNT_MASK
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.terms import min_documents

MIN_ENTROPY_WEIGHT = 0.03
PREFETCH_DISTANCE = 16
MAX_THREADS = 4  # each has a table of all the terms
# A term's documents; the same, once for each of their labels; its labels; and the latest of those, from 1.
_DOCUMENTS, _LABELLED, _LABELS, _LATEST = range(4)


class _Source(NamedTuple):
    """The class-term sums, and the classes of each label."""

    sums: Csr
    starts: np.ndarray
    classes: np.ndarray
    first_labels: np.ndarray  # of each class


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


def term_statistics(counted: CountedCorpus, members: csr_array, workers: int = 1) -> tuple[TermStatistics, csr_array]:
    """Return the statistics, and the number of each label's documents that hold each term, as (n_terms, n_labels).

    ``members`` (n_classes, n_labels) marks the labels of each class. A row with several labels counts for each of them,
    but only once in a document frequency. The two matrices are ``(members.T @ counted.sums).T``, unpacked. That product
    is formed term by term, with no copy on the way, as it is the largest thing in a fit with several labels.
    """
    keys, by_class, of_label = counted.counts.keys, counted.sums, members.T.tocsr()
    source = _Source(
        (by_class.indptr, by_class.indices, by_class.data),
        of_label.indptr.astype(np.int64),
        of_label.indices.astype(np.int64),
        members.indices[members.indptr[:-1]].astype(np.int64),
    )
    runs = equal_runs(of_label @ np.diff(by_class.indptr).astype(np.int64), min(workers, MAX_THREADS))
    n_entries = np.zeros(members.shape[1])
    tallies = list(ordered_map(lambda run: _tally(source, run.start, run.stop, len(keys), n_entries), runs, len(runs)))
    frequency: Any = np.sum([tally[:, _DOCUMENTS] for tally in tallies], axis=0, dtype=np.int32)
    terms = np.flatnonzero(frequency >= min_documents(keys, counted.seen.common_personal))
    # Frequent terms side by side share the processor's cache. Keys break ties, whatever the input's order.
    terms = terms[np.argsort(keys[terms])]
    terms = terms[np.sort(-frequency[terms].astype(np.int64) << 32 | np.arange(len(terms))) & 0xFFFFFFFF]
    del frequency
    by_run = np.array([tally.take(terms, axis=0) for tally in tallies])
    del tallies
    document_frequency, label_frequency = (by_run[:, :, each].sum(axis=0) for each in (_DOCUMENTS, _LABELLED))
    label_sizes, n = members.T @ counted.sizes, counted.sizes.sum()
    count_type = np.uint16 if label_sizes.max() < 2**16 else np.int32
    presence, sums = _by_term(source, runs, terms, by_run[:, :, _LABELS], len(keys), count_type)

    n_log_n = np.zeros(len(terms))
    _sum_n_log_n(presence.indptr, presence.data, n_log_n)
    entropy = (np.log(label_frequency) - n_log_n / label_frequency) / np.log(max(int(np.count_nonzero(label_sizes)), 2))
    entropy_weight = np.sqrt(np.maximum(1 - entropy, MIN_ENTROPY_WEIGHT**2), dtype=np.float32)
    idf = ((1 + np.log((1 + n) / (1 + document_frequency))) / (1 + np.log((1 + n) / 2))).astype(np.float32)
    label_lengths = (n_entries / label_sizes.clip(1)).astype(np.float32)
    return TermStatistics(
        keys[terms], sums, document_frequency, idf, entropy_weight, label_sizes, label_lengths
    ), presence


def _by_term(
    source: _Source, runs: list[slice], terms: np.ndarray, lengths: np.ndarray, n_terms: int, count_type: type
) -> tuple[csr_array, csr_array]:
    """Return the counts and the sums of the ``terms``, which have ``lengths`` (n_runs, len(terms)) in the runs."""
    indptr = np.cumsum(np.append(0, lengths.sum(axis=0)))
    labels, counts, values = (np.zeros(indptr[-1], dtype) for dtype in (np.int32, count_type, np.float32))

    def fill(number: int) -> None:
        cursors = np.full((n_terms, 2), -1, np.int64 if indptr[-1] >= 2**31 else np.int32)
        cursors[terms, 0] = indptr[:-1] + lengths[:number].sum(axis=0)
        _fill(source, runs[number].start, runs[number].stop, cursors, labels, counts, values)

    list(ordered_map(fill, range(len(runs)), len(runs)))
    shape, starts = (len(terms), len(source.starts) - 1), indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
    return csr_array((counts, labels, starts), shape), csr_array((values, labels, starts), shape)


@kernel
def _tally(source: _Source, first: int, end: int, n_terms: int, n_entries: np.ndarray) -> np.ndarray:
    """Count for each term over a run of labels, and write the number of terms in all the documents of each label."""
    (indptr, terms, packed), tally = source.sums, np.zeros((n_terms, 4), np.int32)
    for label in range(first, end):
        total = 0
        for group in source.classes[source.starts[label] : source.starts[label + 1]]:
            is_first = source.first_labels[group] == label
            for j in range(np.uint64(indptr[group]), np.uint64(indptr[group + 1])):
                term, count = np.uint32(terms[j]), packed[j] & COUNT_MASK
                tally[term, _DOCUMENTS] += count * is_first
                tally[term, _LABELLED] += count
                tally[term, _LABELS] += tally[term, _LATEST] != label + 1
                tally[term, _LATEST] = label + 1
                total += count
        n_entries[label] = total
    return tally


@kernel
def _fill(
    source: _Source, first: int, end: int, cursors: np.ndarray, labels: np.ndarray, counts: np.ndarray, sums: np.ndarray
) -> None:
    """``cursors`` has each term's next place, or -1 if it is not wanted, and its latest label."""
    indptr, terms, packed = source.sums
    last = len(terms) - 1
    for label in range(first, end):
        for group in source.classes[source.starts[label] : source.starts[label + 1]]:
            for j in range(indptr[group], indptr[group + 1]):
                prefetch(cursors, 2 * np.int64(terms[np.uint64(min(j + 2 * PREFETCH_DISTANCE, last))]))
                coming = np.int64(cursors[np.uint32(terms[np.uint64(min(j + PREFETCH_DISTANCE, last))]), 0])
                prefetch(labels, coming)
                prefetch(counts, coming)
                prefetch(sums, coming)
                term, entry = np.uint32(terms[np.uint64(j)]), packed[np.uint64(j)]
                if cursors[term, 0] >= 0:
                    cursors[term, 0] += cursors[term, 1] != label
                    cursors[term, 1] = label
                    place = np.uint64(cursors[term, 0] - 1)
                    labels[place] = label
                    counts[place] += entry & COUNT_MASK
                    sums[place] += np.float32(entry >> COUNT_BITS)


@kernel
def _sum_n_log_n(indptr: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> None:
    for term in range(len(sums)):
        for j in range(indptr[term], indptr[term + 1]):
            if counts[j] > 1:
                sums[term] += counts[j] * np.log(np.float32(counts[j]))
