"""From the scores of nodes to paths: the paper's top-down rule, and the margin that goes with it.

The rule's steps also get rough probabilities, from which the reranker can make calibrated ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.tree.taxonomy import Taxonomy, first_children, leaf_steps

SCORES_PER_BLOCK = 1 << 22
POWER = 4
FACTORS = 2.0 ** np.arange(-4, 4.5, 0.5)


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


def on_one_scale(
    W: np.ndarray, b: np.ndarray, X: csr_array, leaves: np.ndarray, tree: Taxonomy
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the weights of each family of siblings alike, which changes no answer, so that the odds fit these rows.

    A family's scores get unit spread, and then each level gets the likeliest of FACTORS.
    """
    scores = (X @ W + b).astype(float)
    squares = np.bincount(tree.parent + 1, np.mean(scores**2, axis=0))[tree.parent + 1]
    scales = 1 / np.sqrt(np.where(squares > 0, squares / tree.n_children[tree.parent].clip(1), 1))
    scores, steps = (scores * scales).astype(np.float32), leaf_steps(tree)[leaves].clip(0)  # the root has log odds 0
    fits = [np.take_along_axis(_log_odds(factor * scores, tree), steps, axis=1).sum(axis=0) for factor in FACTORS]
    scales *= np.append(1, FACTORS[np.argmax(fits, axis=0)])[tree.depth]
    return (W * scales).astype(np.float32), (b * scales).astype(np.float32)


def top_down_scores(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return float32 (n, n_leaves): the log probability of each path's steps, with the top-down path put first."""
    paths = _log_odds(node_scores, tree)
    for depth in range(2, tree.depth.max() + 1):
        nodes = np.flatnonzero(tree.depth == depth)
        paths[:, nodes] += paths[:, tree.parent[nodes]]
    scores = np.ascontiguousarray(paths[:, tree.leaves])
    scores[np.arange(len(scores)), top_down(node_scores, tree)] = scores.max(axis=1) + 1e-3
    return scores


def _log_odds(node_scores: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Scores of raw counts have heavy tails, so a child's odds fall as a power of its lag behind the best sibling."""
    inner = np.flatnonzero(tree.n_children)
    firsts, sizes = first_children(tree)[inner], tree.n_children[inner]
    lags = np.repeat(np.maximum.reduceat(node_scores, firsts, axis=1), sizes, axis=1) - node_scores[:, 1:]
    odds = (1 + lags.astype(np.float32)) ** -POWER
    odds /= np.repeat(np.add.reduceat(odds, firsts - 1, axis=1), sizes, axis=1)
    return np.pad(np.log(odds + 1e-30), ((0, 0), (1, 0)))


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
