"""From counts to features: sublinear frequencies times the terms' weights, balanced by kind, at about unit length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.runtime.spill import allocate
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.terms import N_KINDS, WORD, term_kinds

KIND_WEIGHTS = np.array([1, 1, 0.9, 0.9, 0.4, 0.8, 0, 0])  # in the order of terms.py
UNKNOWN_WEIGHT = 0.7
LENGTH_OFFSET = 1.0  # added to a row's squared length, so that a lone "the" is not blown up into strong evidence
_SUBLINEAR = 1 + np.log(np.arange(256, dtype=np.float32).clip(1))


@dataclass(frozen=True)
class Vocabulary:
    """The terms that a model knows, in the order of its columns."""

    keys: np.ndarray  # uint64
    weights: np.ndarray | None  # float32, at most 1; None for the paper's raw counts of words

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    def columns(self, keys: np.ndarray) -> np.ndarray:
        """Return each term's column, or -1."""
        return self._index.find(keys)

    def word_counts(self, counts: Counts) -> np.ndarray:
        """Return int32 (n_rows, 2): each row's words, and those of them that are unknown."""
        words, kinds = np.flatnonzero(term_kinds(counts.keys) == WORD), np.zeros(len(counts.keys), np.uint8)
        kinds[words] = 1 + (self.columns(counts.keys[words]) < 0)
        return _count_kinds(counts.matrix.indptr, counts.matrix.indices, counts.matrix.data, kinds)

    def fits(self) -> bool:
        """Whether the arrays are as the kernels assume."""
        keys, weights = self.keys, self.weights
        return (keys.dtype, keys.ndim) == (np.uint64, 1) and (
            weights is None or (weights.dtype, weights.shape) == (np.float32, keys.shape)
        )

    def features(self, counts: Counts, rows: np.ndarray | None = None) -> csr_array:
        """Return float32 features (n_rows, n_columns) of the given rows, or of all."""
        columns = self.columns(counts.keys)
        if self.weights is not None:
            return weigh(counts, rows, columns, self.weights)
        known = np.flatnonzero(columns >= 0)
        choice = csr_array((np.ones(len(known), np.float32), (known, columns[known])), (len(columns), len(self.keys)))
        return (counts.matrix if rows is None else counts.matrix[rows]) @ choice


def weigh(counts: Counts, rows: np.ndarray | None, columns: np.ndarray, weights: np.ndarray) -> csr_array:
    """Return the rows with each term moved to its column and weighted.

    A term of no column is dropped, but still counts towards the row's length. So a text of
    mostly unknown terms gets small scores, and little confidence.
    """
    matrix = counts.matrix
    rows = np.arange(matrix.shape[0]) if rows is None else rows
    capacity = int((matrix.indptr[rows + 1] - matrix.indptr[rows]).sum())
    index_type = np.int32 if capacity < 2**31 else np.int64
    indptr, indices, values = (
        np.zeros(len(rows) + 1, index_type),
        allocate(capacity, index_type),
        allocate(capacity, np.float32),
    )
    # One record a term, so that an occurrence costs one trip to memory.
    terms = np.empty(len(columns), [("column", np.int32), ("weight", np.float32), ("kind", np.uint32)])
    terms["column"], terms["kind"] = columns, term_kinds(counts.keys)
    terms["weight"] = np.where(columns >= 0, weights.take(columns), UNKNOWN_WEIGHT) if len(weights) else 1
    _weigh(matrix.indptr, matrix.indices, matrix.data, rows, terms, KIND_WEIGHTS, indptr, indices, values)
    features = csr_array((len(rows), len(weights)), dtype=np.float32)
    features.indptr, features.indices, features.data = indptr, indices[: indptr[-1]], values[: indptr[-1]]
    return features


@kernel
def _count_kinds(starts: np.ndarray, held: np.ndarray, counts: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    totals = np.zeros((len(starts) - 1, 2), np.int32)
    for i in range(len(totals)):
        n_words = n_unknown = 0
        for j in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            kind, count = kinds[np.uint32(held[j])], np.int32(counts[j])
            n_words, n_unknown = n_words + count * (kind > 0), n_unknown + count * (kind > 1)
        totals[i, 0], totals[i, 1] = n_words, n_unknown
    return totals


@kernel
def _weigh(
    starts: np.ndarray,
    held: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    terms: np.ndarray,
    kind_weights: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    scales, kinds = np.zeros(N_KINDS, np.float32), np.zeros(1024, np.uint8)
    n = np.uint64(0)
    for i in range(len(rows)):
        start, size = np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1] - starts[rows[i]])
        if size > len(kinds):
            kinds = np.zeros(2 * int(size), np.uint8)
        for j in range(size):  # no place here depends on what is read, so the trips to memory overlap
            term, count = terms[np.uint32(held[start + j])], counts[start + j]
            frequency = _SUBLINEAR[np.uint32(count)] if count < len(_SUBLINEAR) else np.float32(1) + np.log(count)
            indices[n + j], values[n + j], kinds[j] = term["column"], term["weight"] * frequency, term["kind"]
        scales[:] = 0
        for j in range(size):
            scales[kinds[j]] += values[n + j] * values[n + j]
        # A kind is divided by the root of its length. At unit length, one stray number would outweigh a page of Han.
        total = LENGTH_OFFSET
        for kind in range(N_KINDS):
            if scales[kind] > 0:
                length = np.sqrt(scales[kind])
                total += kind_weights[kind] ** 2 * length
                scales[kind] = kind_weights[kind] / np.sqrt(length)
        shrink, first = np.float32(1 / np.sqrt(total)), n
        for j in range(size):
            column = indices[first + j]
            indices[n], values[n] = column, values[first + j] * scales[kinds[j]] * shrink
            n += np.uint64(column >= 0)
        indptr[i + 1] = n
