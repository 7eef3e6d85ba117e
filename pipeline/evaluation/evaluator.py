"""The one evaluator, behind ``metrics.json``, the summary, the report and the accuracy gate."""

from functools import cached_property
from typing import Any

from pipeline.evaluation import thresholds
from pipeline.evaluation.confidence import Confidences
from pipeline.evaluation.metrics import level_counts, measures
from pipeline.evaluation.notes import naming
from pipeline.evaluation.outcomes import Outcomes, extended
from pipeline.evaluation.scored import ScoredRows
from pipeline.labels.taxonomy import LabelPath, joined
from pipeline.model.chain import Model


class Evaluation:
    """How well a model answered some labelled rows. Each figure is computed when it is first asked for.

    Parameters
    ----------
    model : Model
    scored : ScoredRows
        The model's answers, from ``score_parts`` or ``score_batch``.

    Raises
    ------
    InputError
        If there are no rows.
    """

    def __init__(self, model: Model, scored: ScoredRows) -> None:
        self.model = model
        self.scored = scored
        self._tree = extended(model.taxonomy, [*model.empty_paths, *scored.labels.paths])
        self.outcomes = Outcomes.of(scored.labels, scored.answers, self._tree)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The scores and sizes of ``metrics.json``."""
        metrics = measures(self.outcomes)
        metrics["n_train"] = self.model.info["n_train"]
        metrics["n_test"] = len(self.scored)
        metrics["unseen_labels"] = list(map(joined, self.unseen_labels))
        if self.scored.centroids is not None:
            metrics["closed_form"] = measures(Outcomes.of(self.scored.labels, self.scored.centroids, self._tree))
        return metrics

    @cached_property
    def unseen_labels(self) -> list[LabelPath]:
        """The labels that the model could not have answered."""
        return sorted(set(self.scored.labels.paths).difference(self.model.taxonomy.leaf_paths))

    @property
    def notes(self) -> list[str]:
        """What a reader of the scores should know."""
        return naming("Unseen in training, so counted as missed", self.unseen_labels)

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
