"""From the scores of nodes to paths: the paper's top-down rule, and the margin that goes with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline.labels.taxonomy import Taxonomy, first_children, leaf_steps
from pipeline.runtime.jit import kernel

SCORES_PER_BLOCK = 1 << 22


def top_down(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Walk from the root to a leaf, always to the child of the highest score; the first child wins a tie.

    ``node_scores`` has the shape (n, n_nodes), and only siblings' scores are compared. Returns int32 leaves (n,).
    """
    ends = np.empty(len(node_scores), np.int32)
    _walk(_checked(node_scores, tree), first_children(tree), ends)
    leaf_of_node = np.empty(tree.n_nodes, np.int32)
    leaf_of_node[tree.leaves] = np.arange(tree.n_leaves)
    return leaf_of_node[ends]


def hierarchy_margins(node_scores: np.ndarray, leaves: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return each row's smallest margin of a step on its leaf's path over a sibling: positive if that path wins."""
    scores = _checked(node_scores, tree)
    rows = np.arange(len(leaves))
    margins = np.full(len(leaves), np.inf)
    for step in leaf_steps(tree)[leaves].T:
        siblings = (tree.parent == tree.parent[step, None]) & (step[:, None] >= 0)
        siblings[rows, step] = False
        margins = np.minimum(margins, scores[rows, step] - scores.max(axis=1, where=siblings, initial=-np.inf))
    return margins


def row_blocks(X: Any, n_scores: int) -> Iterator[tuple[slice, Any]]:
    """Cut ``X`` into blocks small enough to hold ``n_scores`` dense scores a row. Yields (which rows, those rows)."""
    size = max(SCORES_PER_BLOCK // n_scores, 1)
    for start in range(0, max(X.shape[0], 1), size):
        rows = slice(start, start + size)
        yield rows, X if size >= X.shape[0] else X[rows]  # slicing sparse rows copies them


def _checked(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    if node_scores.ndim != 2 or node_scores.shape[1] != tree.n_nodes:
        raise ValueError(f"expected a score for each of {tree.n_nodes} nodes, not the shape {node_scores.shape}")
    return np.ascontiguousarray(node_scores)


@kernel
def _walk(scores: np.ndarray, first: np.ndarray, ends: np.ndarray) -> None:
    for row in range(len(scores)):
        node = 0
        while first[node] < first[node + 1]:
            best = first[node]
            for child in range(best + 1, first[node + 1]):
                if scores[row, child] > scores[row, best]:
                    best = child
            node = best
        ends[row] = node
