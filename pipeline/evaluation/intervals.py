"""95% intervals, which allow for the number of test rows."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

Z = 1.959964


@dataclass(frozen=True)
class Estimate:
    """A measured share and its 95% interval."""

    value: float
    low: float
    high: float


def proportion(hits: int, n: int) -> Estimate:
    """Return Wilson's interval, which stays sound near 0 and 1 and on few rows.

    Examples
    --------
    >>> round(proportion(90, 100).low, 3)
    0.826
    """
    if n == 0:
        return Estimate(0.0, 0.0, 1.0)
    centre = (hits + Z**2 / 2) / (n + Z**2)
    half = Z * sqrt(hits * (n - hits) / n + Z**2 / 4) / (n + Z**2)
    return Estimate(hits / n, max(centre - half, 0.0), min(centre + half, 1.0))


def f_measure(n_shared: np.ndarray, n_true: np.ndarray, n_predicted: np.ndarray) -> Estimate:
    """Return F from each row's counts. It is a ratio of two sums over the rows, so the delta method gives its error."""
    totals = n_true + n_predicted
    value = float(2 * n_shared.sum() / totals.sum())
    half = float(Z * np.linalg.norm(2 * n_shared - value * totals) / totals.sum())
    return Estimate(value, max(value - half, 0.0), min(value + half, 1.0))
