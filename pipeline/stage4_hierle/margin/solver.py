"""The whole-path margin, which goes beyond the paper (after Cai and Hofmann, 2004).

A leaf's score is s(x) = w(leaf)·x + ANCESTOR_SHARE · Σ w(a)·x, over those of its ancestors a that branch. The solver
minimises  ½ Σ ‖w‖² + C Σ_documents Σ_rivals max(0, 1 − s_true(x) + s_rival(x))²  by coordinate descent on the dual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import Taxonomy, leaf_steps
from pipeline.stage4_hierle.margin.kernels import visit_documents
from pipeline.stage4_hierle.weights.matrix import Weights, new_buffer, views

ANCESTOR_SHARE = 0.5
# After the first pass steps are about halved. The optimum is the same, but the weights owe less to the last few
# documents, and three passes are as accurate as five.
LATER_CAUTION = 2.0
UNIT = 1 / 2048  # of 16-bit weights, which thus reach ±16
DENSE_FROM = 16  # as in weights.py, but sooner: a list is dearer to write than to read
TOL = 0.05
MAX_ITER = 100


@dataclass(frozen=True)
class MarginFit:
    """The fitted weights. The first nodes are the leaves, in the tree's order."""

    weights: Weights
    steps: np.ndarray  # (n_leaves, depth): the nodes that make up each leaf's score, padded with -1
    n_iter: int  # passes over the documents
    converged: bool

    def leaf_weights(self) -> csr_array:
        """Return the matrix (n_features, n_leaves) whose product with X gives the leaves' scores."""
        leaf, level = np.nonzero(self.steps >= 0)
        shape = len(self.weights.parent), len(self.steps)
        return self.weights.to_csr() @ csr_array((np.ones(len(leaf)), (self.steps[leaf, level], leaf)), shape=shape)


def fit_margin(
    X: Any,
    leaves: np.ndarray,
    tree: Taxonomy,
    C: float = 0.5,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    seed: int = 0,
    *,
    n_rivals: int = 12,
    least_weight: float = 0.0,
) -> MarginFit:
    """Fit to ``X`` (n, n_features), in which no row lists a column twice.

    It stops after a pass in which the documents' worst breaches of the optimality conditions average under ``tol``,
    in units of the margin. Two short cuts keep large trees cheap: a document answers only to its ``n_rivals``
    hardest rivals, and a term gets no weight at a node until it is offered more than ``least_weight`` at once.
    The second is for rows of unit length, and also rounds the weights to 16 bits.
    """
    X = X if isinstance(X, csr_array) and X.dtype == np.float32 else csr_array(X, dtype=np.float32)
    steps, parent = _scoring_nodes(tree)
    shares = np.where(np.arange(len(parent)) < tree.n_leaves, 1.0, ANCESTOR_SHARE**2)
    n, n_rivals = X.shape[0], min(n_rivals, tree.n_leaves - 1)
    duals = np.full((n, n_rivals), -1, np.int32), np.zeros((n, n_rivals)), np.zeros(n)
    problem = X.indptr, X.indices, X.data, leaves.astype(np.int32), steps, parent, shares
    limits = 0.5 / C, np.float32(least_weight), len(parent) // DENSE_FROM
    row_index, used = np.zeros((X.shape[1], 2), np.int64), 1
    buffer, scale = new_buffer(min(16 * X.nnz + 1, 1 << 29), len(parent), UNIT if least_weight else None)
    random, violations = np.random.default_rng(seed), list[float]()
    while len(violations) < max_iter and not (violations and violations[-1] < tol):
        order, caution = random.permutation(n), LATER_CAUTION if violations else 1.0
        while len(order):
            done, used = visit_documents(
                order, *problem, caution, *limits, *duals, row_index, *views(buffer), scale[0], used
            )
            order = order[done:]
            if len(order):
                buffer, full = np.zeros(2 * len(buffer), buffer.dtype), buffer
                buffer[:used] = full[:used]
                del full
        violations.append(float(duals[2].mean()))
    weights = Weights(row_index, buffer, scale, parent).compacted(least_weight)
    return MarginFit(weights, steps, len(violations), violations[-1] < tol)


def _scoring_nodes(tree: Taxonomy) -> tuple[np.ndarray, np.ndarray]:
    """Number the leaves, then the inner nodes that tell some leaves from others, with children before parents."""
    steps = leaf_steps(tree)
    below = np.bincount(steps[steps >= 0], minlength=tree.n_nodes)
    inner = np.flatnonzero((tree.n_children > 1) & (below > 0) & (below < tree.n_leaves))[::-1]
    number = np.full(tree.n_nodes + 1, -1, np.int32)
    number[np.concatenate((tree.leaves, inner))] = np.arange(tree.n_leaves + len(inner))
    steps = number[steps]
    steps = np.take_along_axis(steps, np.argsort(steps < 0, axis=1, kind="stable"), axis=1)
    steps = np.ascontiguousarray(steps[:, : (steps >= 0).sum(axis=1).max()])
    parent = np.full(tree.n_leaves + len(inner), -1, np.int32)
    has_parent = steps[:, 1:] >= 0
    parent[steps[:, 1:][has_parent]] = steps[:, :-1][has_parent]
    return steps, parent
