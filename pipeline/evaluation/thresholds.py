"""The precision that each ``--min-confidence`` gives, the one to advise, and how well confidence is calibrated."""

from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.confidence import Confidences
from pipeline.evaluation.intervals import Estimate, proportion

TARGETS = (0.8, 0.9, 0.95, 0.99)
THRESHOLDS = [step / 1000 for step in (*range(0, 990, 10), *range(990, 1000))]
MIN_ANSWERS = 20  # fewer answers in full than this say nothing about precision


@dataclass(frozen=True)
class Cut:
    """What one ``--min-confidence`` does to the answers."""

    threshold: float
    n_full: int
    n_full_right: int
    n_given: int  # in full or backed off
    n_given_right: int
    n_full_rows: int  # the rows whose answers are all given in full

    @property
    def precision(self) -> float:
        """The lower of two shares that are right: of the answers in full, and of all the answers given."""
        return min(self.n_full_right / self.n_full, self.n_given_right / self.n_given)


@dataclass(frozen=True)
class Bin:
    """The answers whose confidence falls in one tenth of the scale."""

    n_answers: int
    confidence: float
    accuracy: Estimate


def cuts(confidences: Confidences) -> list[Cut]:
    """Return the effect of each threshold that leaves enough answers in full to judge by, lowest first."""
    in_full = confidences.in_full
    lowest_of_row = np.full(confidences.n_rows, np.inf)
    np.minimum.at(lowest_of_row, confidences.rows, in_full)
    n_full = _passing(in_full)
    n_full_right = _passing(in_full[confidences.right])
    back = confidences.back_offs
    columns = [
        n_full,
        n_full_right,
        n_full + _passing(back.up_to) - _passing(back.above),
        n_full_right + _passing(back.up_to[back.right]) - _passing(back.above[back.right]),
        _passing(lowest_of_row[np.isfinite(lowest_of_row)]),
    ]
    counts = np.column_stack(columns).tolist()
    every = (Cut(threshold, *row) for threshold, row in zip(THRESHOLDS, counts, strict=True))
    return [cut for cut in every if cut.n_full >= MIN_ANSWERS]


def _passing(confidence: np.ndarray) -> np.ndarray:
    """Count the confidences at or above each threshold."""
    return len(confidence) - np.searchsorted(np.sort(confidence).astype(np.float64), THRESHOLDS)


def advice(candidates: list[Cut]) -> dict[float, Cut | None]:
    """Return the lowest threshold that reaches each target precision, or None where none does."""
    return {target: next((cut for cut in candidates if cut.precision >= target), None) for target in TARGETS}


def reliability(confidence: np.ndarray, right: np.ndarray, n_bins: int = 10) -> list[Bin]:
    """Group the answers by confidence into bins of equal width, and leave out the empty ones."""
    confidence = confidence.astype(np.float64)
    places = np.minimum((confidence * n_bins).astype(np.int64), n_bins - 1)
    bins = []
    for place in np.unique(places):
        members = places == place
        n = int(members.sum())
        bins.append(Bin(n, float(confidence[members].mean()), proportion(int(right[members].sum()), n)))
    return bins


def calibration_error(bins: list[Bin]) -> float:
    """Return the expected calibration error: the mean gap between a bin's confidence and its accuracy."""
    gaps = sum(each.n_answers * abs(each.confidence - each.accuracy.value) for each in bins)
    return gaps / max(sum(each.n_answers for each in bins), 1)
