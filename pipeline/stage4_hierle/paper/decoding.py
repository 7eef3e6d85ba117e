"""From the scores of nodes to paths: the paper's top-down rule, and the margin that goes with it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.tree.taxonomy import Taxonomy, first_children

SCORES_PER_BLOCK = 1 << 22


def top_down(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return the leaf that each row reaches by always going to the child of the highest score; the first wins a tie."""
    return hierarchy_margins(node_scores, tree).argmax(axis=1)


def hierarchy_margins(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return, for each row and leaf, the least lead of a step on its path over a sibling: positive if the path wins.

    ``node_scores`` has the shape (n, n_nodes), and only siblings' scores are compared.
    """
    if node_scores.ndim != 2 or node_scores.shape[1] != tree.n_nodes:
        raise ValueError(f"expected a score for each of {tree.n_nodes} nodes, not the shape {node_scores.shape}")
    return _least_leads(np.ascontiguousarray(node_scores), first_children(tree), tree.leaves.astype(np.uint32))


def in_blocks(function: Callable[..., np.ndarray], n_scores: int, X: Any, *by_row: np.ndarray) -> np.ndarray:
    """Return ``function(X, *by_row)``, from blocks of rows small enough to hold ``n_scores`` dense scores a row."""
    size = max(SCORES_PER_BLOCK // n_scores, 1)
    blocks = (slice(start, start + size) for start in range(0, X.shape[0], size))
    return np.concatenate([function(*(each[rows] for each in (X, *by_row))) for rows in blocks])


@kernel
def _least_leads(scores: np.ndarray, first: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    margins, by_node = np.empty((len(scores), len(leaves))), np.full(len(first) - 1, np.inf)
    parents = np.flatnonzero(np.diff(first))
    for row in range(len(scores)):
        for parent in parents:
            best = second = -np.inf
            for child in range(np.uint64(first[parent]), np.uint64(first[parent + 1])):
                second = max(second, min(best, scores[row, child]))
                best = max(best, scores[row, child])
            for child in range(np.uint64(first[parent]), np.uint64(first[parent + 1])):
                lead = scores[row, child] - (second if scores[row, child] == best else best)
                by_node[child] = min(by_node[parent], lead)
        for leaf in range(len(leaves)):
            margins[row, leaf] = by_node[leaves[leaf]]
    return margins
