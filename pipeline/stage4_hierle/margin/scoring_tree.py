"""The exact embedding in the form that the solver uses: one share for each node.

The inner product of two leaves' points is, apart from a constant, the sum over the nodes that their paths share of

    m(v) = k(parent of v) - k(v) / N(v),

where N(v) is the number of v's children, and k(v) is half the squared distance between two of them. So a leaf's score
⟨Ax, ξ(y)⟩ is a sum of one score for each node on its path, and no point is ever formed.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.tree.taxonomy import Taxonomy, leaf_steps


class ScoringTree(NamedTuple):
    """The nodes that have weights: the leaves, then the inner nodes that branch, with children before parents."""

    parent: np.ndarray  # int32 (n_nodes,): -1 at the top
    steps: np.ndarray  # int32 (n_nodes, depth): the nodes from the top down to each, padded with -1
    shares: np.ndarray  # float64 (n_nodes,): m(v)
    spans: np.ndarray  # int32 (n_nodes, 2): the first leaf at or below each node, and the one after the last
    numbers: np.ndarray  # int32: the node here that has the same leaves as each node of the taxonomy; -1 if all
    n_leaves: int


def scoring_tree(tree: Taxonomy, spread: np.ndarray) -> ScoringTree:
    """Build it from k(v), which is the embedding's ``spread``.

    The embedding is scaled so that a typical leaf is √2 from its siblings. C then means the same on every tree.
    """
    leaf, level = np.nonzero((by_leaf := leaf_steps(tree)) >= 0)
    visited, first, n_below = np.unique(by_leaf[leaf, level], return_index=True, return_counts=True)
    spans = np.zeros((tree.n_nodes, 2), np.int32)
    spans[visited] = np.column_stack((leaf[first], leaf[first] + n_below))
    is_partial = np.isin(np.arange(tree.n_nodes), visited[n_below < tree.n_leaves])
    nodes: np.ndarray = np.concatenate((tree.leaves, np.flatnonzero((tree.n_children > 1) & is_partial)[::-1]))

    numbers = np.full(tree.n_nodes, -1, np.int32)
    numbers[nodes] = np.arange(len(nodes))
    fork: np.ndarray = tree.parent.clip(0)  # becomes each node's nearest ancestor that branches
    for _ in range(tree.depth.max()):
        fork = np.where(tree.n_children[fork] > 1, fork, fork[fork])
    for depth in range(tree.depth.max(), 0, -1):
        only_children = np.flatnonzero((tree.depth == depth) & (tree.n_children[tree.parent] == 1))
        numbers[tree.parent[only_children]] = numbers[only_children]

    parent = numbers[fork[nodes]]
    shares = spread[fork[nodes]] - spread[nodes] / tree.n_children[nodes].clip(1)
    shares /= np.median(shares[: tree.n_leaves])
    return ScoringTree(parent, _steps(parent), shares, spans[nodes], numbers, tree.n_leaves)


def path_matrix(tree: ScoringTree) -> csr_array:
    """Return (n_nodes, n_nodes), with a 1 at each node and at each of its ancestors."""
    node, level = np.nonzero(tree.steps >= 0)
    return csr_array((np.ones(len(node)), (node, tree.steps[node, level])), shape=(len(tree.parent),) * 2)


def _steps(parent: np.ndarray) -> np.ndarray:
    upwards = [np.arange(len(parent), dtype=np.int32)]
    while (above := np.where(upwards[-1] >= 0, parent[upwards[-1]], -1)).max() >= 0:
        upwards.append(above)
    steps = np.column_stack(upwards[::-1])
    return np.take_along_axis(steps, np.argsort(steps < 0, axis=1, kind="stable"), axis=1)
