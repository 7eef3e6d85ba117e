"""The one evaluator, behind ``metrics.json``, the summary, the report and the accuracy gate."""

from functools import cached_property
from typing import Any

import numpy as np

from pipeline.evaluation import thresholds
from pipeline.evaluation.intervals import proportion
from pipeline.evaluation.metrics import level_counts, measures, micro_f1, ranking_measures
from pipeline.evaluation.outcomes import Outcomes, PathLists, column_counts, extended, row_counts
from pipeline.evaluation.scored import ScoredRows
from pipeline.evaluation.thresholds import Confidences, Rejection, calibration_error, reliability
from pipeline.evaluation.verdict import TARGET_PRECISION, Verdict, naming
from pipeline.model.chain import Model
from pipeline.tree.taxonomy import LabelPath, joined


class Evaluation:
    """How well a model answered some labelled rows. Each figure is computed when it is first asked for."""

    def __init__(self, model: Model, scored: ScoredRows) -> None:
        self.model = model
        self.scored = scored
        self.partial = model.settings.inner_labels == "partial"
        self.multi_label = model.settings.multi_label or bool((scored.labels.counts > 1).any())
        self._tree = extended(model.taxonomy, [*model.empty_paths, *scored.labels.paths])
        self.outcomes = self._outcomes_of(scored.answers)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The scores and sizes of ``metrics.json``."""
        scored = self.scored
        metrics = measures(self.outcomes)
        whole, right = self.confidences.whole, self.confidences.right
        metrics["calibration_error"] = calibration_error(reliability(whole, right))
        if self.multi_label:
            best = scored.answers.ranks == 0
            metrics["best_path_calibration_error"] = calibration_error(reliability(whole[best], right[best]))
            metrics["micro_f1"] = micro_f1(self.outcomes)
        if scored.ranking is not None:
            metrics |= ranking_measures(self._outcomes_of(scored.ranking), scored.ranking.ranks)
        metrics["n_train"] = self.model.info["n_train"]
        metrics["n_test"] = len(scored)
        metrics["unseen_labels"] = list(map(joined, self.unseen_labels))
        if scored.centroids is not None:
            metrics["closed_form"] = measures(self._outcomes_of(scored.centroids))
        return metrics

    @cached_property
    def verdict(self) -> Verdict:
        """The few figures that a person decides from."""
        model, n_rows = self.model, len(self.scored)
        if model.info["n_train"]:
            commonest = np.full((n_rows, 1), np.argmax(model.leaf_sizes))
            baseline = float(self._outcomes_of(PathLists.of_leaves(model.taxonomy.leaf_paths, commonest)).right.mean())
        else:
            baseline = 1 / model.taxonomy.n_leaves
        is_cold = np.ones(self._tree.n_leaves, np.int32)
        is_cold[self._tree.encode(model.taxonomy.leaf_paths)[model.leaf_sizes > 0]] = 0
        return Verdict(
            model=model,
            n_rows=n_rows,
            accuracy=proportion(int(self.outcomes.right.sum()), n_rows),
            micro_f1=self.metrics.get("micro_f1"),
            baseline=baseline,
            cut=thresholds.advice(self.cuts)[TARGET_PRECISION],
            n_cold_rows=int(np.count_nonzero(self.outcomes.labels @ is_cold)),
        )

    @cached_property
    def unseen_labels(self) -> list[LabelPath]:
        """The labels for which the model has no right answer."""
        return [label for label in self._other_labels if label not in self._partial_labels]

    @cached_property
    def n_unseen_by_row(self) -> np.ndarray:
        """How many of each row's labels are among ``unseen_labels``."""
        return row_counts(self.outcomes.labels[:, self._tree.encode(self.unseen_labels)])

    @property
    def rejection(self) -> Rejection | None:
        """What the suggested ``--reject-rate`` does. A row is out of scope if the model knows none of its labels."""
        if self.scored.scope_scores is None:
            return None
        return Rejection.of(self.scored.scope_scores, self.n_unseen_by_row < row_counts(self.outcomes.labels))

    @property
    def notes(self) -> list[str]:
        """What a reader of the scores should know."""
        return [
            *filter(None, [self.verdict.cold_start_caveat]),
            *naming("Unseen in training, so counted as missed", self.unseen_labels),
            *naming("Inner labels, for which any answer below them counts as right", sorted(self._partial_labels)),
        ]

    @property
    def level_rows(self) -> list[int]:
        """For each level, the number of rows whose label reaches it. Its accuracy is a share of those."""
        return [reaching for _, reaching in level_counts(self.outcomes)]

    @cached_property
    def confidences(self) -> Confidences:
        """Each answer's confidences."""
        return Confidences.of(self.outcomes, self.scored)

    @cached_property
    def cuts(self) -> list[thresholds.Cut]:
        """The effect of each ``--min-confidence``, lowest first."""
        return thresholds.cuts(self.confidences)

    @cached_property
    def _other_labels(self) -> list[LabelPath]:
        """The labels that are not among the model's answers."""
        return sorted(set(self.scored.labels.paths).difference(self.model.taxonomy.leaf_paths))

    @cached_property
    def _partial_labels(self) -> set[LabelPath]:
        """Those of them that an answer can satisfy by lying below them."""
        if not self.partial:
            return set()
        above_answers = column_counts(self.outcomes.ancestors[self._tree.encode(self.model.taxonomy.leaf_paths)])
        return {label for label in self._other_labels if above_answers[self._tree.node_numbers[label]]}

    def _outcomes_of(self, answers: PathLists) -> Outcomes:
        return Outcomes.of(self.scored.labels, answers, self._tree, self.partial)
