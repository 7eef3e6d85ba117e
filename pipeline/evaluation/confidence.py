"""Each answer's confidences beside what is right about it, in a form that serves every threshold at once."""

from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.outcomes import Outcomes, contains
from pipeline.evaluation.scored import ScoredRows
from pipeline.tree.taxonomy import leaf_steps

NEVER = -1.0  # a confidence below every threshold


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
    """One entry for each of the m answers to n rows."""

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
