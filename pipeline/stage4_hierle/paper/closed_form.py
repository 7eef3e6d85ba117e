"""The linear and the weighted linear loss, whose minimisers need no iteration (section 4.2 of the paper)."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.embedding import Embedding
from pipeline.labels.taxonomy import path_indicator
from pipeline.stage4_hierle.paper.design import Design


def contrast_product(
    design: Design, leaves: np.ndarray, embedding: Embedding, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the paper's B = CᵀZ / n, of shape (dimension, width), with optional ``weights`` on the rows.

    Sibling steps sum to zero, so a row's contrast with the N - 1 rivals of one step is -N times that step, and its
    row of C is the sum of those down its path. Hence C = (rows x leaves) (leaves x nodes) diag(-N) (nodes x steps),
    all sparse, and B is multiplied out from the data's side: no factor is ever larger than B itself.
    """
    tree, n = embedding.taxonomy, len(leaves)
    membership = csr_array((np.ones(n) if weights is None else weights, leaves, np.arange(n + 1)), (n, tree.n_leaves))
    node_sums = path_indicator(tree).T @ design.sums(membership).T
    node_sums *= -tree.n_children[tree.parent, None] / n
    return embedding.sum_steps(node_sums)


def linear(design: Design, leaves: np.ndarray, embedding: Embedding, lam: float = 1.0) -> np.ndarray:
    """Return A = -B / 2λ. The penalty only scales A, so it changes no answer."""
    return contrast_product(design, leaves, embedding) / (-2 * lam)


def weighted_path(
    design: Design, leaves: np.ndarray, embedding: Embedding, gammas: Iterable[float], lam: float = 1.0
) -> Iterator[np.ndarray]:
    """Yield A for each γ, with the row z weighed by 1 / (1 + ‖A_lin z‖^γ)."""
    log_norms = np.log(np.maximum(_norms(design, linear(design, leaves, embedding)), np.finfo(float).tiny))
    for gamma in gammas:
        log_weights = -np.logaddexp(0, gamma * log_norms)
        # The paper does not rescale the weights. It changes no answer, and at γ = 100 they could all underflow.
        weights = np.exp(log_weights - log_weights.max())
        yield contrast_product(design, leaves, embedding, weights / weights.mean()) / (-2 * lam)


def _norms(design: Design, A: np.ndarray) -> np.ndarray:
    """‖Az‖ for every row, a few coordinates at a time so that memory stays in proportion to the rows."""
    squares = np.zeros(len(design))
    for start in range(0, len(A), 64):
        squares += np.square(design.times(A[start : start + 64].T)).sum(axis=1)
    return np.sqrt(squares)
