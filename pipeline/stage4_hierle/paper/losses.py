"""The paper's smooth losses, as functions of the margins u. Its hinge loss, max(0, 1 - u), is solved in the dual."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Derivatives(NamedTuple):
    """A loss and its first two derivatives, at each margin."""

    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray


SmoothLoss = Callable[[np.ndarray], Derivatives]


def exponential(margins: np.ndarray) -> Derivatives:
    """exp(-u), capped far above any value that a step could be accepted with."""
    values = np.exp(np.minimum(-margins, 300))
    return Derivatives(values, -values, values)


def deviance(margins: np.ndarray) -> Derivatives:
    """log(1 + exp(-u))."""
    small = np.exp(-np.abs(margins))
    wrong = np.where(margins < 0, 1, small) / (1 + small)
    return Derivatives(np.log1p(small) - np.minimum(margins, 0), -wrong, wrong * (1 - wrong))


SMOOTH_LOSSES: dict[str, SmoothLoss] = {"exponential": exponential, "deviance": deviance}
CLOSED_FORM_LOSSES = ("linear", "weighted")
