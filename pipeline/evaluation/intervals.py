"""95% intervals, which allow for the number of test rows."""

from dataclasses import dataclass
from math import erfc, sqrt

import numpy as np
from scipy.sparse import csr_array

Z = 1.959964


@dataclass(frozen=True)
class Estimate:
    """A measured value and its 95% interval."""

    value: float
    low: float
    high: float


def proportion(hits: int, n: int) -> Estimate:
    """Return Wilson's interval, which stays sound near 0 and 1 and on few rows."""
    if n == 0:
        return Estimate(0.0, 0.0, 1.0)
    centre = (hits + Z**2 / 2) / (n + Z**2)
    half = Z * sqrt(hits * (n - hits) / n + Z**2 / 4) / (n + Z**2)
    return Estimate(hits / n, max(centre - half, 0.0), min(centre + half, 1.0))


def f_measure(true: csr_array, predicted: csr_array) -> Estimate:
    """Return F of two 0/1 matrices. It is a ratio of two sums over their rows, so the delta method gives its error."""
    n_shared, totals = (true * predicted).sum(axis=1), (true + predicted).sum(axis=1)
    value = float(2 * n_shared.sum() / totals.sum())
    half = float(Z * np.linalg.norm(2 * n_shared - value * totals) / totals.sum())
    return Estimate(value, max(value - half, 0.0), min(value + half, 1.0))


def paired_difference(n_gained: int, n_lost: int, n: int) -> Estimate:
    """Return the change in accuracy between two models scored on the same n rows, with Tango's score interval.

    The interval leaves out 0 exactly when ``paired_p_value`` is under 0.05 (Tango 1998, Statistics in Medicine 17).

    Examples
    --------
    >>> change = paired_difference(n_gained=10, n_lost=30, n=1000)
    >>> change.value, round(change.high, 3)
    (-0.02, -0.008)
    """

    def is_plausible(change: float) -> bool:
        # The likeliest share of lost rows, given this change, is the larger root of a quadratic.
        a = 2 * n
        b = (2 * n - n_gained + n_lost) * change - n_gained - n_lost
        c = -n_lost * change * (1 - change)
        lost = (sqrt(max(b * b - 4 * a * c, 0)) - b) / (2 * a)
        variance = n * (2 * lost + change * (1 - change))
        return (n_gained - n_lost - n * change) ** 2 <= Z**2 * variance

    def bisect(inside: float, outside: float) -> float:
        for _ in range(50):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_plausible(middle) else (inside, middle)
        return inside

    value = (n_gained - n_lost) / n
    return Estimate(value, bisect(value, -1), bisect(value, 1))


def paired_p_value(n_gained: int, n_lost: int) -> float:
    """Return the two-sided p-value of McNemar's test that two models are equally accurate."""
    n_differing = n_gained + n_lost
    return erfc(abs(n_gained - n_lost) / sqrt(2 * n_differing)) if n_differing else 1.0
