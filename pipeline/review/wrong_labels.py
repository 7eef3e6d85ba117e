"""Likely wrong labels, by out-of-fold prediction: every row is judged by a model that has seen no copy of it."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xxhash

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, Taxonomy
from pipeline.model.chain import Model, Predictions
from pipeline.review import near_copies
from pipeline.review.rows import Guess, Review, ReviewRow, Shortlist, check_n_rows, guesses_of
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.stages import five_stages
from pipeline.training.holdout import select

N_FOLDS = 5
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
    if n_rows is not None:
        check_n_rows(n_rows)
    folds = _deal_folds(parts, settings.seed, runner)
    shortlist = Shortlist(n_rows or sys.maxsize)
    if n_rows is None:
        shortlist.threshold = 0
    n_checked = 0
    for fold in folds.usable:
        rest = select(parts, partial(folds.outside, fold))
        model = five_stages(rest, settings, runner, clock, declared=declared).model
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
        notes.append(
            f"{n_unchecked:,} of the labelled rows could not be checked: they have no known term, "
            "or their category has no other text."
        )
    return Review(
        [row for _, row in shortlist.best()],
        categories=declared or Taxonomy(folds.paths),
        n_read=n_checked,
        n_passed_over=folds.n_unlabelled,
        labelled=True,
        multi_label=settings.multi_label,
        notes=notes,
    )


@dataclass(frozen=True)
class _Folds:
    """The fold of every labelled text."""

    keys: np.ndarray  # the texts' hashes, sorted
    folds: np.ndarray  # of each key
    usable: list[int]  # the folds that hold rows, and leave two categories or more to learn from
    paths: list[LabelPath]
    n_labelled: int
    n_unlabelled: int

    def inside(self, fold: int, batch: Batch) -> np.ndarray:
        """Mark the rows of a fold."""
        places = np.minimum(np.searchsorted(self.keys, _keys(batch)), len(self.keys) - 1)
        return self.folds[places] == fold

    def outside(self, fold: int, batch: Batch) -> np.ndarray:
        """Mark the rows of the other folds."""
        return ~self.inside(fold, batch)


def _deal_folds(parts: Sequence[Part], seed: int, runner: Runner) -> _Folds:
    """Deal the groups of near copies to the folds in turn, one category after another."""
    keys, signatures, categories = [], [], []
    numbers: dict[LabelPath, int] = {}
    n_unlabelled = 0
    for batch, batch_signatures, n_passed_over in runner.map(_sign, parts):
        n_unlabelled += n_passed_over
        keys.append(_keys(batch))
        signatures.append(batch_signatures)
        numbered = [[numbers.setdefault(path, len(numbers)) for path in labels] for labels in _labels(batch)]
        categories.append(np.array([labels[0] for labels in numbered], np.int32))
    if not numbers:
        raise InputError("no row has a label to check: to choose rows to label, use review --input")
    category = np.concatenate(categories)
    _, firsts, group = np.unique(near_copies.groups(np.concatenate(signatures)), return_index=True, return_inverse=True)
    shuffled = np.random.default_rng(seed).permutation(len(firsts))
    turns = np.argsort(np.lexsort((shuffled, category[firsts])))
    folds = (turns % N_FOLDS)[group]
    usable = [fold for fold in np.unique(folds).tolist() if len(np.unique(category[folds != fold])) > 1]
    distinct_keys, rows = np.unique(np.concatenate(keys), return_index=True)
    return _Folds(distinct_keys, folds[rows], usable, list(numbers), len(category), n_unlabelled)


def _sign(whole: Batch) -> tuple[Batch, np.ndarray, int]:
    batch = whole.labelled()
    return batch, near_copies.signatures(batch.texts), len(whole) - len(batch)


def _keys(batch: Batch) -> np.ndarray:
    return np.array([xxhash.xxh3_64_intdigest(text.encode()) for text in batch.texts.to_pylist()], np.uint64)


def _labels(batch: Batch) -> list[list[LabelPath]]:
    if batch.label_sets is None:
        return [[tuple(path)] for path in batch.paths.to_pylist()]
    return [[tuple(path) for path in paths] for paths in batch.label_sets.to_pylist()]


def _predict(model: Model, whole: Batch) -> tuple[Batch, Predictions]:
    batch = whole.labelled()
    most_labels = max(map(len, _labels(batch)), default=1)
    return batch, model.predict(batch.texts, top_k=N_RANKED + most_labels - 1)


def _checked_rows(
    model: Model, batch: Batch, predictions: Predictions
) -> Iterator[tuple[int, float, list[Guess], list[LabelPath]]]:
    """Yield the position, suspicion, guesses and labels of each row that the model is able to judge."""
    tree = model.taxonomy
    is_partial = model.settings.inner_labels == "partial"
    learnt = set(tree.leaf_paths).union(*(map(tree.ancestors_of, tree.leaf_paths) if is_partial else ()))
    for position, labels in enumerate(_labels(batch)):
        guesses = guesses_of(predictions, position, tree)
        if not guesses or not learnt.issuperset(labels):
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
