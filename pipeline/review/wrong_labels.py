"""Likely wrong labels, by out-of-fold prediction: every row is judged by a model that has seen no copy of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.review.rows import N_GUESSES, Review, ReviewRow, categories_of, guesses_of
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stages import five_stages
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.splits import place_rows, select

N_RANKED = 10  # a label that is not among so many best paths counts as having no probability

Suspect = tuple[float, ReviewRow]


def likely_wrong_labels(
    parts: Sequence[Part], settings: Settings, run: Run, declared: Taxonomy | None = None, n_rows: int | None = None
) -> Review:
    """Rank the labelled rows by how strongly the model disagrees with the label.

    Returns the first ``n_rows`` of them or, by default, all those where the model prefers another path.
    """
    placed = place_rows(parts, settings.seed, run.runner)
    if not placed.paths:
        raise InputError("no row has a label to check: to choose rows to label, use review --input")
    suspects: list[Suspect] = []
    n_checked = 0
    for fold in placed.folds():
        rest = select(parts, fold.rest)
        model = five_stages(rest, settings, Run(run.runner, run.clock), declared, copies=fold.copies).model
        with run.clock.stage("predict"):
            for checked in run.runner.map(partial(_checked_rows, model), select(parts, fold.held)):
                n_checked += len(checked)
                suspects += [suspect for suspect in checked if n_rows or suspect[0] > 0]
                suspects = sorted(suspects, key=lambda suspect: -suspect[0])[:n_rows]
    if not n_checked:
        raise InputError("too few rows are labelled to check one against the others: label more rows of each category")
    rows, categories = [row for _, row in suspects], categories_of(declared, placed.paths)
    review = Review(rows, categories, n_checked, placed.n_unlabelled, labelled=True, multi_label=settings.multi_label)
    if n_unchecked := len(placed.hashes) - n_checked:
        review.notes.append(f"{n_unchecked:,} of the labelled rows could not be checked against the others.")
    return review


def _checked_rows(model: Model, batch: Documents) -> list[Suspect]:
    """Return each row that the model is able to judge, after its suspicion."""
    tree, is_partial = model.taxonomy, model.settings.inner_labels == "partial"
    label_sets, checked = [list(map(tuple, paths)) for paths in batch.labels.to_pylist()], []
    predictions = model.predict(batch.texts, top_k=N_RANKED + max(map(len, label_sets)) - 1)
    for position, labels in enumerate(label_sets):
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
        checked.append((suspicion, replace(ReviewRow.of(batch, position), guesses=guesses[:N_GUESSES], labels=labels)))
    return checked
