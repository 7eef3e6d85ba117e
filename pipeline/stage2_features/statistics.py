"""The class-term sums turned term by term, and the two measures of a term's worth that come from them."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import Csr, kernel
from pipeline.runtime.parallel import equal_runs, ordered_map
from pipeline.stage2_features.counted import COUNT_BITS, COUNT_MASK, CountedCorpus
from pipeline.stage2_features.terms import min_documents
from pipeline.stage2_features.weighting import Vocabulary

MIN_ENTROPY_WEIGHT = 0.03
PREFETCH_DISTANCE = 16
MAX_THREADS = 4  # each has a table of all the terms
_DOCUMENTS, _LABELS, _LATEST = range(3)  # a term's documents, its labels, and the latest of those, from 1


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

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """The terms, each with its weight in a text's features."""
        return Vocabulary(self.keys, self.entropy_weight * self.idf**0.3)

    def select(self, terms: np.ndarray) -> "TermStatistics":
        by_term = self.keys, self.sums, self.document_frequency, self.idf, self.entropy_weight
        keys, sums, document_frequency, idf, entropy_weight = (field[terms] for field in by_term)
        return TermStatistics(keys, sums, document_frequency, idf, entropy_weight, self.label_sizes, self.label_lengths)


def term_statistics(counted: CountedCorpus, members: csr_array, workers: int = 1) -> tuple[TermStatistics, csr_array]:
    """Return the statistics, and the number of each label's documents that hold each term, as (n_terms, n_labels).

    ``members`` (n_classes, n_labels) marks the labels of each class. A row with several labels counts for each of them,
    but only once in a document frequency. The two matrices are ``(members.T @ counted.sums).T``, unpacked. That product
    is the largest thing in a fit with several labels, and SciPy takes twice the time and the memory to form it.
    """
    keys, by_class, of_label = counted.keys, counted.sums, members.T.tocsr()
    runs = equal_runs(of_label @ np.diff(by_class.indptr).astype(np.int64), min(workers, MAX_THREADS))
    source = by_class.indptr, by_class.indices, by_class.data
    classes = of_label.indptr, of_label.indices, members.indices[members.indptr[:-1]]
    n_entries = np.zeros(members.shape[1])
    tallies = list(ordered_map(lambda run: _tally(source, classes, run, len(keys), n_entries), runs, len(runs)))
    frequency = reduce(np.add, (tally[:, _DOCUMENTS] for tally in tallies))
    terms = np.flatnonzero(frequency >= min_documents(keys, counted.seen.common_personal))
    # Frequent terms side by side share the processor's cache. Keys break ties, whatever the input's order.
    terms = terms[np.argsort(keys[terms])]
    terms = terms[np.sort(-frequency[terms].astype(np.int64) << 32 | np.arange(len(terms))) & 0xFFFFFFFF]
    frequency, lengths = frequency[terms].astype(np.int64), np.array([tally[terms, _LABELS] for tally in tallies])
    del tallies
    label_sizes, n = members.T @ counted.sizes, counted.sizes.sum()
    indptr = np.cumsum(np.append(0, lengths.sum(axis=0)), dtype=np.int32 if lengths.sum() < 2**31 else np.int64)
    count_type = np.uint16 if label_sizes.max() < 2**16 else np.int32
    labels, counts, values = (np.zeros(indptr[-1], dtype) for dtype in (np.int32, count_type, np.float32))

    def fill(number: int) -> None:
        cursors = np.full((len(keys), 2), -1, indptr.dtype)
        cursors[terms, 0] = indptr[:-1] + lengths[:number].sum(axis=0)
        _fill(source, classes, runs[number], cursors, (labels, counts, values))

    list(ordered_map(fill, range(len(runs)), len(runs)))
    presence, sums = (csr_array((data, labels, indptr), (len(terms), len(label_sizes))) for data in (counts, values))
    entropy = _entropies(indptr, counts) / np.log(max(int(np.count_nonzero(label_sizes)), 2))
    entropy_weight = np.sqrt(np.maximum(1 - entropy, MIN_ENTROPY_WEIGHT**2), dtype=np.float32)
    idf = ((1 + np.log((1 + n) / (1 + frequency))) / (1 + np.log((1 + n) / 2))).astype(np.float32)
    label_lengths = (n_entries / label_sizes.clip(1)).astype(np.float32)
    return TermStatistics(keys[terms], sums, frequency, idf, entropy_weight, label_sizes, label_lengths), presence


@kernel
def _tally(sums: Csr, classes: Csr, run: slice, n_terms: int, n_entries: np.ndarray) -> np.ndarray:
    """Count for each term over a run of labels, and write the number of terms in all the documents of each label.

    ``classes`` lists the classes of each label and then, in place of data, the first label of each class.
    """
    (indptr, terms, packed), (starts, groups, first_labels) = sums, classes
    tally = np.zeros((n_terms, 3), np.int32)
    for label in range(run.start, run.stop):
        total = 0
        for group in groups[starts[label] : starts[label + 1]]:
            is_first = first_labels[group] == label
            for j in range(np.uint64(indptr[group]), np.uint64(indptr[group + 1])):
                term, count = np.uint32(terms[j]), packed[j] & COUNT_MASK
                tally[term, _DOCUMENTS] += count * is_first
                tally[term, _LABELS] += tally[term, _LATEST] != label + 1
                tally[term, _LATEST] = label + 1
                total += count
        n_entries[label] = total
    return tally


@kernel
def _fill(source: Csr, classes: Csr, run: slice, cursors: np.ndarray, entries: tuple[np.ndarray, ...]) -> None:
    """``cursors`` has each term's next place, or -1 if it is not wanted, and its latest label."""
    (indptr, terms, packed), (starts, groups, _), (labels, counts, sums) = source, classes, entries
    last = len(terms) - 1
    for label in range(run.start, run.stop):
        for group in groups[starts[label] : starts[label + 1]]:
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
def _entropies(indptr: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the entropy of each term's spread over the labels."""
    entropies = np.empty(len(indptr) - 1)
    for term in range(len(entropies)):
        total = n_log_n = 0.0
        for j in range(indptr[term], indptr[term + 1]):
            total += counts[j]
            n_log_n += counts[j] * np.log(np.float32(counts[j])) if counts[j] > 1 else 0
        entropies[term] = np.log(total) - n_log_n / total
    return entropies
