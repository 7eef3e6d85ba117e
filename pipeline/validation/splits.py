"""The one splitter, behind the held-out rows, the validation folds and the folds of ``review``.

Each row gets a *place* from 0 to 1, and a split takes a range of places. The places depend on the texts, the labels and
the seed, and not on the order of the rows.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow.compute as pc
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.runtime.documents import Documents, Part, distinct_paths, unlabelled
from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner
from pipeline.runtime.spill import GrowingRows
from pipeline.stage2_features.counted import NOT_A_ROW
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.tree.taxonomy import LabelPath
from pipeline.validation.near_copies import NearCopies, find_near_copies

log = logging.getLogger(__name__)

N_FOLDS = 5
MAX_HELD_OUT = 8000
ENOUGH_HELD_OUT = 3000  # a smaller corpus holds out several fifths in turn
ENOUGH_WITH_SEVERAL_LABELS = 7500  # the reranker then has more to learn
MANY_LEAVES, ENOUGH_WITH_MANY_LEAVES = 1000, 2000  # every fold learns each leaf's name again, which is then dear
# A text on more rows than both of these is a filler, such as "no comment". It would take over a split.
MAX_COPIES, MAX_SHARE_OF_COPIES = 10, 0.05


def places(hashes: np.ndarray, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Space each class's rows evenly from 0 to 1, in the order of their hashes, from a start that differs by class.

    The rows may be a sample, of the lowest hashes, from classes of these ``sizes``. Rows of one hash share a place,
    and a filler's is infinite.
    """
    _, groups, n_copies = np.unique(hashes, return_inverse=True, return_counts=True)
    is_filler = n_copies[groups] > max(MAX_COPIES, MAX_SHARE_OF_COPIES * len(hashes))
    sizes = sizes - np.bincount(classes[is_filler], minlength=len(sizes))
    rows = np.flatnonzero(~is_filler)
    rows = rows[np.lexsort((hashes[rows], classes[rows]))]
    first = np.searchsorted(classes[rows], classes[rows])
    starts = (scrambled(hashes[rows[first]], 1) % np.uint64(1024) + 0.5) / 1024
    by_row = (np.arange(len(rows)) - first + starts) / sizes[classes[rows]]
    by_group = np.full(len(n_copies), np.inf)
    present, first_copies = np.unique(groups[rows], return_index=True)
    by_group[present] = by_row[first_copies]
    return by_group[groups]


def validation_folds(given: TrainingSet) -> list[np.ndarray]:
    """Return the rows to hold out in turn. A row with a partial label is never one, as its answer is not known."""
    counted, sizes = given.counted, given.class_sizes * ~given.has_partial
    rows = np.flatnonzero((counted.split_hashes != NOT_A_ROW) & (sizes[counted.classes] > 0))
    if not len(rows):
        return []
    found = places(counted.split_hashes[rows], counted.classes[rows], sizes)
    share = min(1 / N_FOLDS, MAX_HELD_OUT / sizes.sum())
    enough = ENOUGH_WITH_SEVERAL_LABELS if given.members.nnz > len(sizes) else ENOUGH_HELD_OUT
    enough = ENOUGH_WITH_MANY_LEAVES if given.tree.n_leaves > MANY_LEAVES else enough
    n_folds = min(int(np.ceil(enough / (share * sizes.sum()))), N_FOLDS)
    helds = (rows[np.floor(found / share) == fold] for fold in range(n_folds))
    return [held for held in helds if 0 < len(held) < sizes.sum()]


@dataclass(frozen=True)
class _NarrowedPart:
    part: Part
    wanted: Callable[[Documents], np.ndarray]

    def batches(self) -> Iterator[Documents]:
        chosen = (batch.select(self.wanted(batch)) for batch in self.part.batches())
        return (batch for batch in chosen if len(batch))


def select(parts: Sequence[Part], wanted: Callable[[Documents], np.ndarray]) -> list[Part]:
    """Narrow every part to the rows that ``wanted`` marks."""
    return [_NarrowedPart(part, wanted) for part in parts]


@dataclass(frozen=True)
class Holdout:
    """Some labelled rows that are set aside. They are known by their hashes, so no document stays in memory."""

    copies: NearCopies
    seed: int
    by_row: bool = False  # the row number is hashed too
    hashes: np.ndarray | tuple[()] = ()

    def held(self, batch: Documents) -> np.ndarray:
        """Mark the rows that are set aside."""
        return np.isin(self.hashes_of(batch), self.hashes) & ~unlabelled(batch)

    def rest(self, batch: Documents) -> np.ndarray:
        """Mark the rows left for training."""
        return ~self.held(batch)

    def held_or_unlabelled(self, batch: Documents) -> np.ndarray:
        """Mark the rows that the whole run answers."""
        return self.held(batch) | unlabelled(batch)

    def hashes_of(self, batch: Documents) -> np.ndarray:
        """Return a hash for each row, which its near copies share."""
        hashes = self.copies.hashes(batch.texts, self.seed)
        return scrambled(hashes + batch.rows.astype(np.uint64), self.seed) if self.by_row else hashes


@dataclass(frozen=True)
class PlacedRows:
    """The labelled rows of an input, with their places."""

    empty: Holdout  # which holds out no row
    hashes: np.ndarray
    places: np.ndarray
    paths: list[LabelPath]  # every label that occurs, sorted
    labels: csr_array  # 0/1 (n_rows, n_paths)
    n_unlabelled: int

    def holding(self, rows: np.ndarray) -> Holdout:
        """Hold out these rows, with their near copies."""
        return replace(self.empty, hashes=np.unique(self.hashes[rows]))

    def folds(self) -> list[Holdout]:
        """Return the fifths that hold rows, and leave two categories or more to learn from."""
        fifths = (np.floor(self.places * N_FOLDS) == fold for fold in range(N_FOLDS))
        return [
            self.holding(is_held)
            for is_held in fifths
            if is_held.any() and np.count_nonzero(self.labels.T @ ~is_held) > 1
        ]


def place_rows(parts: Sequence[Part], seed: int, runner: Runner, by_row: bool = False) -> PlacedRows:
    """Find the near copies among the labelled rows, and give those rows their places."""
    empty = Holdout(find_near_copies(parts, runner), seed, by_row)
    found = list(runner.map(partial(_labels_and_hashes, empty), parts))
    paths = sorted({path for own, *_ in found for path in own})
    numbers, rows = {path: number for number, path in enumerate(paths)}, GrowingRows(np.int32, np.uint64)
    for own, labels, hashes, _ in found:
        columns = np.array([numbers[path] for path in own], np.int32)[labels.indices]
        rows.append(csr_array((labels.data, columns, labels.indptr), (len(hashes), len(paths))), hashes)
    labels, hashes = rows.finish(len(paths))
    classes = labels.indices[labels.indptr[:-1]]  # a row's first label
    placed = places(hashes, classes, np.bincount(classes, minlength=len(paths)))
    return PlacedRows(empty, hashes, placed, paths, labels, sum(n for *_, n in found))


def hold_out(parts: Sequence[Part], seed: int, runner: Runner) -> Holdout:
    """Set a fifth of the labelled rows aside for scoring. Every category keeps a row for training."""
    placed = place_rows(parts, seed, runner)
    if not len(rows := _first_fifth(placed)):
        placed = place_rows(parts, seed, runner, by_row=True)
        if not len(rows := _first_fifth(placed)):
            raise InputError(
                "every category has only one row, so none can be held out for scoring: "
                "label more rows, or use `hierle fit` without --min-accuracy and then `hierle predict`"
            )
        log.warning("each category repeats one text, so the score comes from texts that training also saw")
    return placed.holding(rows)


def _first_fifth(placed: PlacedRows) -> np.ndarray:
    order = np.lexsort((placed.hashes, placed.places))
    by_label = placed.labels[order].tocsc()
    spared = placed.hashes[order[by_label.indices[by_label.indptr[1:] - 1]]]  # each category's last row
    is_finite = np.isfinite(placed.places[order])
    free = order[is_finite & ~np.isin(placed.hashes[order], spared)]
    return free[: max(1, np.count_nonzero(is_finite) // N_FOLDS)]


def _labels_and_hashes(empty: Holdout, whole: Documents) -> tuple[list[LabelPath], csr_array, np.ndarray, int]:
    """Return a batch's distinct paths, its labels (n_labelled, n_paths), their hashes, and how many rows have none."""
    batch = whole.labelled()
    paths, positions = distinct_paths(batch.labels.flatten())
    starts = np.cumsum(np.append(0, pc.list_value_length(batch.labels).to_numpy()))
    labels = csr_array((np.ones(len(positions), np.int32), positions, starts), (len(batch), len(paths)))
    return paths, labels, empty.hashes_of(batch), len(whole) - len(batch)
