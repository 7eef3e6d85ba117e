"""What ``--reject-rate`` does to labelled rows. A row is out of scope if the model can give none of its labels."""

from dataclasses import dataclass

import numpy as np

SUGGESTED_RATE = 0.05


@dataclass(frozen=True)
class Rejection:
    """The rows in scope and out of it, and how many of each are marked ``out_of_scope`` at one rate."""

    rate: float
    n_inside: int
    n_lost: int
    n_outside: int
    n_caught: int

    @classmethod
    def of(cls, scope_scores: np.ndarray, is_inside: np.ndarray, rate: float = SUGGESTED_RATE) -> "Rejection":
        """Count the rows whose scope score is below the rate.

        Examples
        --------
        >>> Rejection.of(np.array([0.01, 0.6, 0.02]), np.array([True, True, False]))
        Rejection(rate=0.05, n_inside=2, n_lost=1, n_outside=1, n_caught=1)
        """
        is_rejected = scope_scores < np.float64(rate)
        return cls(
            rate=rate,
            n_inside=int(is_inside.sum()),
            n_lost=int(is_rejected[is_inside].sum()),
            n_outside=int((~is_inside).sum()),
            n_caught=int(is_rejected[~is_inside].sum()),
        )
