"""What each ``--min-confidence`` and ``--reject-rate`` does to labelled rows, and how well confidence is calibrated."""

from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.intervals import Estimate, proportion
from pipeline.evaluation.outcomes import Outcomes, contains
from pipeline.evaluation.scored import ScoredRows
from pipeline.tree.taxonomy import leaf_steps

TARGETS = (0.8, 0.9, 0.95, 0.99)
THRESHOLDS = [step / 1000 for step in (*range(0, 990, 10), *range(990, 1000))]
MIN_ANSWERS = 20  # fewer answers in full than this say nothing about precision
NEVER = -1.0  # a confidence below every threshold
SUGGESTED_REJECT_RATE = 0.05


@dataclass(frozen=True)
class BackOffs:
    """The categories that a row can back off to. Each is given at the thresholds in (``above``, ``up_to``]."""

    above: np.ndarray  # the greatest threshold at which the row is given something more exact
    up_to: np.ndarray  # the category's confidence
    right: np.ndarray  # whether a label lies at or below it

    @classmethod
    def of_steps(cls, keys: np.ndarray, above: np.ndarray, up_to: np.ndarray, right: np.ndarray) -> "BackOffs":
        """Take the steps of the answers. Those with one key are one category of one row, and are given only once."""
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        greatest = above[first]
        np.maximum.at(greatest, groups, above)
        return cls(np.minimum(greatest, up_to[first]), up_to[first], right[first])


@dataclass(frozen=True)
class Confidences:
    """The confidences of the m answers to n rows, beside what is right, in a form that serves every threshold."""

    n_rows: int
    rows: np.ndarray
    right: np.ndarray
    whole: np.ndarray  # the confidence in the whole path, or in as much of it as a partial label can judge
    in_full: np.ndarray  # the greatest --min-confidence at which the answer does not back off
    doubt: np.ndarray  # the greatest at which it is given and wrong; NEVER for a right answer
    back_offs: BackOffs

    @classmethod
    def of(cls, outcomes: Outcomes, scored: ScoredRows) -> "Confidences":
        """Take the confidences of ``scored``, whose answers are those of ``outcomes``."""
        tree, answers, right = outcomes.tree, scored.answers, outcomes.answer_right
        each = np.arange(len(answers.items))
        lengths = np.array([len(path) for path in answers.paths], np.int64)[answers.items]
        in_full = np.minimum(scored.level_confidence[each, lengths - 1], scored.confidence)
        # To stop at the last step is one more step, and it may be the wrong one.
        levels = np.pad(scored.level_confidence, ((0, 0), (0, 1)))
        levels[each, lengths] = in_full

        n_judged = np.minimum(lengths, np.array([len(path) for path in tree.leaf_paths])[outcomes.leaves])
        whole = np.where(n_judged < lengths, levels[each, n_judged - 1], scored.confidence)

        nodes = leaf_steps(tree)[tree.encode(answers.paths)[answers.items]]
        answer, step = np.nonzero(np.arange(nodes.shape[1]) < lengths[:, None])
        step_rows, step_nodes = outcomes.rows[answer], nodes[answer, step]
        step_right = right[answer] | contains(outcomes.true_nodes, step_rows, step_nodes)
        n_right_steps = np.bincount(answer[step_right], minlength=len(each))
        keys = step_rows * tree.n_nodes + step_nodes
        return cls(
            n_rows=len(outcomes),
            rows=outcomes.rows,
            right=right,
            whole=whole,
            in_full=in_full,
            doubt=np.where(right, np.float32(NEVER), levels[each, n_right_steps]),
            back_offs=BackOffs.of_steps(keys, levels[answer, step + 1], levels[answer, step], step_right),
        )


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


@dataclass(frozen=True)
class Rejection:
    """The rows in scope and out of it, and how many of each are marked ``out_of_scope`` at one rate."""

    rate: float
    n_inside: int
    n_lost: int
    n_outside: int
    n_caught: int

    @classmethod
    def of(cls, scope_scores: np.ndarray, is_inside: np.ndarray, rate: float = SUGGESTED_REJECT_RATE) -> "Rejection":
        """Count the rows whose scope score is below the rate.

        Examples
        --------
        >>> Rejection.of(np.array([0.01, 0.6, 0.02]), np.array([True, True, False]))
        Rejection(rate=0.05, n_inside=2, n_lost=1, n_outside=1, n_caught=1)
        """
        is_rejected = scope_scores < np.float64(rate)
        masks = is_inside, is_inside & is_rejected, ~is_inside, ~is_inside & is_rejected
        return cls(rate, *(int(mask.sum()) for mask in masks))
