"""A fitted matrix of terms by nodes, and the scores that it gives."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import N_LANES
from pipeline.runtime.jit import Csr, kernel
from pipeline.stage4_hierle.weights import layout, scoring
from pipeline.stage4_hierle.weights.layout import DENSE, MAX_LIST_LENGTH, Packed
from pipeline.stage4_hierle.weights.scoring import Rows, Scores

DENSE_FROM = 4  # a row with a weight at more than one node in so many is dense: larger, but quicker


@dataclass(frozen=True)
class Weights:
    """A node's score is its own weights' product with the features, plus its parent's. See ``layout.Packed``."""

    row_index: np.ndarray
    buffer: np.ndarray  # int16 or float32
    scale: np.ndarray  # float32 (1,)
    parent: np.ndarray
    shortlists: bool = False  # the candidates come from the lists of a row's rarer terms; there is no dense row

    @classmethod
    def from_csr(cls, matrix: csr_array, scale: float | None = None, parent: np.ndarray | None = None) -> "Weights":
        """Pack a matrix (n_terms, n_nodes) of float32.

        With a ``scale``, the weights are rounded to it, and on a large tree a term keeps only its strongest.
        """
        n_nodes = matrix.shape[1]
        is_large = scale is not None and layout.is_large(n_nodes)
        matrix = strongest_of_rows(matrix, MAX_LIST_LENGTH) if is_large else matrix
        lengths = np.diff(matrix.indptr).astype(np.int64)
        is_dense = (lengths * DENSE_FROM > n_nodes) & (not is_large)
        starts, buffer, scales = layout.lay_out(lengths, is_dense, n_nodes, scale)
        row_index = np.column_stack((starts, np.where(is_dense, DENSE, lengths)))
        parent = np.full(n_nodes, -1, np.int32) if parent is None else parent
        weights = cls(row_index, buffer, scales, parent, is_large)
        layout.pack(matrix.indptr, matrix.indices, matrix.data, weights.packed)
        return weights

    @property
    def n_nodes(self) -> int:
        return len(self.parent)

    @property
    def packed(self) -> Packed:
        """The matrix as the kernels take it."""
        nodes = self.buffer.view(f"u{self.buffer.itemsize}")
        return Packed(self.row_index, self.buffer, nodes, self.parent, self.scale[0])

    def to_csr(self, terms: np.ndarray | None = None) -> csr_array:
        """Return the rows of the given terms, or of all. The term -1 has no weights."""
        packed = self.packed
        if terms is not None:
            packed = packed._replace(row_index=self.row_index[terms] * (terms >= 0)[:, None])
        lengths = packed.row_index[:, 1]
        capacity = int(np.where(lengths == DENSE, self.n_nodes, lengths).sum())
        indptr = np.zeros(len(lengths) + 1, np.int64)
        nodes, values = np.empty(capacity, np.int32), np.empty(capacity, np.float32)
        layout.unpack(packed, indptr, nodes, values)
        n = indptr[-1]
        indptr = indptr.astype(np.int32) if n < 2**31 else indptr
        return csr_array((values[:n], nodes[:n], indptr), shape=(len(lengths), self.n_nodes))

    def best_leaves(self, X: csr_array, n_leaves: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's ``k`` best of the first ``n_leaves`` nodes, best first, and their scores."""
        k = min(k, n_leaves)
        if k > N_LANES and self.shortlists:  # a shortlist may have no more
            return best_columns(self.scores(X)[:, :n_leaves], k)
        leaves = np.zeros((X.shape[0], k), np.int32)
        return leaves, self._score(X, n_leaves, leaves, selects=True)

    def scores_at(self, X: csr_array, nodes: np.ndarray) -> np.ndarray:
        """Return each row's float32 scores at its own ``nodes`` (n_rows, k)."""
        return self._score(X, 0, np.require(nodes, np.int32, ["C", "W"]), selects=False)

    def scores(self, X: csr_array) -> np.ndarray:
        """Return float32 scores (n_rows, n_nodes)."""
        return self.scores_at(X, np.tile(np.arange(self.n_nodes, dtype=np.int32), (X.shape[0], 1)))

    def contributions(self, X: csr_array, nodes: np.ndarray) -> np.ndarray:
        """Return what each entry of X adds to its row's score at ``nodes`` (n_rows,); -1 stands for none."""
        totals = np.zeros(X.nnz)
        scoring.path_weights(Rows(X.indptr, X.indices, X.data), self.packed, nodes.astype(np.int32), totals)
        return totals * X.data * self.scale

    def fits(self, n_terms: int) -> bool:
        """Whether every position is in range, as the kernels assume."""
        row_index, parent = self.row_index, self.parent
        return (
            (row_index.dtype, row_index.shape) == (np.int64, (n_terms, 2))
            and (self.scale.dtype, self.scale.shape) == (np.float32, (1,))
            and self.buffer.dtype in (np.int16, np.float32)
            and (self.buffer.ndim, parent.dtype, parent.ndim) == (1, np.int32, 1)
            and bool(np.all((parent == -1) | ((parent > np.arange(len(parent))) & (parent < len(parent)))))
            and not (self.shortlists and np.any(row_index[:, 1] == DENSE))
            and layout.is_in_range(self.packed)
        )

    def _score(self, X: csr_array, n_leaves: int, nodes: np.ndarray, selects: bool) -> np.ndarray:
        rows = Rows(X.indptr, X.indices, X.data)
        values = np.zeros(nodes.shape, np.float32)
        scores = Scores.allocate(rows, self.n_nodes, n_leaves, self.shortlists)
        scoring.score_nodes(rows, self.packed, scores, selects, nodes, values)
        return values


def best_columns(scores: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's ``k`` best columns, best first, and their scores. The lower number wins a tie."""
    columns = np.argsort(-scores, axis=1, kind="stable")[:, :k].astype(np.int32)
    return columns, np.take_along_axis(scores, columns, axis=1)


def strongest_of_rows(matrix: csr_array, n: int | np.ndarray) -> csr_array:
    """Keep each row's ``n`` entries of largest size, less any that tie with a dropped one."""
    limits = np.broadcast_to(n, matrix.shape[0])
    long_rows = np.flatnonzero(np.diff(matrix.indptr) > limits)
    least = np.zeros(matrix.shape[0], np.float32)
    for row, limit in zip(long_rows.tolist(), limits[long_rows].tolist(), strict=True):
        sizes = np.abs(matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]])
        sizes.partition(-limit - 1)
        least[row] = sizes[-limit - 1]
    return pruned(matrix, least) if len(long_rows) else matrix


def pruned(matrix: csr_array, min_weight: float | np.ndarray) -> csr_array:
    """Return a copy without the entries within ``min_weight`` of zero, which may differ by row."""
    least = np.full(matrix.shape[0], min_weight, np.float32)
    indptr, indices, values = np.zeros_like(matrix.indptr), np.empty_like(matrix.indices), np.empty_like(matrix.data)
    _copy_large((matrix.indptr, matrix.indices, matrix.data), least, (indptr, indices, values))
    for array in (indices, values):  # the room that was not written has taken no memory
        array.resize(indptr[-1], refcheck=False)
    return csr_array((values, indices, indptr), matrix.shape)


@kernel
def _copy_large(matrix: Csr, least: np.ndarray, kept: Csr) -> None:
    (indptr, indices, values), (kept_indptr, kept_indices, kept_values) = matrix, kept
    n = np.uint64(0)
    for row in range(len(least)):
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            kept_indices[n], kept_values[n] = indices[j], values[j]
            n += np.uint64(abs(values[j]) > least[row])
        kept_indptr[row + 1] = n
