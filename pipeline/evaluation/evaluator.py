"""The one evaluator, behind ``metrics.json``, the summary, the report and the accuracy gate."""

from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pipeline.evaluation import thresholds
from pipeline.evaluation.intervals import proportion
from pipeline.evaluation.metrics import level_counts, measures, ranking_measures
from pipeline.evaluation.notes import naming
from pipeline.evaluation.outcomes import Outcomes, extended
from pipeline.evaluation.scored import ScoredRows
from pipeline.evaluation.thresholds import TARGET_PRECISION, Confidences, calibration_error, reliability
from pipeline.model.chain import Model
from pipeline.tree.taxonomy import joined

MIN_TEST_ROWS = 100  # with fewer, an accuracy can be over 10 points from the truth


class Evaluation:
    """How well a model answered some labelled rows."""

    def __init__(self, model: Model, scored: ScoredRows) -> None:
        self.model, self.scored, self.n_rows = model, scored, len(scored)
        self.labels = set(chain.from_iterable(scored.labels))
        self.partial = model.settings.inner_labels == "partial"
        self.multi_label = model.settings.multi_label or any(len(labels) > 1 for labels in scored.labels)
        tree = extended(model.taxonomy, model.empty_paths)
        self.outcomes = outcomes = Outcomes.of(scored.labels, scored.answers, tree, self.partial)
        self.leaves = outcomes.tree.encode(model.taxonomy.leaf_paths)  # the model's, in the tree of the outcomes
        self.accuracy = proportion(int(outcomes.right.sum()), self.n_rows)
        self.levels = level_counts(outcomes)
        self.too_few = self.n_rows < MIN_TEST_ROWS  # to decide from

        # Of the labels that the model cannot give, an answer may satisfy some by lying below them.
        others = sorted(self.labels.difference(model.taxonomy.leaf_paths))
        is_satisfiable = self.partial & (outcomes.ancestors[self.leaves].sum(axis=0) > 0)
        self._partial_labels = [label for label in others if is_satisfiable[outcomes.tree.node_numbers[label]]]
        self.unseen_labels = sorted(set(others).difference(self._partial_labels))
        self.n_unseen_by_row = outcomes.labels[:, outcomes.tree.encode(self.unseen_labels)].sum(axis=1)

        self.confidences = Confidences(outcomes, scored)
        self.reliability = reliability(self.confidences.whole, outcomes.answer_right)
        self.cuts = self.confidences.cuts()
        self.advice = thresholds.advice(self.cuts)
        self.cut = None if self.too_few else self.advice[TARGET_PRECISION]  # the advised --min-confidence

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The scores and sizes of ``metrics.json``."""
        scored, outcomes = self.scored, self.outcomes
        metrics = measures(outcomes, self.multi_label) | {"calibration_error": calibration_error(self.reliability)}
        if self.multi_label:
            best = outcomes.ranks == 0
            bins = reliability(self.confidences.whole[best], outcomes.answer_right[best])
            metrics["best_path_calibration_error"] = calibration_error(bins)
        if scored.ranking is not None:
            metrics |= ranking_measures(outcomes.answered(scored.ranking))
        metrics |= {"n_train": self.model.info["n_train"], "n_test": self.n_rows}
        metrics["unseen_labels"] = list(map(joined, self.unseen_labels))
        if scored.centroids is not None:
            metrics["closed_form"] = measures(outcomes.answered(scored.centroids))
        return metrics

    @property
    def baseline_name(self) -> str:
        """What could be done without a model."""
        return "always answering the commonest category" if self.model.info["n_train"] else "guessing"

    @cached_property
    def baseline(self) -> float:
        if not self.model.info["n_train"]:
            return 1 / self.model.taxonomy.n_leaves
        commonest = self.model.taxonomy.leaf_paths[np.argmax(self.model.leaf_sizes)]
        return float(self.outcomes.answered([(commonest,)] * self.n_rows).right.mean())

    @property
    def checked_per_1000(self) -> int | None:
        """How many rows in 1,000 are not answered in full at the advised threshold, rounded up."""
        return None if self.cut is None else -(-1000 * (self.n_rows - self.cut.n_full_rows) // self.n_rows)

    @cached_property
    def cold_start_caveat(self) -> str | None:
        """Why the scores flatter the model, if most categories have no documents and the test rows leave them out.

        Of new rows, about as many fall in such categories as there are training documents alone in theirs (Good and
        Turing). Held-out rows never do, as every category keeps a row for training.
        """
        sizes, labels = self.model.leaf_sizes, self.outcomes.labels
        n_learnt = np.count_nonzero(sizes)
        n_empty = len(sizes) - n_learnt + len(self.model.empty_paths)
        has_cold_label = labels[:, self.leaves[sizes > 0]].sum(axis=1) < labels.sum(axis=1)
        if not 0 < n_learnt < n_empty or 2 * has_cold_label.mean() > (sizes == 1).sum() / sizes.sum():
            return None
        return (
            f"These scores hold only for the {n_learnt:,} categories that have training documents. The other "
            f"{n_empty:,} are hardly tested, so new text may score far lower: label a random sample to find out."
        )

    @property
    def notes(self) -> list[str]:
        """What a reader of the scores should know."""
        return [
            *filter(None, [self.cold_start_caveat]),
            *naming("Unseen in training, so counted as missed", self.unseen_labels),
            *naming("Inner labels, for which any answer below them counts as right", self._partial_labels),
        ]
