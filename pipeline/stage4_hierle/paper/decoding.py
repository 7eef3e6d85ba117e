"""From the scores of nodes to paths: the paper's top-down rule, and the margin that goes with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.tree.taxonomy import Taxonomy, first_children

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


def hierarchy_margins(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return, for each row and leaf, the least lead of a step on its path over a sibling: positive if the path wins."""
    margins = np.empty(node_scores.shape)
    _least_leads(_checked(node_scores, tree), first_children(tree), margins)
    return margins[:, tree.leaves]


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


@kernel
def _least_leads(scores: np.ndarray, first: np.ndarray, margins: np.ndarray) -> None:
    for row in range(len(scores)):
        margins[row, 0] = np.inf
        for parent in range(len(first) - 1):
            best = second = -np.inf
            for child in range(first[parent], first[parent + 1]):
                second = max(second, min(best, scores[row, child]))
                best = max(best, scores[row, child])
            for child in range(first[parent], first[parent + 1]):
                lead = scores[row, child] - (second if scores[row, child] == best else best)
                margins[row, child] = min(margins[row, parent], lead)
