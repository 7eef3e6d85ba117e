"""Folds that cover every labelled row, keep near copies together, and spread each category evenly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.tree.taxonomy import LabelPath
from pipeline.validation.near_copies import NearCopies, find_near_copies

N_FOLDS = 5


@dataclass(frozen=True)
class Folds:
    """The fold of every labelled text."""

    copies: NearCopies
    seed: int
    hashes: np.ndarray  # of the groups of near copies, sorted
    folds: np.ndarray  # of each of those groups
    usable: list[int]  # the folds that hold rows, and leave two categories or more to learn from
    paths: list[LabelPath]  # every label that occurs
    n_labelled: int
    n_unlabelled: int

    def inside(self, fold: int, batch: Documents) -> np.ndarray:
        """Mark the rows of a fold."""
        places = np.searchsorted(self.hashes, self.copies.hashes(batch.texts, self.seed))
        return self.folds.take(places, mode="clip") == fold

    def outside(self, fold: int, batch: Documents) -> np.ndarray:
        """Mark the rows of the other folds."""
        return ~self.inside(fold, batch)


def deal_folds(parts: Sequence[Part], seed: int, runner: Runner) -> Folds:
    """Deal the groups of near copies to the folds in turn, one category after another."""
    copies = find_near_copies(parts, runner)
    numbers: dict[LabelPath, int] = {}
    hashes_by_batch, categories_by_batch = [], []
    n_rows = 0
    for whole in (batch for part in parts for batch in part.batches()):
        n_rows += len(whole)
        batch = whole.labelled()
        numbered = [[numbers.setdefault(path, len(numbers)) for path in labels] for labels in labels_of(batch)]
        categories_by_batch.append(np.array([labels[0] for labels in numbered], np.int32))
        hashes_by_batch.append(copies.hashes(batch.texts, seed))
    if not numbers:
        raise InputError("no row has a label to check: to choose rows to label, use review --input")
    categories = np.concatenate(categories_by_batch)
    hashes, firsts, groups = np.unique(np.concatenate(hashes_by_batch), return_index=True, return_inverse=True)
    folds = np.argsort(np.argsort(categories[firsts], kind="stable")) % N_FOLDS
    usable = [fold for fold in np.unique(folds).tolist() if len(np.unique(categories[folds[groups] != fold])) > 1]
    return Folds(copies, seed, hashes, folds, usable, list(numbers), len(categories), n_rows - len(categories))


def labels_of(batch: Documents) -> list[list[LabelPath]]:
    """List each row's paths. Every row must have a label."""
    return [[tuple(path) for path in paths] for paths in batch.labels.to_pylist()]
