"""Class-term sums: all that the centroids and the screening need to know, as whole numbers that simply add.

An entry packs two numbers: in its low bits the class's documents that hold the term, and above them the sum of their
features in fixed point. Whole numbers add up alike in any order, so batches, threads and clusters all agree, and
rows can be taken out again exactly.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import Csr, kernel
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.weighting import weigh

COUNT_BITS = 28
COUNT_MASK = (1 << COUNT_BITS) - 1
UNIT = 1024  # leaves room for 33 million documents in one class


def class_term_sums(counts: Counts, rows: np.ndarray | None, classes: np.ndarray, n_classes: int) -> csr_array:
    """Return the int64 sums (n_classes, n_terms) of the given rows, whose classes are ``classes``."""
    n_terms = len(counts.keys)
    packed = weigh(counts, rows, np.arange(n_terms, dtype=np.int32), np.ones(n_terms, np.float32))
    packed.data = np.rint(packed.data * np.float32(UNIT)).astype(np.int64)
    packed.data <<= COUNT_BITS
    packed.data += 1
    return add_by_class(packed, classes, n_classes)


def add_by_class(matrix: csr_array, classes: np.ndarray, n_classes: int) -> csr_array:
    """Add up the int64 rows of each class. A sum lists its terms in order of first appearance."""
    order = np.argsort(classes, kind="stable")
    starts = np.searchsorted(classes[order], np.arange(n_classes + 1))
    sums = np.zeros(n_classes + 1, matrix.indptr.dtype), np.empty_like(matrix.indices), np.empty_like(matrix.data)
    places = np.full(matrix.shape[1], -1, matrix.indptr.dtype)
    _add_rows((matrix.indptr, matrix.indices, matrix.data), order, starts, places, sums)
    indptr, terms, values = sums
    for array in (terms, values):
        array.resize(indptr[-1], refcheck=False)
    return csr_array((values, terms, indptr), shape=(n_classes, matrix.shape[1]))


def subtracted(sums: csr_array, part: csr_array) -> csr_array:
    """Take out the sums of some of the same rows. The entries stay where they are, and some become zero."""
    values = sums.data.copy()
    by_term = np.zeros(sums.shape[1], np.int64)
    _subtract((sums.indptr, sums.indices, values), (part.indptr, part.indices, part.data), by_term)
    return csr_array((values, sums.indices, sums.indptr), shape=sums.shape)


@kernel
def _add_rows(matrix: Csr, order: np.ndarray, starts: np.ndarray, places: np.ndarray, sums: Csr) -> None:
    """``places`` has each term's latest place in the sums."""
    indptr, terms, values = matrix
    sum_indptr, sum_terms, sum_values = sums
    n = 0
    for group in range(len(starts) - 1):
        first = n
        for row in order[starts[group] : starts[group + 1]]:
            for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                term = np.uint32(terms[j])
                is_new = places[term] < first
                place = np.uint64(n if is_new else places[term])
                sum_values[np.uint64(n)] = 0
                sum_terms[place], places[term] = term, place
                sum_values[place] += values[j]
                n += is_new
        sum_indptr[group + 1] = n


@kernel
def _subtract(sums: Csr, part: Csr, by_term: np.ndarray) -> None:
    indptr, terms, values = sums
    part_indptr, part_terms, part_values = part
    for group in range(len(indptr) - 1):
        if part_indptr[group] < part_indptr[group + 1]:
            for j in range(part_indptr[group], part_indptr[group + 1]):
                by_term[part_terms[j]] = part_values[j]
            for j in range(np.uint64(indptr[group]), np.uint64(indptr[group + 1])):
                values[j] -= by_term[np.uint32(terms[j])]
            for j in range(part_indptr[group], part_indptr[group + 1]):
                by_term[part_terms[j]] = 0
