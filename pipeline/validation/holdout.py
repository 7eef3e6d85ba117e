"""A seeded fifth of the labelled rows, set aside for scoring without holding the documents in memory."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner
from pipeline.tree.taxonomy import LabelPath
from pipeline.validation.near_copies import NearCopies, find_near_copies

log = logging.getLogger(__name__)

_ONE_IN = 5
_N_LOWEST = 50_000  # with more rows than this, a fifth of the range of keys is as good as an exact fifth


@dataclass(frozen=True)
class NarrowedPart:
    """The rows of a part that ``wanted`` marks."""

    part: Part
    wanted: Callable[[Documents], np.ndarray]

    def batches(self) -> Iterator[Documents]:
        chosen = (batch.select(self.wanted(batch)) for batch in self.part.batches())
        return (batch for batch in chosen if len(batch))


def select(parts: Sequence[Part], wanted: Callable[[Documents], np.ndarray]) -> list[Part]:
    """Narrow every part to the rows that ``wanted`` marks."""
    return [NarrowedPart(part, wanted) for part in parts]


def unlabelled(batch: Documents) -> np.ndarray:
    """Mark the rows that have no label."""
    return batch.labels.is_null().to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Holdout:
    """Holds out the labelled rows of lowest key, a hash of the seed and the row's group of near copies.

    A group so falls on one side, wherever its rows stand. Each category keeps its group of highest key for training.
    """

    copies: NearCopies
    seed: int
    by_row: bool  # the row number is hashed too
    max_key: int
    spared: np.ndarray

    def held(self, batch: Documents) -> np.ndarray:
        """Mark the rows to score."""
        keys = _keys(batch, self.copies, self.seed, self.by_row)
        return (keys <= self.max_key) & ~np.isin(keys, self.spared) & ~unlabelled(batch)

    def rest(self, batch: Documents) -> np.ndarray:
        """Mark the rows left for training."""
        return ~self.held(batch)

    def held_or_unlabelled(self, batch: Documents) -> np.ndarray:
        """Mark the rows that the whole run answers."""
        return self.held(batch) | unlabelled(batch)


def hold_out(parts: Sequence[Part], seed: int, runner: Runner) -> Holdout:
    """Choose the fifth in two passes over the input: one to find the near copies, and one to rank their groups."""
    copies = find_near_copies(parts, runner)
    for by_row in (False, True):
        summary = _merge(runner.map(partial(_summarise, copies, seed, by_row), parts, _merge))
        spared = np.unique(np.array(list(summary.highest.values()), np.uint64))
        free = summary.lowest[~np.isin(summary.lowest, spared)][: max(1, summary.n_rows // _ONE_IN)]
        if len(free):
            if by_row:
                log.warning("each category repeats one text, so the score comes from texts that training also saw")
            max_key = int(free[-1]) if summary.n_rows <= _N_LOWEST else 2**64 // _ONE_IN
            return Holdout(copies, seed, by_row, max_key, spared[spared <= max_key])
    raise InputError(
        "every category has only one row, so none can be held out for scoring: "
        "label more rows, or use `hierle fit` without --min-accuracy and then `hierle predict`"
    )


@dataclass(frozen=True)
class _KeySummary:
    n_rows: int
    lowest: np.ndarray  # the lowest keys, sorted
    highest: dict[LabelPath, int]  # each category's highest key


def _keys(batch: Documents, copies: NearCopies, seed: int, by_row: bool) -> np.ndarray:
    keys = copies.hashes(batch.texts, seed)
    return scrambled(keys + batch.rows.astype(np.uint64), seed) if by_row else keys


def _summarise(copies: NearCopies, seed: int, by_row: bool, batch: Documents) -> _KeySummary:
    batch = batch.labelled()
    keys = _keys(batch, copies, seed, by_row)
    paths, path_keys = batch.labels.flatten(), keys[pc.list_parent_indices(batch.labels).to_numpy()]
    order = np.argsort(path_keys)
    highest = dict(zip(map(tuple, paths.take(order).to_pylist()), path_keys[order].tolist(), strict=True))
    return _KeySummary(len(batch), np.sort(keys), highest)


def _merge(summaries: Iterable[_KeySummary]) -> _KeySummary:
    n_rows, lowest = 0, np.empty(0, np.uint64)
    highest: dict[LabelPath, int] = {}
    for summary in summaries:
        n_rows += summary.n_rows
        lowest = np.sort(np.concatenate((lowest, summary.lowest)))[:_N_LOWEST]
        for path, key in summary.highest.items():
            highest[path] = max(key, highest.get(path, 0))
    return _KeySummary(n_rows, lowest, highest)
