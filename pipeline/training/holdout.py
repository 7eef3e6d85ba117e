"""A seeded fifth of the labelled rows, set aside for scoring without holding the documents in memory."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import xxhash

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.parallel import Runner

log = logging.getLogger(__name__)

_ONE_IN = 5
_N_LOWEST = 50_000  # with more rows than this, a fifth of the range of keys is as good as an exact fifth


@dataclass(frozen=True)
class Selection:
    """The rows of a part that ``wanted`` marks."""

    part: Part
    wanted: Callable[[Batch], np.ndarray]

    def batches(self) -> Iterator[Batch]:
        chosen = (batch.select(self.wanted(batch)) for batch in self.part.batches())
        return (batch for batch in chosen if len(batch))


def select(parts: Sequence[Part], wanted: Callable[[Batch], np.ndarray]) -> list[Part]:
    """Narrow every part to the rows that ``wanted`` marks."""
    return [Selection(part, wanted) for part in parts]


def unlabelled(batch: Batch) -> np.ndarray:
    """Mark the rows that have no label."""
    return batch.paths.is_null().to_numpy(zero_copy_only=False)


def has_labels(parts: Sequence[Part]) -> bool:
    """Tell whether any row has a label; a test split need have none."""
    return any(batch.paths.null_count < len(batch) for part in parts for batch in part.batches())


@dataclass(frozen=True)
class Holdout:
    """Holds out the labelled rows of lowest key, a hash of the seed and the text.

    Copies of a text so fall on one side, wherever they stand. Each category keeps its row of highest key for training.
    """

    seed: int
    by_row: bool  # the row number is hashed too
    max_key: int
    spared: np.ndarray

    def held(self, batch: Batch) -> np.ndarray:
        """Mark the rows to score."""
        keys = _keys(batch, self.seed, self.by_row)
        return (keys <= self.max_key) & ~np.isin(keys, self.spared) & ~unlabelled(batch)

    def rest(self, batch: Batch) -> np.ndarray:
        """Mark the rows left for training."""
        return ~self.held(batch)

    def held_or_unlabelled(self, batch: Batch) -> np.ndarray:
        """Mark the rows that the whole run answers."""
        return self.held(batch) | unlabelled(batch)


def hold_out(parts: Sequence[Part], seed: int, runner: Runner) -> Holdout:
    """Choose the fifth in one pass over the input."""
    for by_row in (False, True):
        summary = _merge(runner.map(partial(_summarise, seed, by_row), parts, _merge))
        spared = np.unique(np.array(list(summary.highest.values()), np.uint64))
        free = summary.lowest[~np.isin(summary.lowest, spared)][: max(1, summary.n_rows // _ONE_IN)]
        if len(free):
            if by_row:
                log.warning("each category repeats one text, so the score comes from texts that training also saw")
            max_key = int(free[-1]) if summary.n_rows <= _N_LOWEST else 2**64 // _ONE_IN
            return Holdout(seed, by_row, max_key, spared[spared <= max_key])
    raise InputError(
        "every category has only one row, so none can be held out for scoring: "
        "label more rows, or use `hierle fit` without --min-accuracy and then `hierle predict`"
    )


@dataclass(frozen=True)
class _KeySummary:
    n_rows: int
    lowest: np.ndarray  # the lowest keys, sorted
    highest: dict[LabelPath, int]  # each category's highest key


def _keys(batch: Batch, seed: int, by_row: bool) -> np.ndarray:
    seeds = (batch.rows << 32 | seed).tolist() if by_row else [seed] * len(batch)
    return np.fromiter(map(xxhash.xxh3_64_intdigest, batch.texts.cast(pa.binary()).to_pylist(), seeds), np.uint64)


def _summarise(seed: int, by_row: bool, batch: Batch) -> _KeySummary:
    batch = batch.labelled()
    keys = _keys(batch, seed, by_row)
    order = np.argsort(keys)
    paths = map(tuple, batch.paths.take(order).to_pylist())
    return _KeySummary(len(batch), keys[order], dict(zip(paths, keys[order].tolist(), strict=True)))


def _merge(summaries: Iterable[_KeySummary]) -> _KeySummary:
    n_rows, lowest = 0, np.empty(0, np.uint64)
    highest: dict[LabelPath, int] = {}
    for summary in summaries:
        n_rows += summary.n_rows
        lowest = np.sort(np.concatenate((lowest, summary.lowest)))[:_N_LOWEST]
        for path, key in summary.highest.items():
            highest[path] = max(key, highest.get(path, 0))
    return _KeySummary(n_rows, lowest, highest)
