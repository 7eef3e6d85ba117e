"""The gate: a new model must earn its place before it replaces the present one."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import AccuracyError, InputError, ModelError
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.scored import score_parts
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, load_model
from pipeline.reading.corpus import Corpus
from pipeline.runtime.hash_table import count_in
from pipeline.runtime.run import Run
from pipeline.training.trained import followed
from pipeline.tree.taxonomy import LabelPath, joined, prefixes
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.rows import TEXT_BITS
from pipeline.workflows.scoring import as_read_by, compare_models

# A loss is large if it is over 5 points, or a sixth of a low score; and sure if it is over 3 standard errors.
LARGE_LOSS, LARGE_SHARE, SURE = 0.05, 1 / 6, 3
# Less is asked where an option was forgotten, as that is no honest refit.
LOSS_IF_FORGOTTEN, SURE_IF_FORGOTTEN = 0.02, 1
HARDER = 0.6  # new rows may score this share lower: `review` chooses hard ones, and new categories are harder to tell
COLLAPSE = 0.75  # no model may lose this share of its lead over a guess
MIN_SHARE_OF_ROWS = 0.5
MAX_SHARE_GONE = 0.005  # of the rows, in categories that vanish beyond chance
MIN_SHARE_FOUND = 0.4  # of their usual share, that the old model must still find if they were merged or renamed
_SETTINGS = ("encoder", "cold_start", "multi_label", "language", "screen", "user_words")


def present_model(folder: Path) -> Model | None:
    """Return the model that a refit would replace. A damaged one is no obstacle, as a refit is its remedy."""
    try:
        return load_model(folder)[0]
    except ModelError:
        return None


@dataclass(frozen=True)
class Gate:
    """The conditions on a new model for ``folder``."""

    folder: Path
    present: Model | None
    request: CorpusRequest
    min_accuracy: float | None
    no_worse: bool
    force: bool

    def check_input(self, corpus: Corpus) -> None:
        """Fail before training, if the model could not be saved, or the conditions not be checked."""
        check_model_target(self.folder, corpus.sample)
        if self.no_worse and not corpus.test_labelled:
            raise InputError("--no-worse needs labelled rows that neither model has learnt: give them with --test FILE")
        if self.min_accuracy is not None and not corpus.train_labelled and not corpus.test_labelled:
            raise InputError("no row has a label, so the accuracy cannot be measured: give labelled rows with --test")

    def check(self, new: Model, scores: Evaluation | None, corpus: Corpus, run: Run) -> None:
        """Raise AccuracyError if the new model, with these scores on rows that it had not learnt, may not be saved."""
        if scores is not None and self.min_accuracy is not None and scores.metrics["accuracy"] < self.min_accuracy:
            raise AccuracyError(
                f"the new model scores {scores.metrics['accuracy']:.4f} on {scores.n_rows:,} rows held out from "
                f"its training, below --min-accuracy {self.min_accuracy:g}: it is not saved, and any old model is kept"
            )
        if self.present is None or (self.present.provenance.sample and not corpus.sample):
            run.notes += ["--no-worse had nothing to compare with, as there was no model yet."] * self.no_worse
            return
        change = _Change(self.present, new, corpus, self.request, run)
        lacking = f"run lacks {' and '.join(change.forgotten)}, which the old model had"
        if not self.force and (reason := change.objection(scores, self.no_worse)):
            reason += f", and this {lacking}" if change.forgotten else ""
            raise AccuracyError(f"{reason}: nothing is replaced unless you give --force")
        if change.forgotten:
            run.notes.append(f"This {lacking}.")


class _Change:
    """The change from an old model to a new one. Each of the ``_lost`` methods gives a reason to refuse it, or None."""

    def __init__(self, old: Model, new: Model, corpus: Corpus, request: CorpusRequest, run: Run) -> None:
        self.old, self.new, self.corpus, self.request, self.run = old, new, corpus, request, run
        self.forgotten = [] if new.provenance.updated else self._forgotten_options()
        # The old model's rows by today's names for their categories, less those that the taxonomy has dropped.
        self.tree, self.sizes = new.declared or new.taxonomy, Counter[LabelPath]()
        for path, size in zip(old.taxonomy.leaf_paths, old.leaf_sizes.tolist(), strict=True):
            now = self.tree.successor(path, old.taxonomy.codes.get(path))
            if size and (now or new.declared is None):
                self.sizes[now or path] += size

    def objection(self, scores: Evaluation | None, no_worse: bool) -> str | None:
        """Say why the new model is much worse, or with ``no_worse``, worse at all."""
        tested = self._on_test_rows(no_worse) if scores and self.corpus.test_labelled else None
        reason = self._lost_tree() or self._lost_categories()
        if tested is not None:
            before, after = _score(tested.old), _score(tested.new)
            allowed, sure = self._tolerance(before)
            is_sure = tested.n_lost - tested.n_gained > sure * sqrt(tested.n_lost + tested.n_gained)
            if (no_worse and tested.worse) or (before - after > allowed and is_sure):
                said = f"{after:.1%} on the test rows, significantly worse than the present one's {before:.1%}"
                return f"the new model scores {said}" + (f", as {reason}" if reason else "")
            if tested.difference.low > -allowed:  # the test rows are enough to clear it
                return reason
        return reason or self._lost_rows() or self._lost_accuracy(scores)

    def _forgotten_options(self) -> list[str]:
        """Name the options that made the old model, and that the new one was made without."""
        old, new, options, had = self.old, self.new, self.corpus.options, self.old.provenance
        columns = [set(model.provenance.reading.get("text_columns", ())) for model in (old, new)]
        flags = {name: "--" + name.replace("_", "-").replace("words", "dict") for name in _SETTINGS}
        lacks = {flag: getattr(old.settings, name) and not getattr(new.settings, name) for name, flag in flags.items()}
        lacks["--text-column"] = all(columns) and columns[0] != columns[1] and not options.text_columns
        lacks["--taxonomy"] = (old.declared or "--taxonomy" in had.label_options) and new.declared is None
        lacks["--path-separator"] = "--path-separator" in had.label_options and not options.path_separator
        lacks["--corrections"] = had.corrected and not self.request.corrections
        return [flag for flag, is_lacking in lacks.items() if is_lacking]

    def _on_test_rows(self, must_compare: bool) -> Comparison | None:
        """Compare the models on the test rows that the old one has not learnt, if that can be done fairly."""
        old, corpus, run = self.old, self.corpus, self.run
        if corpus.options.within_column:  # it may name categories that only the new model has
            corpus, _ = self.request.open(replace(corpus.options, within_column=None), need_labels=False)
        try:
            tested = compare_models(old, as_read_by(old, corpus, self.request, run), self.new, corpus, run, refit=True)
        except (InputError, ModelError):  # it has learnt them all, or its encoder is gone
            if must_compare:
                raise
            return None
        if (own := _validation(old)) and not _knows_its_rows(old):
            usual = _score(own)
            margin = max(SURE * _error(usual, own["n"], usual, tested.n_rows), min(LARGE_LOSS, (1 - usual) / 2))
            if _score(tested.old) > usual + margin:
                run.notes.append("The present model seems to have learnt the test rows, so it was not judged by them.")
                return None
        run.notes.append(tested.sentence)
        return tested

    def _lost_tree(self) -> str | None:
        old, new = self.old.taxonomy, self.new.taxonomy
        old_depth, new_depth = (max(map(len, tree.leaf_paths)) for tree in (old, new))
        if self.new.declared is None and new_depth == 1 < old_depth:
            return f"the new model's labels are a flat list, where the present one's tree is {old_depth} levels deep"
        if "--taxonomy" in self.forgotten and old.codes:
            return "the new model has lost the categories' codes"
        if "--cold-start" in self.forgotten and self.old.info["n_train"] and 2 * new.n_leaves < old.n_leaves:
            return f"the new model knows {new.n_leaves:,} categories of {old.n_leaves:,}"
        return None

    def _lost_categories(self) -> str | None:
        """Object if categories have lost all their rows, but not by chance, and not to another label."""
        old, new, sizes, now = self.old, self.new, self.sizes, Counter[LabelPath]()
        for leaf, size in zip(new.taxonomy.leaf_paths, new.leaf_sizes.tolist(), strict=True):
            now.update(dict.fromkeys(prefixes(leaf), size))
        before, after = np.array(list(sizes.values()), float), np.array([now[path] for path in sizes], float)
        is_gone = after == 0
        if not is_gone.any() or not new.info["n_train"]:
            return None
        growth = after.sum() / before[~is_gone].sum() if after.any() else 1.0
        n_gone, gone = before[is_gone].sum(), set(compress(sizes, is_gone))
        chance = (1 + min(growth, 1.0)) ** -before  # that another sample lacks the category
        excess = n_gone - before @ chance - 4 * sqrt(before**2 @ chance) - MAX_SHARE_GONE * before.sum()
        if excess <= 0:
            return None
        if not self.forgotten and 2 * np.count_nonzero(new.leaf_sizes) >= len(sizes):
            # A rename or a merge leaves the texts in the corpus.
            if _knows_its_rows(old):
                is_missing = count_in(new.provenance.rows & TEXT_BITS, old.provenance.rows & TEXT_BITS) == 0
                if is_missing.mean() < n_gone / before.sum() / 2:
                    return None
            # In another sample, it leaves as many rows under other labels, which the old model still knows.
            gains = np.sort((after - growth * before)[after > growth * before + 2.5 * np.sqrt(after)])[-len(gone) :]
            n_moved = (new.leaf_sizes.sum() - after.sum() + gains.sum()) / growth
            if 2 * n_gone < before.sum() and 2 * n_moved >= excess:
                missed = set(compress(sizes, is_gone & (chance < 0.01))) or gone
                if self._n_answered(missed) >= MIN_SHARE_FOUND * sum(sizes[path] for path in missed):
                    return None
        largest = max(sorted(gone), key=sizes.__getitem__)
        return (
            f"the corpus has no rows for {len(gone):,} of the present model's {len(sizes):,} categories, "
            f"such as {joined(largest)!r}, which had {sizes[largest]:,}"
        )

    def _n_answered(self, paths: set[LabelPath]) -> float:
        """Count the rows that the old model puts in these categories, scaled to its own. Unsure ones count little."""
        try:
            parts = as_read_by(self.old, self.corpus, self.request, self.run).train
            scored = score_parts(self.old, parts, self.run.runner)
        except (InputError, ModelError):  # its encoder is gone, or a row lies within a category that it lacks
            return self.sizes.total()
        former = {path for path in self.old.taxonomy.leaf_paths if followed(path, self.old, self.tree) in paths}
        weights = np.nan_to_num(scored.confidence) ** 2
        is_among = [path in former for answers in scored.answers for path in answers]
        return float(weights @ is_among / max(weights.sum(), 1e-9)) * self.sizes.total()

    def _lost_rows(self) -> str | None:
        """Copies are not missed, nor the rows of categories that the taxonomy has dropped."""
        old, new = self.old, self.new
        n_old, n_new = (len(np.unique(model.provenance.rows)) for model in (old, new))
        if not _knows_its_rows(old):
            n_old, n_new = old.info["n_train"] - old.info.get("n_near_copies", 0), new.info["n_train"]
        if n_old and not n_new:
            return f"no row has a label (check --corpus and --label-column), and the present model has learnt {n_old:,}"
        if n_new < MIN_SHARE_OF_ROWS * n_old * self.sizes.total() / max(old.leaf_sizes.sum(), 1):
            return f"the new model has learnt only {n_new:,} different rows, where the present one has learnt {n_old:,}"
        return None

    def _lost_accuracy(self, scores: Evaluation | None) -> str | None:
        """Compare validation scores. An update makes none, so it is judged on the rows that were held out from it."""
        old, new, first, second = self.old, self.new, _validation(self.old), _validation(self.new)
        if new.provenance.updated:
            second = None if scores is None else {**scores.metrics, "n": scores.n_rows}
        if first is None or second is None:
            lacks_encoder = "--encoder" in self.forgotten and old.info.get("encoder", {}).get("kept")
            is_risky = lacks_encoder or "--text-column" in self.forgotten
            return "too few rows have a label to show that the new model is as good" if is_risky else None
        in_old_categories = np.array([path in self.sizes for path in new.taxonomy.leaf_paths])
        share_new = max(
            1 - old.info["n_train"] / new.info["n_train"],
            1 - new.leaf_sizes[in_old_categories].sum() / max(new.leaf_sizes.sum(), 1),
            # Format 1 let near copies flatter its validation.
            0 if "n_near_copies" in old.info else new.info.get("n_near_copies", 0) / new.info["n_train"],
            old.provenance.updated / 3,  # its validation knows nothing of what came later
        )
        before, after = _score(first), _score(second)
        allowed, sure = self._tolerance(before, share_new)
        error = _error(before, first["n"], after, second["n"]) * 4 / 3  # the rows learnt vary, as well as those scored
        if before - after > max(allowed, sure * error):
            return f"the new model scores {after:.1%} in validation, much worse than the present one's {before:.1%}"
        # One label on most rows, such as a form's default, keeps the score high. Cohen's kappa allows for that.
        was, base = (model.leaf_sizes.max() / model.leaf_sizes.sum() for model in (old, new))
        has_collapsed = (after + 2 * error - base) * (1 - was) < (1 - COLLAPSE) * (before - was) * (1 - base)
        if has_collapsed and before > was + error and not new.provenance.updated:
            return f"{base:.0%} of the labels are one category, and the new model does little better than that"
        return None

    def _tolerance(self, before: float, share_new: float = 0.0) -> tuple[float, float]:
        """Return how much of the old score may be lost, and how many standard errors make a loss sure."""
        old, new, harder = self.old, self.new, HARDER * share_new * before
        if self.forgotten:
            return LOSS_IF_FORGOTTEN + harder, SURE_IF_FORGOTTEN
        plain = min(LARGE_LOSS, LARGE_SHARE * before)
        collapse = COLLAPSE * (before - 1 / new.taxonomy.n_leaves)
        recipes = [(model.settings.recipe, model.settings.loss) for model in (old, new)]
        is_chosen = recipes[0] != recipes[1] and new.settings.recipe != "accurate"  # chosen despite its cost
        is_lenient = is_chosen or (new.provenance.updated and share_new > 0)
        return max(plain, collapse if is_lenient else min(plain + harder, collapse)), SURE


def _knows_its_rows(model: Model) -> bool:
    """A model of format 1 or 2 does not."""
    return len(model.provenance.rows) >= model.info["n_train"]


def _validation(model: Model) -> dict[str, Any] | None:
    seen = model.info.get("validation") or {}
    return seen if seen.get("n") and not seen.get("too_few") else None


def _score(measures: dict[str, Any]) -> float:
    return measures.get("micro_f1", measures["accuracy"])


def _error(one: float, n_one: int, other: float, n_other: int) -> float:
    """The standard error of the difference between two shares."""
    pooled = (one * n_one + other * n_other) / (n_one + n_other)
    return sqrt(max(pooled * (1 - pooled), 0) * (1 / n_one + 1 / n_other))
