"""The whole-path margin on any table of numbers, in the shape that ``HierLEClassifier`` gives the paper's losses."""

import logging
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import path_matrix, scoring_tree
from pipeline.stage4_hierle.margin.solver import Shard, Solver
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import Embedding

logger = logging.getLogger(__name__)


class WholePathFit:
    """Every leaf has a score, and the highest wins. The ``options`` that are not None are the solver's."""

    def __init__(self, X: Any, leaves: np.ndarray, embedding: Embedding, **options: Any) -> None:
        options = {name: value for name, value in options.items() if value is not None}
        labels = Labels(np.arange(len(leaves) + 1), leaves.astype(np.int32))
        shard = Shard(csr_array(X, dtype=np.float32), labels, np.arange(len(leaves)))
        tree = scoring_tree(embedding.taxonomy, embedding.spread)
        solver = Solver(tree, **options)
        solution = solver.solve(shard)
        if not solution.converged:
            logger.warning(
                "the margin loss stopped short of its optimum after %d passes: scale the rows to length 1, or lower C",
                solution.n_iter,
            )
        by_node = solver.product(shard, solution.averaged)
        self._weights = Weights.from_csr(by_node, None, tree.parent)
        self.coef = path_matrix(tree)[: tree.n_leaves] @ by_node.T  # sparse (n_leaves, n_features)
        self.intercept, self.n_iter = np.zeros(tree.n_leaves), solution.n_iter

    def leaf_scores(self, X: Any) -> np.ndarray:
        """Return each row's score for every leaf: (n, n_leaves)."""
        return self._weights.scores(csr_array(X, dtype=np.float32))[:, : len(self.intercept)].astype(float)
