"""A matrix of terms by nodes, laid out for scoring: a dense row for a frequent term, and a short list for the rest.

Scoring waits on memory, so the recipes keep their weights in 16 bits, as whole multiples of a scale.
Dense rows are read in whole strips, so a buffer ends in TILE spare places.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import TILE
from pipeline.stage4_hierle.weights import kernels
from pipeline.stage4_hierle.weights.kernels import DENSE

DENSE_FROM = 8  # a row with a weight at more than one node in so many is dense: larger, but quicker
ENTRIES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Weights:
    """A node's score is its own weights' product with the features, plus its parent's score."""

    row_index: np.ndarray  # int64 (n_terms, 2): where a term's row starts in the buffer, and its length or DENSE
    buffer: (
        np.ndarray
    )  # int16 or float32: dense rows, and lists in which a node's number, unsigned, precedes its weight
    scale: np.ndarray  # float32 (1,): the weight that 1 in the buffer stands for
    parent: np.ndarray  # int32 (n_nodes,): a later node, or -1

    @classmethod
    def from_csr(cls, matrix: csr_array, scale: float | None = None) -> "Weights":
        """Pack a matrix (n_terms, n_nodes) of float32, rounded to ``scale`` if there is one. No node has a parent."""
        n_nodes = matrix.shape[1]
        row_index, room = _layout(np.diff(matrix.indptr).astype(np.int64), n_nodes)
        buffer, scales = new_buffer(room + TILE, n_nodes, scale)
        kernels.pack(matrix.indptr, matrix.indices, matrix.data, 1 / scales[0], row_index, *views(buffer))
        return cls(row_index, buffer, scales, np.full(n_nodes, -1, np.int32))

    def compacted(self, least: float) -> "Weights":
        """Close the buffer's gaps, and drop the weights that are no larger than ``least``."""
        lengths = np.where(self.row_index[:, 1] == DENSE, len(self.parent), self.row_index[:, 1])
        ends, room = np.cumsum(lengths), _layout(lengths, len(self.parent))[1]
        runs = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(ends // ENTRIES_AT_ONCE)) + 1)
        scale = float(self.scale[0]) if self.buffer.dtype == np.int16 else None
        # Room for the worst case, of which only the part that is written takes memory.
        row_index, buffer, used = self.row_index.copy(), np.zeros(room + TILE * len(runs), self.buffer.dtype), 0
        for terms in runs:
            piece = Weights.from_csr(self.to_csr(terms, least), scale)
            row_index[terms], buffer[used : used + len(piece.buffer)] = (
                piece.row_index + np.array([used, 0]),
                piece.buffer,
            )
            used += len(piece.buffer)
        return Weights(row_index, buffer[:used], self.scale, self.parent)

    def to_csr(self, terms: np.ndarray | None = None, least: float = 0.0) -> csr_array:
        """Return the rows of the given terms, or of all, without the weights that are no larger than ``least``."""
        row_index, n_nodes = self.row_index if terms is None else self.row_index[terms], len(self.parent)
        room = int(np.where(row_index[:, 1] == DENSE, n_nodes, row_index[:, 1]).sum())
        indptr, nodes, values = (
            np.zeros(len(row_index) + 1, np.int64),
            np.empty(room, np.int32),
            np.empty(room, np.float32),
        )
        kernels.unpack(row_index, *views(self.buffer), n_nodes, least / float(self.scale[0]), indptr, nodes, values)
        indptr = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
        values[: indptr[-1]] *= self.scale
        return csr_array((values[: indptr[-1]], nodes[: indptr[-1]], indptr), shape=(len(row_index), n_nodes))

    def scores(self, X: csr_array) -> np.ndarray:
        """Return float32 scores (n_rows, n_nodes)."""
        scores = np.empty((X.shape[0], len(self.parent) + TILE), np.float32)
        kernels.score_rows(
            X.indptr, X.indices, X.data, self.row_index, *views(self.buffer), self.parent, self.scale[0], scores
        )
        return scores[:, : len(self.parent)]

    def scores_at(self, X: csr_array, nodes: np.ndarray) -> np.ndarray:
        """Return each row's scores at its own ``nodes`` (n_rows, k)."""
        return np.take_along_axis(self.scores(X), nodes, axis=1)

    def contributions(self, X: csr_array, nodes: np.ndarray) -> np.ndarray:
        """Return what each entry of X adds to its row's score at ``nodes`` (n_rows,); -1 stands for none."""
        shares, nodes = np.zeros(X.nnz), nodes.astype(np.int32)
        others = np.full_like(nodes, -1)
        kernels.differences(
            X.indptr, X.indices, self.row_index, *views(self.buffer), self.parent, nodes, others, shares
        )
        return shares * X.data * self.scale

    @property
    def n_nodes(self) -> int:
        """The number of columns."""
        return len(self.parent)

    def fits(self, n_terms: int) -> bool:
        """Whether every position is in range, as the kernels assume."""
        row_index, buffer, parent = self.row_index, self.buffer, self.parent
        return (
            (row_index.dtype, row_index.shape, self.scale.dtype, self.scale.shape)
            == (np.int64, (n_terms, 2), np.float32, (1,))
            and buffer.dtype in (np.int16, np.float32)
            and (buffer.ndim, parent.dtype, parent.ndim) == (1, np.int32, 1)
            and bool(np.all((parent == -1) | ((parent > np.arange(len(parent))) & (parent < len(parent)))))
            and kernels.in_range(row_index, views(buffer)[1], len(parent))
        )


def _layout(lengths: np.ndarray, n_nodes: int) -> tuple[np.ndarray, int]:
    """Return the row_index of rows of these lengths, and the room that they take."""
    dense = lengths * DENSE_FROM > n_nodes
    room = np.where(dense, n_nodes, 2 * lengths)
    return np.column_stack((np.cumsum(room) - room, np.where(dense, DENSE, lengths))), int(room.sum())


def new_buffer(size: int, n_nodes: int, scale: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a buffer of zeros and its scale. It has 16 bits if a scale is offered and they can number the nodes."""
    if scale is None or n_nodes > 1 << 16:
        return np.zeros(size, np.float32), np.ones(1, np.float32)
    return np.zeros(size, np.int16), np.array([scale], np.float32)


def views(buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the buffer as weights, and as the numbers of nodes."""
    return buffer, buffer.view(f"u{buffer.itemsize}")
