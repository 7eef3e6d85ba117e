"""Two models on the same labelled rows: which is more accurate, and where they differ."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from pipeline.evaluation.intervals import paired_difference, paired_p_value
from pipeline.evaluation.metrics import measures
from pipeline.evaluation.outcomes import Outcomes, extended
from pipeline.evaluation.scored import ScoredRows, first_paths, path_columns
from pipeline.model.chain import Model
from pipeline.runtime.documents import LABEL_SET_TYPE
from pipeline.tree.taxonomy import LabelPath, LabelSet


class Comparison:
    """Two models' answers to the same rows, under the new model's taxonomy and its reading of inner labels.

    The old model's answers follow renames, moves and merges, by their codes or by the column ``was``. A row is right
    when its answers are exactly its labels.
    """

    def __init__(self, old: Model, old_answers: list[LabelSet], new: Model, scored: ScoredRows) -> None:
        present = new.declared or new.taxonomy

        @cache
        def follow(path: LabelPath) -> LabelPath:
            return present.successor(path, old.taxonomy.codes.get(path)) or path

        labels = [
            tuple(path if path in present.node_numbers else follow(path) for path in row) for row in scored.labels
        ]
        self._scored = replace(scored, labels=labels)
        self._old_answers = [tuple(map(follow, row)) for row in old_answers]
        self._multi_label = old.settings.multi_label or new.settings.multi_label or max(map(len, labels), default=0) > 1
        tree = extended(new.taxonomy, new.empty_paths)
        self._before = before = Outcomes.of(labels, self._old_answers, tree, new.settings.inner_labels == "partial")
        self._after = after = before.answered(scored.answers)
        self.old, self.new = measures(before, self._multi_label), measures(after, self._multi_label)
        self.n_rows = len(scored)
        self.n_gained, self.n_lost = int((after.right & ~before.right).sum()), int((before.right & ~after.right).sum())
        self.difference = paired_difference(self.n_gained, self.n_lost, self.n_rows)  # new accuracy less old
        self.p_value = paired_p_value(self.n_gained, self.n_lost)
        self.worse, self.better = self.difference.high < 0, self.difference.low > 0  # significantly
        # Answers differ even if both lie below a partial label.
        pairs = zip(self._old_answers, scored.answers, strict=True)
        self._changed = np.flatnonzero([set(one) != set(other) for one, other in pairs])
        self.n_changed = len(self._changed)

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

    def changed_categories(self) -> pa.Table:
        """Return the categories that gained or lost right answers, from the greatest loss to the greatest gain."""
        before, after = self._before.hits.sum(axis=0), self._after.hits.sum(axis=0)
        counts = {"n_rows": self._after.labels.sum(axis=0), "n_old_right": before, "n_new_right": after}
        table = pa.table(path_columns(self._after.tree.leaf_paths) | counts | {"change": after - before})
        return table.filter(after != before).sort_by("change")

    def changed_rows(self) -> pa.Table:
        """Return the rows lost, then those gained, then the others that changed. The rows must have their texts."""
        before, after, rows = self._before.right, self._after.right, self._changed
        rows = rows[np.lexsort((after[rows] & ~before[rows], after[rows] == before[rows]))]
        sides = {"true": self._scored.labels, "old": self._old_answers, "new": self._scored.answers}
        sets = {side: [every[row] for row in rows] for side, every in sides.items()}
        columns = {f"{side}_path": first_paths(paths) for side, paths in sets.items()}
        columns |= {"old_right": before[rows], "new_right": after[rows]}
        if self._multi_label:
            columns |= {f"{side}_paths": pa.array(paths, LABEL_SET_TYPE) for side, paths in sets.items()}
        return self._scored.quoted(rows, **columns)
