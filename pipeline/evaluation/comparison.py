"""Two models on the same labelled rows: which is more accurate, and where they differ."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.evaluation.intervals import paired_difference, paired_p_value
from pipeline.evaluation.metrics import measures, micro_f1
from pipeline.evaluation.outcomes import Outcomes, PathLists, column_counts, extended, row_counts
from pipeline.evaluation.scored import ScoredRows
from pipeline.model.chain import Model
from pipeline.tree.taxonomy import LabelPath, Taxonomy


class CategoryChange(NamedTuple):
    """The rows that have one label, and how many of them each model gave it to."""

    path: LabelPath
    n_rows: int
    n_old_right: int
    n_new_right: int

    @property
    def change(self) -> int:
        """The rows gained, less the rows lost."""
        return self.n_new_right - self.n_old_right


class Comparison:
    """The outcomes of two models on one tree. A row is right when its answers are exactly its labels."""

    def __init__(
        self, old_answers: PathLists, new_scored: ScoredRows, tree: Taxonomy, partial: bool, multi_label: bool
    ) -> None:
        self.old_answers, self.new_scored, self.multi_label = old_answers, new_scored, multi_label
        self.old_outcomes = old = Outcomes.of(new_scored.labels, old_answers, tree, partial)
        self.new_outcomes = new = Outcomes.of(new_scored.labels, new_scored.answers, tree, partial)
        self.old, self.new = measures(old), measures(new)
        if multi_label:
            self.old["micro_f1"], self.new["micro_f1"] = micro_f1(old), micro_f1(new)
        self.n_rows = len(new)
        self.n_gained, self.n_lost = int((new.right & ~old.right).sum()), int((old.right & ~new.right).sum())
        self.difference = paired_difference(self.n_gained, self.n_lost, self.n_rows)  # new accuracy less old
        self.p_value = paired_p_value(self.n_gained, self.n_lost)
        self.worse, self.better = self.difference.high < 0, self.difference.low > 0  # significantly

    @cached_property
    def changed_rows(self) -> np.ndarray:
        """The rows whose answers differ, even if both lie below a partial label."""
        labels, tree = self.new_scored.labels, self.new_outcomes.tree
        old, new = (Outcomes.of(labels, lists, tree).answers for lists in (self.old_answers, self.new_scored.answers))
        return np.flatnonzero(row_counts(old != new))

    @property
    def n_changed(self) -> int:
        """The number of rows whose answers differ."""
        return len(self.changed_rows)

    @property
    def sentence(self) -> str:
        """The result, for a person."""
        judgement = "significantly worse" if self.worse else "significantly better" if self.better else None
        change = self.difference
        return (
            f"The new model is {judgement or 'not significantly different'}: {self.new['accuracy']:.1%} right against "
            f"{self.old['accuracy']:.1%} on {self.n_rows:,} rows, a change of {100 * change.value:+.1f} points "
            f"(95% interval {100 * change.low:+.1f} to {100 * change.high:+.1f})."
        )

    @cached_property
    def categories(self) -> list[CategoryChange]:
        """Every category that is some row's label, from the greatest loss to the greatest gain."""
        matrices = (self.new_outcomes.labels, self.old_outcomes.hits, self.new_outcomes.hits)
        columns = [column_counts(matrix).tolist() for matrix in matrices]
        every = map(CategoryChange, self.new_outcomes.tree.leaf_paths, *columns)
        return sorted((category for category in every if category.n_rows), key=lambda category: category.change)

    def gains(self, n: int = 5) -> list[CategoryChange]:
        """Return the categories that gained most rows, greatest first."""
        gaining = (category for category in self.categories if category.change > 0)
        return sorted(gaining, key=lambda category: -category.change)[:n]

    def losses(self, n: int = 5) -> list[CategoryChange]:
        """Return the categories that lost most rows, greatest first."""
        return [category for category in self.categories[:n] if category.change < 0]


def compare(old: Model, old_scored: ScoredRows, new: Model, new_scored: ScoredRows) -> Comparison:
    """Compare two models' answers to the same rows, under the new model's taxonomy and its reading of inner labels.

    The old model's answers follow renames, moves and merges, by their codes or by the column ``was``.
    The labels are taken from ``new_scored``.
    """
    if len(old_scored) != len(new_scored):
        raise InputError(
            f"the old model answered {len(old_scored):,} labelled rows and the new one {len(new_scored):,}: "
            "compare them on the same rows, in a file that does not change"
        )
    present = new.declared or new.taxonomy

    def follow(path: LabelPath) -> LabelPath:
        return present.successor(path, old.taxonomy.codes.get(path)) or path

    old_answers = old_scored.answers.renamed(follow)
    labels = new_scored.labels.renamed(lambda path: path if path in present.node_numbers else follow(path))
    tree = extended(new.taxonomy, [*new.empty_paths, *labels.paths, *old_answers.paths])
    partial = new.settings.inner_labels == "partial"
    multi_label = old.settings.multi_label or new.settings.multi_label or bool((labels.counts > 1).any())
    return Comparison(old_answers, replace(new_scored, labels=labels), tree, partial, multi_label)
