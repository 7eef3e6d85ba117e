"""Each answer's confidences beside what is right about it."""

from dataclasses import dataclass

import numpy as np

from pipeline.evaluation.outcomes import Outcomes, contains
from pipeline.evaluation.scored import ScoredRows
from pipeline.labels.taxonomy import leaf_steps

NEVER = -1.0  # a confidence below every threshold


@dataclass(frozen=True)
class Confidences:
    """One entry for each of the m answers to n rows. A back-off is right if a label lies at or below it."""

    n_rows: int
    rows: np.ndarray
    right: np.ndarray
    whole: np.ndarray  # the confidence in the whole path, or in as much of it as a partial label can judge
    in_full: np.ndarray  # the greatest --min-confidence at which the answer does not back off
    top_level: np.ndarray  # the greatest at which some of it is given
    doubt: np.ndarray  # the greatest at which it is given and wrong; NEVER for a right answer

    @classmethod
    def of(cls, outcomes: Outcomes, scored: ScoredRows) -> "Confidences":
        """Take the confidences of ``scored``, whose answers are those of ``outcomes``."""
        tree, answers = outcomes.tree, scored.answers
        each = np.arange(len(answers.items))
        levels = np.pad(scored.level_confidence, ((0, 0), (0, 1)), constant_values=NEVER)
        lengths = np.array([len(path) for path in answers.paths], np.int64)[answers.items]
        in_full = np.minimum(levels[each, lengths - 1], scored.confidence)

        n_judged = np.minimum(lengths, np.array([len(path) for path in tree.leaf_paths])[outcomes.leaves])
        whole = np.where(n_judged < lengths, levels[each, n_judged - 1], scored.confidence)

        steps = leaf_steps(tree)[outcomes.leaves].clip(min=0)  # the padding becomes the root, which is never true
        n_true_steps = sum(contains(outcomes.true_nodes, outcomes.rows, nodes).astype(int) for nodes in steps.T)
        # A wrong answer either leaves the label's path at some step, or follows it and ends too early.
        doubt = np.where(n_true_steps < lengths, levels[each, np.minimum(n_true_steps, lengths)], in_full)
        return cls(
            n_rows=len(outcomes),
            rows=outcomes.rows,
            right=outcomes.answer_right,
            whole=whole,
            in_full=in_full,
            top_level=levels[:, 0],
            doubt=np.where(outcomes.answer_right, np.float32(NEVER), doubt),
        )
