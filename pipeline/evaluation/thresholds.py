"""What each ``--min-confidence`` does to labelled rows, and how well confidence is calibrated."""

from typing import NamedTuple

import numpy as np

from pipeline.evaluation.intervals import Estimate, proportion
from pipeline.evaluation.outcomes import Outcomes, contains
from pipeline.evaluation.scored import ScoredRows
from pipeline.tree.taxonomy import leaf_steps

TARGET_PRECISION = 0.95  # the one that the verdict speaks of
TARGETS = (0.8, 0.9, 0.95, 0.99)
THRESHOLDS = [step / 1000 for step in (*range(0, 990, 10), *range(990, 1000))]
MIN_ANSWERS = 20  # fewer answers in full than this say nothing about precision
NEVER = -1.0  # a confidence below every threshold


class Cut(NamedTuple):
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


class Bin(NamedTuple):
    """The answers whose confidence falls in one tenth of the scale."""

    n_answers: int
    confidence: float
    accuracy: Estimate


class Confidences:
    """The confidences of the m answers in ``scored``, beside their ``outcomes``, for every threshold at once."""

    def __init__(self, outcomes: Outcomes, scored: ScoredRows) -> None:
        self.outcomes, tree, right = outcomes, outcomes.tree, outcomes.answer_right
        each, depths = np.arange(len(right)), np.array([len(path) for path in tree.leaf_paths])
        lengths = depths[outcomes.given]
        # The greatest --min-confidence at which an answer does not back off.
        self._in_full = np.minimum(scored.level_confidence[each, lengths - 1], scored.confidence)
        # To stop at the last step is one more step, and it may be the wrong one.
        levels = np.pad(scored.level_confidence, ((0, 0), (0, 1)))
        levels[each, lengths] = self._in_full
        # The confidence in the whole path, or in as much of it as a partial label can judge.
        n_judged = np.minimum(lengths, depths[outcomes.leaves])
        self.whole = np.where(n_judged < lengths, levels[each, n_judged - 1], scored.confidence)

        answer, step = np.nonzero(np.arange(depths.max()) < lengths[:, None])
        rows, nodes = outcomes.rows[answer], leaf_steps(tree)[outcomes.given[answer], step]
        step_right = right[answer] | contains(outcomes.true_nodes, rows, nodes)
        # The greatest threshold at which an answer is given and wrong.
        n_right_steps = np.bincount(answer[step_right], minlength=len(each))
        self.doubt = np.where(right, np.float32(NEVER), levels[each, n_right_steps])

        # A row backs off to a category at the thresholds in (above, up_to], and once, however many answers lie in it.
        _, first, categories = np.unique(rows * tree.n_nodes + nodes, return_index=True, return_inverse=True)
        up_to, above = levels[answer, step][first], levels[answer, step + 1][first]
        np.maximum.at(above, categories, levels[answer, step + 1])
        self._back_offs = np.minimum(above, up_to), up_to, step_right[first]

    def cuts(self) -> list[Cut]:
        """Return the effect of each threshold that leaves enough answers in full to judge by, lowest first."""
        lowest_of_row = np.full(len(self.outcomes), np.inf)
        np.minimum.at(lowest_of_row, self.outcomes.rows, self._in_full)
        n_full, n_full_right = _passing(self._in_full), _passing(self._in_full[self.outcomes.answer_right])
        above, up_to, right = self._back_offs
        n_given = n_full + _passing(up_to) - _passing(above)
        n_given_right = n_full_right + _passing(up_to[right]) - _passing(above[right])
        columns = n_full, n_full_right, n_given, n_given_right, _passing(lowest_of_row[np.isfinite(lowest_of_row)])
        every = map(Cut, THRESHOLDS, *(column.tolist() for column in columns))
        return [cut for cut in every if cut.n_full >= MIN_ANSWERS]


def _passing(confidence: np.ndarray) -> np.ndarray:
    """Count the confidences at or above each threshold."""
    return len(confidence) - np.searchsorted(np.sort(confidence).astype(np.float64), THRESHOLDS)


def advice(candidates: list[Cut]) -> dict[float, Cut | None]:
    """Return the lowest threshold that reaches each target precision, or None where none does."""
    return {target: next((cut for cut in candidates if cut.precision >= target), None) for target in TARGETS}


def reliability(confidence: np.ndarray, right: np.ndarray) -> list[Bin]:
    """Group the answers by confidence into ten bins of equal width, and leave out the empty ones."""
    confidence = confidence.astype(np.float64)
    places = np.minimum((confidence * 10).astype(np.int64), 9)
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
