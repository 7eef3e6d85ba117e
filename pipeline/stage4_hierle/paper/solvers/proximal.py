"""Any loss with a sparse penalty, at one parent, by accelerated proximal gradient descent (FISTA).

The objective is (1/n) Σ loss(margin) + λ · penalty(A). A smooth loss is minimised as it stands. The hinge loss has no
gradient, but its dual has one. Both solvers stop on the duality gap.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from pipeline.errors import InputError
from pipeline.stage4_hierle.paper.losses import SmoothLoss
from pipeline.stage4_hierle.paper.margins import SiblingMargins
from pipeline.stage4_hierle.paper.penalties import SparsePenalty
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy

STEPS_PER_ITERATION = 10  # between two measurements of the duality gap
STEP_GROWTH = 1.1
MAX_STEP = 1e12


@dataclass(frozen=True)
class ParentProblem:
    """One parent's share of the objective, in its own coordinates of the embedding."""

    margins: SiblingMargins
    penalty: SparsePenalty
    step_length: float  # the paper's T
    n_rows: int  # in the whole tree

    def zero(self) -> np.ndarray:
        """An A of zeros."""
        return np.zeros((self.margins.n_children - 1, self.margins.design.width))

    def weights(self, A: np.ndarray) -> np.ndarray:
        """The weights (width, n_children) by which A scores the children."""
        return self._simplex.along_steps(A)[1:].T

    def contrast_product(self, alpha: np.ndarray) -> np.ndarray:
        """B = CᵀZ / n, where ``alpha`` (n_rows, n_children) weighs each row's contrast with each sibling."""
        by_child = self.margins.transposed(alpha).T
        return self._simplex.sum_steps(np.pad(by_child, ((1, 0), (0, 0)))) / -self.n_rows

    @cached_property
    def _simplex(self) -> Embedding:
        return Embedding(Taxonomy(map(str, range(self.margins.n_children))), top_length=self.step_length)


class PrimalSolver:
    """A smooth loss: gradient steps on the loss, each followed by the penalty's proximal map."""

    def __init__(self, problem: ParentProblem, loss: SmoothLoss) -> None:
        self.problem = problem
        self.loss = loss
        self.A = problem.zero()

    def solve(self, lam: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """See ``path.Solver``."""
        penalty = self.problem.penalty
        iterates = fista(lambda A: self._loss(A)[1], lambda A, step: penalty.prox(A, step * lam), self.A)
        for n_iter, A in enumerate(islice(iterates, max_iter + 1)):
            self.A = A
            loss, B = self._loss(A)
            penalised = lam * penalty.value(A)
            gap = np.vdot(A, B) + penalised + lam * np.sum(penalty.minimiser(B, lam) ** 2)
            if gap <= tol * (loss + penalised):
                return A, n_iter
        return self.A, max_iter + 1

    def _loss(self, A: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean loss, and its gradient."""
        problem = self.problem
        values, slopes, _ = problem.margins.derivatives(self.loss, problem.weights(A))
        return values.sum() / problem.n_rows, problem.contrast_product(-slopes)


class DualSolver:
    """The hinge loss: each contrast has a weight α from 0 to 1, and A is their B, soft-thresholded."""

    def __init__(self, problem: ParentProblem) -> None:
        self.problem = problem
        self.alpha = np.ones((len(problem.margins.children), problem.margins.n_children))  # as in the linear loss
        self.alpha[problem.margins.truth] = 0

    def solve(self, lam: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """See ``path.Solver``."""
        problem = self.problem
        iterates = fista(partial(self._gradient, lam), lambda alpha, _: np.clip(alpha, 0, 1), self.alpha)
        for n_iter, alpha in enumerate(islice(iterates, max_iter + 1)):
            self.alpha = alpha
            A = self._primal(lam, alpha)
            slacks = -self._gradient(lam, alpha)
            loss = np.maximum(slacks, 0).sum()
            gap = loss - np.vdot(alpha, slacks)
            if gap <= tol * (loss + problem.n_rows * lam * problem.penalty.value(A)):
                return A, n_iter
        return A, max_iter + 1

    def _primal(self, lam: float, alpha: np.ndarray) -> np.ndarray:
        return self.problem.penalty.minimiser(self.problem.contrast_product(alpha), lam)

    def _gradient(self, lam: float, alpha: np.ndarray) -> np.ndarray:
        """The gradient of -n times the dual objective: each margin, less 1."""
        margins = self.problem.margins
        gradient = margins.of(self.problem.weights(self._primal(lam, alpha))) - 1
        gradient[margins.truth] = 0
        return gradient


def fista(
    gradient_at: Callable[[np.ndarray], np.ndarray], prox: Callable[[np.ndarray, float], np.ndarray], start: np.ndarray
) -> Iterator[np.ndarray]:
    """Minimise a smooth convex function plus one that has a proximal map. Yields the start, then every tenth point.

    The step length is found by backtracking, and the momentum restarts whenever it points uphill.
    """
    point = ahead = start
    step = momentum = 1.0
    while True:
        yield point
        for _ in range(STEPS_PER_ITERATION):
            gradient = gradient_at(ahead)
            if not np.isfinite(gradient).all():
                raise InputError("the features are too large to fit: scale them, or leave standardise on")
            step = min(step * STEP_GROWTH, MAX_STEP)
            while True:
                moved = prox(ahead - step * gradient, step)
                move = moved - ahead
                # Gradients keep their precision near the minimum, where a difference of two values does not.
                if step * np.vdot(gradient_at(moved) - gradient, move) <= np.vdot(move, move):
                    break
                step /= 2
            if np.vdot(move, moved - point) < 0:
                momentum = 1.0
            next_momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead = moved + (momentum - 1) / next_momentum * (moved - point)
            point = moved
            momentum = next_momentum
