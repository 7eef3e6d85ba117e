"""HierCost: a logistic regression for each leaf against the rest, with rows weighed by distance in the tree."""

import logging
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

from pipeline.tree.taxonomy import Taxonomy, path_indicator

from .protocol import Predictor, best_leaf

logger = logging.getLogger(__name__)

# The gradient's norm at which to stop, as a share of its norm at zero.
TOLERANCE = 1e-4


def hiercost(X: LinearOperator, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """The leaf with the greatest score wins. Each cost of the grid starts from the last one's solution."""
    signs = np.where(leaves[:, None] == np.arange(tree.n_leaves), 1.0, -1.0)
    row_costs = tree_costs(tree)[leaves]
    weights = np.zeros((X.shape[1], tree.n_leaves))
    for cost in grid:
        weights = fit_logistic(X, signs, cost * row_costs, weights)
        yield partial(best_leaf, weights)


def tree_costs(tree: Taxonomy) -> np.ndarray:
    """Return (leaves, leaves): the edges between two leaves, and on the diagonal the greatest such distance."""
    on_path = path_indicator(tree)
    shared = (on_path @ on_path.T).toarray()
    edges = shared.diagonal()[:, None] + shared.diagonal() - 2 * shared
    np.fill_diagonal(edges, edges.max())
    return edges


def fit_logistic(X: LinearOperator, signs: np.ndarray, costs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Minimise ‖W‖²/2 + Σ costs · log(1 + exp(−signs · XW)) over W (features, leaves), all leaves at once."""
    transposed = X.T

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signs * (X @ flat.reshape(start.shape))
        gradient = flat - (transposed @ (costs * signs * expit(-margins))).ravel()
        return flat @ flat / 2 + np.vdot(costs, np.logaddexp(0, -margins)), gradient

    @lru_cache(1)  # the optimiser asks for many products at one point
    def curvature(point: bytes) -> np.ndarray:
        chance = expit(X @ np.frombuffer(point).reshape(start.shape))
        return costs * chance * (1 - chance)

    def hessian_times(flat: np.ndarray, step: np.ndarray) -> np.ndarray:
        return step + (transposed @ (curvature(flat.tobytes()) * (X @ step.reshape(start.shape)))).ravel()

    options = {"gtol": TOLERANCE * np.linalg.norm(transposed @ (costs * signs / 2))}
    found = minimize(objective, start.ravel(), jac=True, hessp=hessian_times, method="trust-ncg", options=options)
    if not found.success:
        logger.warning("HierCost stopped short of its optimum: %s", found.message)
    return found.x.reshape(start.shape)
