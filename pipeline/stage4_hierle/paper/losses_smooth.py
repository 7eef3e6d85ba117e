"""The exponential and the deviance loss at one parent, by Newton's method with conjugate gradients."""

from collections.abc import Callable

import numpy as np

from pipeline.stage4_hierle.paper.design import Design

# A loss maps margins to its values, its slopes and its curvatures.
Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

MAX_CG_STEPS = 200
MAX_HALVINGS = 50


def exponential(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(-u), capped far above any value that a step could be accepted with."""
    values = np.exp(np.minimum(-margins, 300))
    return values, -values, values


def deviance(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log(1 + exp(-u))."""
    small = np.exp(-np.abs(margins))
    wrong = np.where(margins < 0, 1, small) / (1 + small)
    return np.log1p(small) - np.minimum(margins, 0), -wrong, wrong * (1 - wrong)


class NewtonSolver:
    """One parent's problem for a twice differentiable loss; ``children`` has each row's true child."""

    def __init__(self, design: Design, children: np.ndarray, n_children: int, loss: Loss) -> None:
        self.design = design
        self.loss = loss
        self.truth = (np.arange(len(children)), children)
        self.weights = np.zeros((design.width, n_children))

    def solve(self, C: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """See ``losses.Solver``."""
        objective, slopes, curvatures = self._evaluate(self.weights, C)
        for n_iter in range(max_iter + 1):
            gradient = self.weights + C * self._margins_transposed(slopes)
            # The penalty makes the objective 1-strongly convex, so it is at most ‖gradient‖²/2 above its minimum.
            # Weights near zero meet that bound at once, so the gradient must also be small beside them.
            if np.vdot(gradient, gradient) <= tol * min(2 * objective, np.vdot(self.weights, self.weights) + 1e-20 * C):
                return self.weights, n_iter
            step = self._newton_step(gradient, C * curvatures)
            for _ in range(MAX_HALVINGS):
                trial = self._evaluate(self.weights + step, C)
                if trial[0] <= objective * (1 + 1e-15) + 1e-4 * np.vdot(gradient, step):
                    break
                step /= 2
            else:
                break
            self.weights = self.weights + step
            objective, slopes, curvatures = trial
        return self.weights, max_iter + 1

    def _evaluate(self, weights: np.ndarray, C: float) -> tuple[float, np.ndarray, np.ndarray]:
        values, slopes, curvatures = self.loss(self._margins(weights))
        values[self.truth] = slopes[self.truth] = curvatures[self.truth] = 0  # a child is not its own sibling
        return np.vdot(weights, weights) / 2 + C * values.sum(), slopes, curvatures

    def _margins(self, weights: np.ndarray) -> np.ndarray:
        scores = self.design.times(weights)
        return scores[self.truth][:, None] - scores

    def _margins_transposed(self, by_margin: np.ndarray) -> np.ndarray:
        """The transpose of the linear map ``_margins``."""
        by_score = -by_margin
        by_score[self.truth] = by_margin.sum(axis=1)
        return self.design.sums(by_score)

    def _newton_step(self, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Solve Hessian · step = -gradient until the residual has fallen to a twentieth."""
        step = np.zeros_like(gradient)
        residual = -gradient
        direction = -gradient
        size = start = np.vdot(residual, residual)
        for _ in range(MAX_CG_STEPS):
            hessian_product = direction + self._margins_transposed(curvatures * self._margins(direction))
            length = size / np.vdot(direction, hessian_product)
            step += length * direction
            residual -= length * hessian_product
            previous_size = size
            size = np.vdot(residual, residual)
            if size <= start / 400:
                break
            direction = residual + size / previous_size * direction
        return step
