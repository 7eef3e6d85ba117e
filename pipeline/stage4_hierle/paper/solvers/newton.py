"""A smooth loss with the l2 penalty at one parent, by Newton's method with conjugate gradients."""

import numpy as np

from pipeline.stage4_hierle.paper.losses import SmoothLoss
from pipeline.stage4_hierle.paper.margins import SiblingMargins

MAX_CG_STEPS = 200
MAX_HALVINGS = 50


class NewtonSolver:
    """One parent's problem for a twice differentiable loss."""

    def __init__(self, margins: SiblingMargins, loss: SmoothLoss) -> None:
        self.margins = margins
        self.loss = loss
        self.weights = np.zeros((margins.design.width, margins.n_children))

    def solve(self, C: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """See ``path.Solver``."""
        objective, slopes, curvatures = self._evaluate(self.weights, C)
        for n_iter in range(max_iter + 1):
            gradient = self.weights + C * self.margins.transposed(slopes)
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
        values, slopes, curvatures = self.margins.derivatives(self.loss, weights)
        return np.vdot(weights, weights) / 2 + C * values.sum(), slopes, curvatures

    def _newton_step(self, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Solve Hessian · step = -gradient until the residual has fallen to a twentieth."""
        step = np.zeros_like(gradient)
        residual = -gradient
        direction = -gradient
        size = start = np.vdot(residual, residual)
        for _ in range(MAX_CG_STEPS):
            hessian_product = direction + self.margins.transposed(curvatures * self.margins.of(direction))
            length = size / np.vdot(direction, hessian_product)
            step += length * direction
            residual -= length * hessian_product
            previous_size = size
            size = np.vdot(residual, residual)
            if size <= start / 400:
                break
            direction = residual + size / previous_size * direction
        return step
