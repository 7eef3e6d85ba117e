"""The linear and the weighted linear loss, whose minimisers need no iteration (section 4.2 of the paper)."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.stage4_hierle.contrasts import contrast_product, sibling_contrasts
from pipeline.stage4_hierle.paper.design import Design
from pipeline.tree.embedding import Embedding


def paper_b(design: Design, leaves: np.ndarray, embedding: Embedding, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the paper's B = CᵀZ / n, of shape (dimension, width), with optional ``weights`` on the rows."""
    n = len(leaves)
    contrasts = sibling_contrasts(embedding.taxonomy, leaves, (np.ones(n) if weights is None else weights) / n)
    by_node = contrast_product(contrasts, design.by_feature.T).toarray()
    return embedding.sum_steps(design.centred(by_node, contrasts.sum(axis=0)).T)


def linear(design: Design, leaves: np.ndarray, embedding: Embedding) -> np.ndarray:
    """Return A = -B / 2λ, for λ = 1."""
    return paper_b(design, leaves, embedding) / -2


def weighted_path(
    design: Design, leaves: np.ndarray, embedding: Embedding, gammas: Iterable[float]
) -> Iterator[np.ndarray]:
    """Yield A for λ = 1 and each γ, with the row z weighed by 1 / (1 + ‖A_lin z‖^γ)."""
    log_norms = np.log(np.maximum(_norms(design, linear(design, leaves, embedding)), np.finfo(float).tiny))
    for gamma in gammas:
        log_weights = -np.logaddexp(0, gamma * log_norms)
        # The paper does not rescale the weights. It changes no answer, and at γ = 100 they could all underflow.
        weights = np.exp(log_weights - log_weights.max())
        yield paper_b(design, leaves, embedding, weights / weights.mean()) / -2


def _norms(design: Design, A: np.ndarray) -> np.ndarray:
    """‖Az‖ for every row, a few coordinates at a time so that memory stays in proportion to the rows."""
    squares = np.zeros(len(design))
    for start in range(0, len(A), 64):
        squares += np.square(design.times(A[start : start + 64].T)).sum(axis=1)
    return np.sqrt(squares)
