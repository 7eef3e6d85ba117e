"""From counts to features: sublinear frequencies times the terms' weights, balanced by kind, at about unit length."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel, read_only
from pipeline.runtime.parallel import equal_runs, ordered_map
from pipeline.runtime.spill import allocate
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.terms import N_KINDS, WORD, term_kinds

KIND_WEIGHTS = np.array([1, 1, 0.9, 0.9, 0.4, 0.8, 0.8, 1])  # in the order of terms.py
UNKNOWN_WEIGHT = 0.7
LENGTH_OFFSET = 1.0  # added to a row's squared length, so that a lone "the" is not blown up into strong evidence
FAINT_SHARE = 0.9  # of the root mean square of a row's features: a larger feature is never faint
_SUBLINEAR = 1 + np.log(np.arange(256, dtype=np.float32).clip(1))
_N_SUMS = 4  # sums of squares that are kept for each kind, so that one addition need not wait for the last
_NOT_A_WORD, _KNOWN_WORD, _UNKNOWN_WORD = range(3)
# One record a term, so that an occurrence costs one trip to memory.
_TERM = np.dtype([("column", np.int32), ("weight", np.float32), ("kind", np.uint32)])


class _Csr(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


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
        words = np.flatnonzero(term_kinds(counts.keys) == WORD)
        standings = np.full(len(counts.keys), _NOT_A_WORD, np.uint8)
        standings[words] = np.where(self.columns(counts.keys[words]) < 0, _UNKNOWN_WORD, _KNOWN_WORD)
        totals = np.empty((counts.matrix.shape[0], 2), np.int32)
        _count_words(counts.matrix.indptr, counts.matrix.indices, counts.matrix.data, standings, totals)
        return totals

    def fits(self) -> bool:
        """Whether the arrays are as the kernels assume."""
        keys, weights = self.keys, self.weights
        return (keys.dtype, keys.ndim) == (np.uint64, 1) and (
            weights is None or (weights.dtype, weights.shape) == (np.float32, keys.shape)
        )

    def features(self, counts: Counts, rows: np.ndarray | None = None, workers: int = 1) -> csr_array:
        """Return float32 features (n_rows, n_columns) of the given rows, or of all."""
        columns = self.columns(counts.keys)
        if self.weights is not None:
            return weigh(counts, rows, columns, self.weights, workers)
        known = np.flatnonzero(columns >= 0)
        choice = csr_array((np.ones(len(known), np.float32), (known, columns[known])), (len(columns), len(self.keys)))
        return (counts.matrix if rows is None else counts.matrix[rows]) @ choice


def weigh(
    counts: Counts, rows: np.ndarray | None, columns: np.ndarray, weights: np.ndarray, workers: int = 1
) -> csr_array:
    """Return the rows with each term moved to its column and weighted.

    A term of no column is dropped, but still counts towards the row's length. So a text of
    mostly unknown terms gets small scores, and little confidence.
    """
    matrix = counts.matrix
    rows = np.arange(matrix.shape[0]) if rows is None else rows
    sizes = matrix.indptr[rows + 1] - matrix.indptr[rows]
    capacity = int(sizes.sum())
    index_type = np.int32 if capacity < 2**31 else np.int64
    indptr = np.zeros(len(rows) + 1, index_type)
    indices = allocate(capacity, index_type)
    values = allocate(capacity, np.float32)
    terms = np.empty(len(columns), _TERM)
    _describe_terms(read_only(counts.keys), columns, read_only(weights), terms)
    given, rows = _Csr(matrix.indptr, matrix.indices, matrix.data), rows.astype(np.int64, copy=False)

    def fill(run: slice) -> tuple[slice, _Csr]:
        start = sizes[: run.start].sum()
        own = _Csr(np.zeros(run.stop - run.start + 1, index_type), indices[start:], values[start:])
        kinds, scales = np.empty(sizes.max(initial=0), np.uint8), np.empty(_N_SUMS * N_KINDS, np.float32)
        _weigh(given, rows[run], terms, kinds, scales, own)
        return run, own

    runs = equal_runs(sizes, workers) if workers > 1 else [slice(0, len(rows))]
    for run, own in ordered_map(fill, runs, len(runs)):  # close the gaps that dropped terms have left
        start, n = indptr[run.start], own.indptr[-1]
        indptr[run.start : run.stop + 1] = start + own.indptr
        if run.start:
            indices[start : start + n], values[start : start + n] = own.indices[:n], own.data[:n]
    return _as_matrix(_Csr(indptr, indices, values), len(weights))


def without_faint_features(X: csr_array, min_feature: float) -> csr_array:
    """Drop the features below ``min_feature``. A long row, whose features are all small, keeps its larger ones."""
    if not min_feature:
        return X
    kept = _Csr(np.zeros_like(X.indptr), allocate(X.nnz, X.indices.dtype), allocate(X.nnz, np.float32))
    _copy_strong(_Csr(X.indptr, X.indices, X.data), min_feature, kept)
    return _as_matrix(kept, X.shape[1])


def _as_matrix(filled: _Csr, n_columns: int) -> csr_array:
    """Wrap arrays that have room to spare. SciPy's constructor might copy them."""
    indptr, indices, values = filled
    matrix = csr_array((len(indptr) - 1, n_columns), dtype=np.float32)
    matrix.indptr, matrix.indices, matrix.data = indptr, indices[: indptr[-1]], values[: indptr[-1]]
    return matrix


@kernel
def _copy_strong(given: _Csr, min_feature: float, kept: _Csr) -> None:
    n = np.uint64(0)
    for row in range(len(given.indptr) - 1):
        start, end = np.uint64(given.indptr[row]), np.uint64(given.indptr[row + 1])
        square = np.float32(0)
        for j in range(start, end):
            square += given.data[j] * given.data[j]
        threshold = min(min_feature, FAINT_SHARE * np.sqrt(square / (end - start)))
        for j in range(start, end):
            kept.indices[n], kept.data[n] = given.indices[j], given.data[j]
            n += np.uint64(given.data[j] >= threshold)
        kept.indptr[row + 1] = n


@kernel
def _count_words(
    indptr: np.ndarray, indices: np.ndarray, counts: np.ndarray, standings: np.ndarray, totals: np.ndarray
) -> None:
    for row in range(len(totals)):
        n_words = n_unknown = 0
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            standing = standings[np.uint32(indices[j])]
            n_words += np.int32(counts[j]) * (standing != _NOT_A_WORD)
            n_unknown += np.int32(counts[j]) * (standing == _UNKNOWN_WORD)
        totals[row, 0] = n_words
        totals[row, 1] = n_unknown


@kernel
def _describe_terms(keys: np.ndarray, columns: np.ndarray, weights: np.ndarray, terms: np.ndarray) -> None:
    for i in range(len(terms)):
        terms[i].column = columns[i]
        terms[i].weight = weights[np.uint32(columns[i])] if columns[i] >= 0 else UNKNOWN_WEIGHT
        terms[i].kind = keys[i] & np.uint64(N_KINDS - 1)


@kernel
def _weigh(
    counts: _Csr, rows: np.ndarray, terms: np.ndarray, kinds: np.ndarray, scales: np.ndarray, features: _Csr
) -> None:
    """Fill ``features``. ``kinds`` and ``scales`` are scratch space for a row."""
    indptr, indices, values = features
    n = np.uint64(0)
    for i in range(len(rows)):
        start = np.uint64(counts.indptr[rows[i]])
        size = np.uint64(counts.indptr[rows[i] + 1]) - start
        for j in range(len(scales)):
            scales[j] = 0
        for j in range(size):
            term = terms[np.uint32(counts.indices[start + j])]
            count = counts.data[start + j]
            frequency = _SUBLINEAR[np.uint32(count)] if count < len(_SUBLINEAR) else np.float32(1) + np.log(count)
            value = term.weight * frequency
            indices[n + j] = term.column
            values[n + j] = value
            kinds[j] = term.kind
            scales[(j & np.uint64(_N_SUMS - 1)) * np.uint64(N_KINDS) + term.kind] += value * value
        for j in range(N_KINDS, len(scales)):
            scales[j % N_KINDS] += scales[j]
        # A kind is divided by the root of its length. At unit length, one stray number would outweigh a page of Han.
        total = LENGTH_OFFSET
        for kind in range(N_KINDS):
            if scales[kind] > 0:
                length = np.sqrt(scales[kind])
                total += KIND_WEIGHTS[kind] * KIND_WEIGHTS[kind] * length
                scales[kind] = KIND_WEIGHTS[kind] / np.sqrt(length)
        shrink = np.float32(1 / np.sqrt(total))
        first = n
        for j in range(size):
            column = indices[first + j]
            indices[n] = column
            values[n] = values[first + j] * scales[kinds[j]] * shrink
            n += np.uint64(column >= 0)
        indptr[i + 1] = n
