"""The objective along a regularisation path: a solver for each parent, and each solution a warm start for the next."""

from typing import Protocol

import numpy as np

from pipeline.stage4_hierle.paper.design import Design
from pipeline.stage4_hierle.paper.losses import SMOOTH_LOSSES
from pipeline.stage4_hierle.paper.margins import margins_by_parent
from pipeline.stage4_hierle.paper.penalties import SparsePenalty
from pipeline.stage4_hierle.paper.solvers.dual_descent import HingeSolver
from pipeline.stage4_hierle.paper.solvers.newton import NewtonSolver
from pipeline.stage4_hierle.paper.solvers.proximal import DualSolver, ParentProblem, PrimalSolver
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import first_children

TOL = 1e-4
MAX_ITER = 1000


class Solver(Protocol):
    """The objective, or one parent's share of it."""

    def solve(self, strength: float, tol: float, max_iter: int, /) -> tuple[np.ndarray, int]:
        """Return a solution for C or λ whose objective is within the share ``tol`` of the minimum, and the iterations.

        It reports more than ``max_iter`` iterations if it stopped short of that.
        """


class ClosedFormPath:
    """The linear losses: A is -B/2λ, with B soft-thresholded under a sparse penalty."""

    def __init__(self, A: np.ndarray, penalties: dict[int, SparsePenalty]) -> None:
        self.A = A  # for λ = 1 and the l2 penalty
        self.penalties = penalties

    def solve(self, lam: float, tol: float = TOL, max_iter: int = MAX_ITER) -> tuple[np.ndarray, int]:
        """Return A (dimension, width), which is exact and takes no iteration."""
        A = self.A / lam
        for penalty in self.penalties.values():
            A[penalty.coordinates] = penalty.minimiser(-2 * self.A[penalty.coordinates], lam)
        return A, 0


class L2Path:
    """The paper's penalty, λ‖A‖².

    At a parent of N children, let w_c be the weights that score child c. Its share, divided by a constant, is

        ½ Σ_c ‖w_c‖² + C Σ_rows Σ_siblings loss((w_true - w_sibling)·z),    with C = spread / (2nλ),

    over the rows whose paths pass through it; n counts all rows, and spread = T²·N/(N - 1).
    """

    def __init__(self, design: Design, leaves: np.ndarray, embedding: Embedding, loss: str) -> None:
        self.embedding = embedding
        self.n_rows = len(design)
        self.width = design.width
        self.solvers: dict[int, Solver] = {
            parent: HingeSolver(margins) if loss == "hinge" else NewtonSolver(margins, SMOOTH_LOSSES[loss])
            for parent, margins in margins_by_parent(design, leaves, embedding.taxonomy)
        }

    def solve(self, lam: float, tol: float = TOL, max_iter: int = MAX_ITER) -> tuple[np.ndarray, int]:
        """Return A (dimension, width), and the most iterations that a parent took."""
        first = first_children(self.embedding.taxonomy)
        weights = np.zeros((self.embedding.taxonomy.n_nodes, self.width))
        max_n_iter = 0
        for parent, solver in self.solvers.items():
            spread = self.embedding.spread[parent]
            by_child, n_iter = solver.solve(spread / (2 * self.n_rows * lam), tol, max_iter)
            weights[first[parent] : first[parent + 1]] = by_child.T / spread
            max_n_iter = max(max_n_iter, n_iter)
        return self.embedding.sum_steps(weights), max_n_iter


class SparsePath:
    """A sparse penalty. Each parent is solved in the embedding's own coordinates, so that its zeros are exact."""

    def __init__(
        self, design: Design, leaves: np.ndarray, embedding: Embedding, loss: str, penalties: dict[int, SparsePenalty]
    ) -> None:
        tree = embedding.taxonomy
        self.shape = (embedding.dimension, design.width)
        self.solvers: list[tuple[slice, Solver]] = []
        for parent, margins in margins_by_parent(design, leaves, tree):
            problem = ParentProblem(margins, penalties[parent], embedding.lengths[tree.depth[parent]], len(design))
            solver = DualSolver(problem) if loss == "hinge" else PrimalSolver(problem, SMOOTH_LOSSES[loss])
            self.solvers.append((problem.penalty.coordinates, solver))

    def solve(self, lam: float, tol: float = TOL, max_iter: int = MAX_ITER) -> tuple[np.ndarray, int]:
        """Return A (dimension, width), and the most iterations that a parent took."""
        A = np.zeros(self.shape)
        max_n_iter = 0
        for coordinates, solver in self.solvers:
            A[coordinates], n_iter = solver.solve(lam, tol, max_iter)
            max_n_iter = max(max_n_iter, n_iter)
        return A, max_n_iter
