"""The whole-path margin on any table of numbers, in the shape that ``HierLEClassifier`` gives the paper's losses."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree, scoring_tree
from pipeline.stage4_hierle.margin.solver import Shard, Solution, SolverOptions, product, solve
from pipeline.stage4_hierle.paper.decoding import row_blocks
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import Embedding

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WholePathFit:
    """Every leaf has a score, and the highest wins."""

    tree: ScoringTree
    solution: Solution
    weights: Weights

    @property
    def n_leaves(self) -> int:
        """The number of leaves."""
        return self.tree.n_leaves

    def leaf_weights(self) -> csr_array:
        """Return the matrix (n_features, n_leaves) whose product with X gives the leaves' scores."""
        steps = self.tree.steps[: self.n_leaves]
        leaf, level = np.nonzero(steps >= 0)
        on_path = csr_array((np.ones(len(leaf)), (steps[leaf, level], leaf)), (self.weights.n_nodes, self.n_leaves))
        return self.weights.to_csr() @ on_path

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's best leaf; the first wins a tie."""
        return np.concatenate([self._scores(block).argmax(axis=1) for _, block in row_blocks(X, self.n_leaves)])

    def margins(self, X: Any, leaves: np.ndarray) -> np.ndarray:
        """Return the lead of each row's leaf over the best other one."""
        margins = np.empty(len(leaves))
        for rows, block in row_blocks(X, self.n_leaves):
            scores = self._scores(block)
            own = np.arange(block.shape[0]), leaves[rows]
            margins[rows] = scores[own]
            scores[own] = -np.inf
            margins[rows] -= scores.max(axis=1)
        return margins

    def leaf_scores(self, X: Any) -> np.ndarray:
        """Return each row's score for every leaf: (n, n_leaves)."""
        return np.concatenate([self._scores(block) for _, block in row_blocks(X, self.n_leaves)], dtype=np.float64)

    def _scores(self, X: Any) -> np.ndarray:
        return self.weights.scores(_solver_rows(X))[:, : self.n_leaves]


def fit_whole_path(X: Any, leaves: np.ndarray, embedding: Embedding, seed: int, **options: Any) -> WholePathFit:
    """Fit to sparse or dense ``X``. The ``options`` that are not None are the solver's."""
    options = {name: value for name, value in options.items() if value is not None}
    shard = Shard(_solver_rows(X), Labels(np.arange(len(leaves) + 1), leaves.astype(np.int32)), np.arange(len(leaves)))
    tree = scoring_tree(embedding.taxonomy, embedding.spread)
    solution = solve(shard, tree, SolverOptions(seed=seed, **options))
    if not solution.converged:
        logger.warning(
            "the margin loss stopped short of its optimum after %d passes: scale the rows to length 1, or lower C",
            solution.n_iter,
        )
    return WholePathFit(tree, solution, Weights.from_csr(product(shard, tree, solution.averaged), None, tree.parent))


def _solver_rows(X: Any) -> csr_array:
    rows = csr_array(X, dtype=np.float32, copy=True)
    rows.sum_duplicates()
    return rows
