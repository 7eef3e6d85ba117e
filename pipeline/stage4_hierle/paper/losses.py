"""The losses that need a solver, split into one small problem for each parent.

Different parents use different coordinates, so the paper's objective is a sum over them. At a parent of N children,
let w_c be the weights that score child c. Its share, divided by a constant, is

    ½ Σ_c ‖w_c‖² + C Σ_rows Σ_siblings loss((w_true - w_sibling)·z),    with C = spread / (2nλ),

over the rows whose paths pass through it; n counts all rows, and spread = T²·N/(N - 1).
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from pipeline.labels.embedding import Embedding
from pipeline.labels.taxonomy import first_children, path_indicator
from pipeline.stage4_hierle.paper.design import Design
from pipeline.stage4_hierle.paper.losses_hinge import HingeSolver
from pipeline.stage4_hierle.paper.losses_smooth import NewtonSolver, deviance, exponential

TOL = 1e-4
MAX_ITER = 1000


class Solver(Protocol):
    """One parent's problem. Each solution is a warm start for the next."""

    def solve(self, C: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """Return weights (width, N) whose objective is within the share ``tol`` of the minimum, and the iterations.

        It reports more than ``max_iter`` iterations if it stopped short of that.
        """


SOLVERS: dict[str, Callable[[Design, np.ndarray, int], Solver]] = {
    "hinge": HingeSolver,
    "exponential": partial(NewtonSolver, loss=exponential),
    "deviance": partial(NewtonSolver, loss=deviance),
}


class PenaltyPath:
    """Minimises the paper's objective along a regularisation path, with warm starts."""

    def __init__(
        self, design: Design, leaves: np.ndarray, embedding: Embedding, loss: str, tol: float, max_iter: int
    ) -> None:
        self.embedding = embedding
        self.n_rows = len(design)
        self.width = design.width
        self.tol = tol
        self.max_iter = max_iter
        tree = embedding.taxonomy
        self.first = first_children(tree)
        rows_at = path_indicator(tree)[leaves].tocsc()
        self.solvers: dict[int, Solver] = {}
        for parent in np.flatnonzero(tree.n_children > 1).tolist():
            bounds = rows_at.indptr[self.first[parent] : self.first[parent + 1] + 1]
            if bounds[0] < bounds[-1]:
                children = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
                rows = design.take(rows_at.indices[bounds[0] : bounds[-1]])
                self.solvers[parent] = SOLVERS[loss](rows, children, len(bounds) - 1)

    def solve(self, lam: float) -> tuple[np.ndarray, int]:
        """Return A (dimension, width) for the penalty ``lam``, and the most iterations that a parent took."""
        weights = np.zeros((self.embedding.taxonomy.n_nodes, self.width))
        max_n_iter = 0
        for parent, solver in self.solvers.items():
            spread = self.embedding.spread[parent]
            by_child, n_iter = solver.solve(spread / (2 * self.n_rows * lam), self.tol, self.max_iter)
            weights[self.first[parent] : self.first[parent + 1]] = by_child.T / spread
            max_n_iter = max(max_n_iter, n_iter)
        return self.embedding.sum_steps(weights), max_n_iter
