"""Rough probabilities for the paper's top-down steps, from which the reranker can make calibrated ones."""

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage4_hierle.paper.decoding import top_down
from pipeline.tree.taxonomy import Taxonomy, first_children, leaf_steps

POWER = 4
FACTORS = 2.0 ** np.arange(-4, 4.5, 0.5)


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
