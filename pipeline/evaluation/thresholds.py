"""How far the scores and the confidences can be trusted, and which ``--min-confidence`` follows from that."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from pipeline.evaluation.outcomes import Outcomes

Z = 1.959964  # for intervals of 95%
TARGETS = (0.8, 0.9, 0.95, 0.99)
THRESHOLDS = [step / 1000 for step in (*range(0, 990, 10), *range(990, 1000))]
MIN_ANSWERS = 20  # fewer answers in full than this say nothing about precision


@dataclass(frozen=True)
class Estimate:
    """A measured share and its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Cut:
    """What one ``--min-confidence`` does to the scored rows."""

    threshold: float
    n_full: int
    n_full_right: int
    n_given: int  # in full or backed off
    n_given_right: int

    @property
    def precision(self) -> float:
        """The lower of two shares that are right: of the answers in full, and of all the answers given."""
        return min(self.n_full_right / self.n_full, self.n_given_right / self.n_given)


@dataclass(frozen=True)
class Bin:
    """The answers whose confidence falls in one tenth of the scale."""

    n_rows: int
    confidence: float
    accuracy: Estimate


def proportion(hits: int, n: int) -> Estimate:
    """Wilson's interval, which stays sound near 0 and 1 and on few rows."""
    if n == 0:
        return Estimate(0.0, 0.0, 1.0)
    centre = (hits + Z**2 / 2) / (n + Z**2)
    half = Z * sqrt(hits * (n - hits) / n + Z**2 / 4) / (n + Z**2)
    return Estimate(hits / n, max(centre - half, 0.0), min(centre + half, 1.0))


def hierarchical_f(outcomes: Outcomes) -> Estimate:
    """hF is a ratio of two sums over the rows, so its error follows from the delta method."""
    shared, total = 2 * outcomes.matched, outcomes.depth[outcomes.truth] + outcomes.depth[outcomes.answer]
    value = shared.sum() / total.sum()
    half = Z * np.linalg.norm(shared - value * total) / total.sum()
    return Estimate(value, max(value - half, 0.0), min(value + half, 1.0))


def cuts(outcomes: Outcomes) -> list[Cut]:
    """Return the effect of each threshold that leaves enough answers in full to judge by, lowest first."""

    def passing(confidence: np.ndarray) -> np.ndarray:
        return len(confidence) - np.searchsorted(np.sort(confidence).astype(np.float64), THRESHOLDS)

    in_full, given = outcomes.in_full, passing(outcomes.level_confidence[:, 0])
    counts = np.column_stack(
        [passing(in_full), passing(in_full[outcomes.right]), given, given - passing(outcomes.doubt)]
    )
    every = (Cut(threshold, *row) for threshold, row in zip(THRESHOLDS, counts.tolist(), strict=True))
    return [cut for cut in every if cut.n_full >= MIN_ANSWERS]


def advice(candidates: list[Cut]) -> dict[float, Cut | None]:
    """Return the lowest threshold that reaches each target precision, or None where none does."""
    return {target: next((cut for cut in candidates if cut.precision >= target), None) for target in TARGETS}


def reliability(outcomes: Outcomes, n_bins: int = 10) -> list[Bin]:
    """Group the answers by confidence into bins of equal width, and leave out the empty ones."""
    answered = outcomes.answer > 0
    confidence, right = outcomes.confidence[answered].astype(np.float64), outcomes.right[answered]
    place = np.minimum((confidence * n_bins).astype(np.int64), n_bins - 1)
    members = (place == number for number in range(n_bins))
    return [
        Bin(int(rows.sum()), confidence[rows].mean(), proportion(right[rows].sum(), rows.sum()))
        for rows in members
        if rows.any()
    ]


def calibration_error(bins: list[Bin]) -> float:
    """The expected calibration error: the mean gap between an answer's bin's confidence and its accuracy."""
    gaps = sum(each.n_rows * abs(each.confidence - each.accuracy.value) for each in bins)
    return gaps / max(sum(each.n_rows for each in bins), 1)
