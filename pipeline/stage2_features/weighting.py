"""From counts to features: sublinear frequencies times the terms' weights, balanced by kind, at about unit length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import Csr, kernel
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
# One record a term, so that an occurrence costs one trip to memory.
_TERM = np.dtype([("column", np.int32), ("weight", np.float32), ("kind", np.uint32)])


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
        is_word = term_kinds(counts.keys) == WORD
        is_unknown = is_word & (self.columns(counts.keys) < 0)
        return np.column_stack((counts.matrix @ is_word, counts.matrix @ is_unknown)).astype(np.int32)

    def fits(self) -> bool:
        """Whether the arrays are as the kernels assume."""
        keys, weights = self.keys, self.weights
        return (keys.dtype, keys.ndim) == (np.uint64, 1) and (
            weights is None or (weights.dtype, weights.shape) == (np.float32, keys.shape)
        )

    def features(self, counts: Counts, workers: int = 1) -> csr_array:
        """Return float32 features (n_rows, n_columns)."""
        columns = self.columns(counts.keys)
        if self.weights is not None:
            return weigh(counts, columns, self.weights, workers)
        known = np.flatnonzero(columns >= 0)
        choice = csr_array((np.ones(len(known), np.float32), (known, columns[known])), (len(columns), len(self.keys)))
        return counts.matrix @ choice


def weigh(counts: Counts, columns: np.ndarray, weights: np.ndarray, workers: int = 1) -> csr_array:
    """Return the rows with each term moved to its column and weighted.

    A term of no column is dropped, but still counts towards the row's length. So a text of
    mostly unknown terms gets small scores, and little confidence.
    """
    matrix, known, terms = counts.matrix, np.flatnonzero(columns >= 0), np.empty(len(columns), _TERM)
    terms["column"], terms["weight"], terms["kind"] = columns, UNKNOWN_WEIGHT, term_kinds(counts.keys)
    terms["weight"][known] = weights.take(columns[known])
    indptr, indices, values = _room_for(matrix)

    def fill(run: slice) -> Csr:
        starts = matrix.indptr[run.start : run.stop + 1]
        own = np.zeros(len(starts), indptr.dtype), indices[starts[0] :], values[starts[0] :]
        _weigh((starts, matrix.indices, matrix.data), terms, np.empty(np.diff(starts).max(initial=0), np.uint8), own)
        return own

    runs = equal_runs(np.diff(matrix.indptr), workers) if workers > 1 else [slice(0, matrix.shape[0])]
    for run, (own_indptr, own_indices, own_values) in zip(runs, ordered_map(fill, runs, len(runs)), strict=True):
        start, n = indptr[run.start], own_indptr[-1]
        indptr[run.start : run.stop + 1] = start + own_indptr
        if run.start:  # close the gaps that dropped terms have left
            indices[start : start + n], values[start : start + n] = own_indices[:n], own_values[:n]
    return _as_matrix(indptr, indices, values, len(weights))


def without_faint_features(X: csr_array, min_feature: float) -> csr_array:
    """Drop the features below ``min_feature``. A long row, whose features are all small, keeps its larger ones."""
    if not min_feature:
        return X
    kept = _room_for(X)
    _copy_strong((X.indptr, X.indices, X.data), min_feature, kept)
    return _as_matrix(*kept, X.shape[1])


def _room_for(matrix: csr_array) -> Csr:
    index_type = np.int32 if matrix.nnz < 2**31 else np.int64
    return np.zeros(len(matrix.indptr), index_type), allocate(matrix.nnz, index_type), allocate(matrix.nnz, np.float32)


def _as_matrix(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, n_columns: int) -> csr_array:
    """Wrap arrays that have room to spare. SciPy's constructor might copy them."""
    matrix = csr_array((len(indptr) - 1, n_columns), dtype=np.float32)
    matrix.indptr, matrix.indices, matrix.data = indptr, indices[: indptr[-1]], values[: indptr[-1]]
    return matrix


@kernel
def _copy_strong(given: Csr, min_feature: float, kept: Csr) -> None:
    (indptr, indices, values), (kept_indptr, kept_indices, kept_values) = given, kept
    n = np.uint64(0)
    for row in range(len(indptr) - 1):
        start, end = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        square = np.float32(0)
        for j in range(start, end):
            square += values[j] * values[j]
        threshold = min(min_feature, FAINT_SHARE * np.sqrt(square / (end - start)))
        for j in range(start, end):
            kept_indices[n], kept_values[n] = indices[j], values[j]
            n += np.uint64(values[j] >= threshold)
        kept_indptr[row + 1] = n


@kernel
def _weigh(given: Csr, terms: np.ndarray, kinds: np.ndarray, features: Csr) -> None:
    """Fill ``features``. ``kinds`` is scratch space for a row."""
    (starts, numbers, counts), (indptr, indices, values) = given, features
    n, scales = np.uint64(0), np.empty(_N_SUMS * N_KINDS, np.float32)
    for i in range(len(starts) - 1):
        start, size = np.uint64(starts[i]), np.uint64(starts[i + 1] - starts[i])
        for j in range(len(scales)):
            scales[j] = 0
        for j in range(size):
            term = terms[np.uint32(numbers[start + j])]
            count = counts[start + j]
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
