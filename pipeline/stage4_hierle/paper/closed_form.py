"""The linear and the weighted linear loss, whose minimisers need no iteration (section 4.2 of the paper)."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.stage4_hierle.paper.design import Design
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import path_indicator

CLOSED_FORM_LOSSES = ("linear", "weighted")


def paper_b(design: Design, leaves: np.ndarray, embedding: Embedding, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the paper's B = CᵀZ / n, of shape (dimension, width), with optional ``weights`` on the rows.

    C sets each step of a row's path against all its siblings. Sibling steps sum to zero, so the contrasts of one step
    with its N - 1 siblings add up to -N times that step. The linear loss has its minimum at A = -B / 2λ.
    """
    tree = embedding.taxonomy
    contrasts = path_indicator(tree)[leaves]
    by_row = np.broadcast_to(weights / len(leaves), len(leaves))
    contrasts.data *= -tree.n_children[tree.parent[contrasts.indices]] * np.repeat(by_row, np.diff(contrasts.indptr))
    return embedding.sum_steps(design.sums(contrasts).T)


def weighted_bs(
    design: Design, leaves: np.ndarray, embedding: Embedding, gammas: Iterable[float]
) -> Iterator[np.ndarray]:
    """Yield B for each γ, with the row z weighed by 1 / (1 + ‖A z‖^γ), where A is the linear loss's for λ = 1."""
    A, squares = paper_b(design, leaves, embedding) / -2, np.zeros(len(design))
    for start in range(0, len(A), 64):  # a few coordinates at a time, so that memory stays in proportion to the rows
        squares += np.square(design.times(A[start : start + 64].T)).sum(axis=1)
    log_norms = np.log(np.maximum(np.sqrt(squares), np.finfo(float).tiny))
    for gamma in gammas:
        log_weights = -np.logaddexp(0, gamma * log_norms)
        # The paper does not rescale the weights. It changes no answer, and at γ = 100 they could all underflow.
        weights = np.exp(log_weights - log_weights.max())
        yield paper_b(design, leaves, embedding, weights / weights.mean())
