"""Likely wrong labels, by out-of-fold prediction: every row is judged by a model that has seen no copy of it."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial

from pipeline.errors import InputError
from pipeline.model.chain import Model, Predictions
from pipeline.review.folds import deal_folds, labels_of
from pipeline.review.rows import Guess, Review, ReviewRow, Shortlist, categories_of, guesses_of
from pipeline.runtime.clock import Clock
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stages import five_stages
from pipeline.tree.taxonomy import LabelPath, Taxonomy
from pipeline.validation.splits import select

N_RANKED = 10  # a label that is not among so many best paths counts as having no probability


def likely_wrong_labels(
    parts: Sequence[Part],
    settings: Settings,
    runner: Runner,
    clock: Clock,
    *,
    declared: Taxonomy | None = None,
    n_rows: int | None = None,
) -> Review:
    """Rank the labelled rows by how strongly the model disagrees with the label.

    Returns the first ``n_rows`` of them or, by default, all those where the model prefers another path.
    """
    folds = deal_folds(parts, settings.seed, runner)
    shortlist = Shortlist(n_rows or sys.maxsize)
    if n_rows is None:
        shortlist.threshold = 0
    n_checked = 0
    for fold in folds.usable:
        rest = select(parts, partial(folds.outside, fold))
        model = five_stages(rest, settings, Run(runner, clock), declared).model
        with clock.stage("predict"):
            for batch, predictions in runner.map(partial(_predict, model), select(parts, partial(folds.inside, fold))):
                for position, suspicion, guesses, labels in _checked_rows(model, batch, predictions):
                    n_checked += 1
                    if suspicion > shortlist.threshold:
                        shortlist.add(suspicion, ReviewRow.of(batch, position, guesses, labels))
    if not n_checked:
        raise InputError("too few rows are labelled to check one against the others: label more rows of each category")
    notes = []
    if n_unchecked := folds.n_labelled - n_checked:
        notes.append(f"{n_unchecked:,} of the labelled rows could not be checked, as too few other rows are like them.")
    return Review(
        [row for _, row in shortlist.best()],
        categories=categories_of(declared, folds.paths),
        n_read=n_checked,
        n_passed_over=folds.n_unlabelled,
        labelled=True,
        multi_label=settings.multi_label,
        notes=notes,
    )


def _predict(model: Model, whole: Documents) -> tuple[Documents, Predictions]:
    batch = whole.labelled()
    most_labels = max(map(len, labels_of(batch)), default=1)
    return batch, model.predict(batch.texts, top_k=N_RANKED + most_labels - 1)


def _checked_rows(
    model: Model, batch: Documents, predictions: Predictions
) -> Iterator[tuple[int, float, list[Guess], list[LabelPath]]]:
    """Yield the position, suspicion, guesses and labels of each row that the model is able to judge."""
    tree = model.taxonomy
    is_partial = model.settings.inner_labels == "partial"
    for position, labels in enumerate(labels_of(batch)):
        guesses = guesses_of(predictions, position, tree)
        if not guesses:
            continue
        support = dict.fromkeys(labels, 0.0)
        best_other = 0.0
        for path, confidence in guesses:
            agreeing = support.keys() & (tree.ancestors_of(path) if is_partial else {path})
            for label in agreeing:
                support[label] += confidence
            if not agreeing:
                best_other = max(best_other, confidence)
        weakest = min(support.values())
        # From -1 to 1. Among several labels, one may be missing or one too many, whatever the others are.
        suspicion = 2 * max(best_other, 1 - weakest) - 1 if model.settings.multi_label else best_other - weakest
        yield position, suspicion, guesses, labels
