"""A matrix of terms by nodes, laid out for scoring: a dense row for a frequent term, and a short list for the rest.

Scoring waits on memory, so the recipes keep their weights in 16 bits, as whole multiples of a unit.
Dense rows are read in whole strips, so a pool ends in TILE spare places.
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

    heads: np.ndarray  # int64 (n_terms, 2): where a term's row starts in the pool, and its length or DENSE
    pool: np.ndarray  # int16 or float32: dense rows, and lists in which a node's number, unsigned, precedes its weight
    unit: np.ndarray  # float32 (1,): the weight that 1 in the pool stands for
    parent: np.ndarray  # int32 (n_nodes,): a later node, or -1

    @classmethod
    def from_csr(cls, matrix: csr_array, unit: float | None = None) -> "Weights":
        """Pack a matrix (n_terms, n_nodes) of float32, rounded to ``unit`` if there is one. No node has a parent."""
        n_nodes = matrix.shape[1]
        heads, room = _layout(np.diff(matrix.indptr).astype(np.int64), n_nodes)
        pool, units = new_pool(room + TILE, n_nodes, unit)
        kernels.pack(matrix.indptr, matrix.indices, matrix.data, 1 / units[0], heads, *views(pool))
        return cls(heads, pool, units, np.full(n_nodes, -1, np.int32))

    def compacted(self, least: float) -> "Weights":
        """Close the pool's gaps, and drop the weights that are no larger than ``least``."""
        lengths = np.where(self.heads[:, 1] == DENSE, len(self.parent), self.heads[:, 1])
        ends, room = np.cumsum(lengths), _layout(lengths, len(self.parent))[1]
        runs = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(ends // ENTRIES_AT_ONCE)) + 1)
        unit = float(self.unit[0]) if self.pool.dtype == np.int16 else None
        # Room for the worst case, of which only the part that is written takes memory.
        heads, pool, used = self.heads.copy(), np.zeros(room + TILE * len(runs), self.pool.dtype), 0
        for terms in runs:
            piece = Weights.from_csr(self.to_csr(terms, least), unit)
            heads[terms], pool[used : used + len(piece.pool)] = piece.heads + np.array([used, 0]), piece.pool
            used += len(piece.pool)
        return Weights(heads, pool[:used], self.unit, self.parent)

    def to_csr(self, terms: np.ndarray | None = None, least: float = 0.0) -> csr_array:
        """Return the rows of the given terms, or of all, without the weights that are no larger than ``least``."""
        heads, n_nodes = self.heads if terms is None else self.heads[terms], len(self.parent)
        room = int(np.where(heads[:, 1] == DENSE, n_nodes, heads[:, 1]).sum())
        indptr, nodes, values = np.zeros(len(heads) + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.float32)
        kernels.unpack(heads, *views(self.pool), n_nodes, least / float(self.unit[0]), indptr, nodes, values)
        indptr = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
        values[: indptr[-1]] *= self.unit
        return csr_array((values[: indptr[-1]], nodes[: indptr[-1]], indptr), shape=(len(heads), n_nodes))

    def scores(self, X: csr_array) -> np.ndarray:
        """Return float32 scores (n_rows, n_nodes)."""
        scores = np.empty((X.shape[0], len(self.parent) + TILE), np.float32)
        kernels.score_rows(
            X.indptr, X.indices, X.data, self.heads, *views(self.pool), self.parent, self.unit[0], scores
        )
        return scores[:, : len(self.parent)]

    def differences(self, X: csr_array, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return what each entry of X adds to its row's score of ``nodes`` less that of ``others`` (-1 for none)."""
        shares = np.zeros(X.nnz)
        kernels.differences(X.indptr, X.indices, self.heads, *views(self.pool), self.parent, nodes, others, shares)
        return shares * X.data * self.unit

    def fits(self, n_terms: int) -> bool:
        """Whether every position is in range, as the kernels assume."""
        heads, pool, parent = self.heads, self.pool, self.parent
        return (
            (heads.dtype, heads.shape, self.unit.dtype, self.unit.shape) == (np.int64, (n_terms, 2), np.float32, (1,))
            and pool.dtype in (np.int16, np.float32)
            and (pool.ndim, parent.dtype, parent.ndim) == (1, np.int32, 1)
            and bool(np.all((parent == -1) | ((parent > np.arange(len(parent))) & (parent < len(parent)))))
            and kernels.in_range(heads, views(pool)[1], len(parent))
        )


def _layout(lengths: np.ndarray, n_nodes: int) -> tuple[np.ndarray, int]:
    """Return the heads of rows of these lengths, and the room that they take."""
    dense = lengths * DENSE_FROM > n_nodes
    room = np.where(dense, n_nodes, 2 * lengths)
    return np.column_stack((np.cumsum(room) - room, np.where(dense, DENSE, lengths))), int(room.sum())


def new_pool(size: int, n_nodes: int, unit: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a pool of zeros and its unit. It has 16 bits if a unit is offered and they can number the nodes."""
    if unit is None or n_nodes > 1 << 16:
        return np.zeros(size, np.float32), np.ones(1, np.float32)
    return np.zeros(size, np.int16), np.array([unit], np.float32)


def views(pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pool as weights, and as the numbers of nodes."""
    return pool, pool.view(f"u{pool.itemsize}")
