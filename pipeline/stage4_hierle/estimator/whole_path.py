"""The whole-path margin on any table of numbers, in the shape that ``HierLEClassifier`` gives the paper's losses."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import Taxonomy
from pipeline.stage4_hierle.margin.solver import MarginFit, fit_margin
from pipeline.stage4_hierle.paper.decoding import row_blocks

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WholePathFit:
    """Every leaf has a score, and the highest wins."""

    solution: MarginFit
    n_leaves: int

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's best leaf; the first wins a tie."""
        return np.concatenate([self._scores(block).argmax(axis=1) for _, block in row_blocks(X, self.n_leaves)])

    def margins(self, X: Any, leaves: np.ndarray) -> np.ndarray:
        """Return the lead of each row's leaf over the best other one."""
        margins = np.empty(len(leaves))
        for rows, block in row_blocks(X, self.n_leaves):
            scores, own = self._scores(block), (np.arange(block.shape[0]), leaves[rows])
            margins[rows], scores[own] = scores[own], -np.inf
            margins[rows] -= scores.max(axis=1)
        return margins

    def _scores(self, X: Any) -> np.ndarray:
        return self.solution.weights.scores(_solver_rows(X))[:, : self.n_leaves]


def fit_whole_path(X: Any, leaves: np.ndarray, tree: Taxonomy, seed: int, **options: Any) -> WholePathFit:
    """Fit to sparse or dense ``X``. The ``options`` that are not None go to ``fit_margin``."""
    options = {name: value for name, value in options.items() if value is not None}
    solution = fit_margin(_solver_rows(X), leaves, tree, seed=seed, **options)
    if not solution.converged:
        logger.warning(
            "the margin loss stopped short of its optimum after %d passes: scale the rows to length 1, or lower C",
            solution.n_iter,
        )
    return WholePathFit(solution, tree.n_leaves)


def _solver_rows(X: Any) -> csr_array:
    rows = csr_array(X, dtype=np.float32, copy=True)
    rows.sum_duplicates()
    return rows
