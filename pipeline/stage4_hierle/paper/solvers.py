"""The losses that have no closed form. A smooth one is minimised as it stands, and the hinge loss by way of its dual.

Accelerated proximal gradient descent (FISTA) serves the sparse penalties. It would serve the paper's own too, but
there Newton's method and dual coordinate descent are several times as fast.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from pipeline.errors import InputError
from pipeline.runtime.jit import Csr, kernel
from pipeline.stage4_hierle.paper.objective import SMOOTH_LOSSES, Parent

STEPS_PER_ITERATION = 10  # of FISTA, or passes of coordinate descent, between two measurements of the duality gap
STEP_GROWTH, MAX_STEP = 1.1, 1e12
MAX_CG_STEPS = 200
STEP_LENGTHS = 0.5 ** np.arange(50)  # that a Newton step tries
_OVERFLOW = "the features are too large to fit: scale them, or leave standardise on"

# A solver's solutions, ever better: each with its duality gap, and the size that the gap must be a small share of.
Iterates = Iterator[tuple[np.ndarray, float, float]]


def regularisation_path(
    parents: Iterable[Parent], shape: tuple[int, int], loss: str, lams: Iterable[float], tol: float, max_iter: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Yield A for each λ, and the most iterations that a parent took. Each solution is a warm start for the next.

    The objective is within the share ``tol`` of its minimum, unless there were more than ``max_iter`` iterations.
    """
    solvers = [HingeSolver(parent) if loss == "hinge" else SmoothSolver(parent, loss) for parent in parents]
    for lam in lams:
        A, most_iterations = np.zeros(shape), 0
        for solver in solvers:
            n_iter = 0
            for solution, gap, size in islice(solver.iterates(lam), max_iter + 1):
                A[solver.parent.penalty.coordinates] = solution
                if not np.isfinite(gap):
                    raise InputError(_OVERFLOW)
                if gap <= tol * size:
                    break
                n_iter += 1
            most_iterations = max(most_iterations, n_iter)
        yield A, most_iterations


class SmoothSolver:
    """One parent's part, for a loss that has two derivatives."""

    def __init__(self, parent: Parent, loss: str) -> None:
        self.parent, self.loss = parent, SMOOTH_LOSSES[loss]
        self.A = np.zeros((parent.simplex.dimension, parent.design.width))
        self.at_A = self._loss(self.A)  # as Newton's method last saw it

    def iterates(self, lam: float) -> Iterates:
        """Go on from the latest solution."""
        return self._proximal(lam) if self.parent.penalty.weight else self._newton(lam)

    def _proximal(self, lam: float) -> Iterates:
        penalty = self.parent.penalty
        for A in fista(lambda A: self._loss(A)[1], lambda A, step: penalty.prox(A, step * lam), self.A):
            self.A = A
            (loss, B, _), penalised = self._loss(A), lam * penalty.value(A)
            yield A, np.vdot(A, B) + penalised + lam * np.sum(penalty.minimiser(B, lam) ** 2), loss + penalised

    def _newton(self, lam: float) -> Iterates:
        while True:
            A, (loss, B, curvatures) = self.A, self.at_A
            gradient, penalised = B + 2 * lam * A, lam * np.vdot(A, A)
            # Weights near zero are at once near the minimum, so the gap must be small beside their penalty alone.
            yield A, np.vdot(gradient, gradient) / (4 * lam), penalised + 1e-20
            hessian = LinearOperator((A.size, A.size), partial(self._hessian_times, lam, curvatures), dtype=float)
            step = cg(hessian, -gradient.ravel(), rtol=0.05, maxiter=MAX_CG_STEPS)[0].reshape(A.shape)
            objective = (loss + penalised) * (1 + 1e-15)  # with room for rounding
            for length in STEP_LENGTHS:
                self.A = A + length * step
                self.at_A = self._loss(self.A)
                if self.at_A[0] + lam * np.vdot(self.A, self.A) <= objective + 1e-4 * length * np.vdot(gradient, step):
                    break

    def _hessian_times(self, lam: float, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        margins = self.parent.margins(direction.reshape(self.A.shape))
        return 2 * lam * direction - self.parent.contrast_product(curvatures * margins).ravel()

    def _loss(self, A: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the mean loss, its gradient, and its curvature at each margin."""
        parent = self.parent
        values, slopes, curvatures = self.loss(parent.margins(A))
        values[parent.truth] = slopes[parent.truth] = 0
        return values.sum() / parent.n_rows, parent.contrast_product(-slopes), curvatures


class HingeSolver:
    """One parent's part, for max(0, 1 - u). Each contrast has a weight α from 0 to 1, and A follows from their B."""

    def __init__(self, parent: Parent) -> None:
        self.parent, self.lam, self.random = parent, 1.0, np.random.default_rng(0)
        self.alpha = np.ones((len(parent.children), parent.simplex.dimension + 1))  # as in the linear loss
        self.alpha[parent.truth] = 0

    def iterates(self, lam: float) -> Iterates:
        """Go on from the latest solution."""
        parent = self.parent
        growth, self.lam = lam / self.lam, lam
        if parent.penalty.weight:
            alphas = fista(lambda alpha: -self._primal(alpha)[1], lambda alpha, _: alpha.clip(0, 1), self.alpha)
            solutions = ((alpha, *self._primal(alpha)) for alpha in alphas)
        else:  # a weight at its bound most likely stays there, and any other keeps its part in A
            solutions = self._descent(np.where(self.alpha < 1, self.alpha * growth, 1).clip(max=1))
        for alpha, A, slacks in solutions:
            self.alpha, loss = alpha, np.maximum(slacks, 0).sum()
            yield A, loss - np.vdot(alpha, slacks), loss + parent.n_rows * lam * parent.penalty.value(A)

    def _primal(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A, and the slacks: 1 less each margin. They are the gradient of n times the dual objective."""
        parent = self.parent
        A = parent.penalty.minimiser(parent.contrast_product(alpha), self.lam)
        slacks = 1 - parent.margins(A)
        slacks[parent.truth] = 0
        return A, slacks

    def _descent(self, alpha: np.ndarray) -> Generator[tuple[np.ndarray, np.ndarray, np.ndarray], None, None]:
        """Under the paper's penalty this is a Weston-Watkins SVM. Take passes over the rows that add to the gap."""
        parent, design = self.parent, self.parent.design
        C = parent.simplex.spread[0] / (2 * parent.n_rows * self.lam)
        while True:
            A, slacks = self._primal(alpha)
            yield alpha, A, slacks
            active = np.flatnonzero(np.any(alpha * slacks < np.maximum(slacks, 0), axis=1))
            order = self.random.permuted(np.tile(active, (STEPS_PER_ITERATION, 1)), axis=1).ravel()
            _descend(*self._rows, design.width, parent.children, order, slacks, C, alpha)

    @cached_property
    def _rows(self) -> tuple[Csr, np.ndarray, np.ndarray]:
        """The rows' x, lifts and ‖z‖². Two rows z = [1, x - offset] have the inner product x·x' + lift + lift'."""
        X, offset = csr_array(self.parent.design.rows), self.parent.design.offset
        lifts = (1 + offset @ offset) / 2 - X @ offset
        squares = np.maximum(X.power(2).sum(axis=1) + 2 * lifts, 1)
        return (X.indptr.astype(np.uint64), X.indices.astype(np.uint32), X.data), lifts, squares


@kernel
def _descend(
    X: Csr,
    lifts: np.ndarray,
    squares: np.ndarray,
    width: int,
    children: np.ndarray,
    order: np.ndarray,
    slacks: np.ndarray,
    C: float,
    alpha: np.ndarray,
) -> None:
    """Move each α of each row to its optimum in turn. The scores are what has been gained since the ``slacks``.

    A row adds to each child's weights a multiple of its z: C·Σα for the true child, and -C·α for a sibling. So that x
    stays sparse, the sum of those multiples is kept apart, in ``totals``, and times the rows' lifts in ``lifted``.
    """
    (indptr, features, values), n_children = X, alpha.shape[1]
    weights, totals, lifted = np.zeros((width, n_children)), np.zeros(n_children), np.zeros(n_children)
    scores, changes = np.empty(n_children), np.empty(n_children)
    for row in order:
        truth, curvature, total, has_moved = children[row], C * squares[row], 0.0, False
        for child in range(n_children):
            scores[child] = totals[child] * lifts[row] + lifted[child]
        for entry in range(indptr[row], indptr[row + 1]):
            feature, value = features[entry], values[entry]
            for child in range(n_children):
                scores[child] += value * weights[feature, child]
        for child in range(n_children):
            slack = slacks[row, child] + scores[child] - scores[truth]
            step, old, changes[child] = (slack / curvature - total) / 2, alpha[row, child], 0
            if child != truth and (old < 1 if step > 0 else old > 0):  # most stay at a bound
                alpha[row, child] = min(max(old + step, 0), 1)
                changes[child] = old - alpha[row, child]
                total, has_moved = total - changes[child], True
        if not has_moved:
            continue
        changes[truth] = total
        for child in range(n_children):
            totals[child] += C * changes[child]
            lifted[child] += C * changes[child] * lifts[row]
        for entry in range(indptr[row], indptr[row + 1]):
            feature, value = features[entry], C * values[entry]
            for child in range(n_children):
                weights[feature, child] += value * changes[child]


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
                raise InputError(_OVERFLOW)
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
