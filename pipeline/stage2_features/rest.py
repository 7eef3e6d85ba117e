"""The rows that a large corpus's sample leaves out. Only the solver needs them, so they are not held in memory."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product, repeat
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.runtime.spill import SpilledList
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counts import CountedRows, count_rows


def shard_numbers(split_hashes: np.ndarray, n_shards: int) -> np.ndarray:
    """Deal rows at random. The shards of an input that is sorted by label would otherwise each have few labels."""
    return split_hashes % np.uint64(n_shards)


@dataclass(frozen=True)
class SpilledRest:
    """The rows of one input whose split hashes are above ``limit``, in a temporary file of this machine."""

    limit: int
    batches: SpilledList[CountedRows]

    def deal(self, n_shards: int) -> list[Iterator[CountedRows]]:
        """Return each shard's rows, in the order of the input."""
        return [self._share(number, n_shards) for number in range(n_shards)]

    def _share(self, number: int, n_shards: int) -> Iterator[CountedRows]:
        return (rows.take(shard_numbers(rows.split_hashes, n_shards) == number) for rows in self.batches)


@dataclass(frozen=True)
class UnreadRest:
    """The same rows, still in the input. Workers send each shard its texts, and count those again for each fit."""

    limit: int
    runner: Runner
    parts: Sequence[Part]
    tokeniser: Tokeniser
    split_hashes: Callable[[pa.Array], np.ndarray]
    _dealt: dict[int, list[Any]] = field(default_factory=dict)

    def deal(self, n_shards: int) -> list[Any]:
        """Return the same, held by the runner."""
        runner = self.runner
        if n_shards not in self._dealt:
            split = partial(_split_part, n_shards, self.limit)
            by_part = runner.each(split, zip(repeat(runner.held(self.split_hashes)), self.parts))
            pieces = runner.each(operator.getitem, product(by_part, range(n_shards)))
            tokeniser = runner.held(self.tokeniser)
            calls = [(tokeniser, *pieces[number::n_shards]) for number in range(n_shards)]
            self._dealt[n_shards] = runner.each(_Texts, calls)
        return self._dealt[n_shards]


Rest = SpilledRest | UnreadRest


def _split_part(
    n_shards: int, limit: int, split_hashes: Callable[[pa.Array], np.ndarray], part: Part
) -> list[list[pa.Table]]:
    """Return each shard's texts and labels, in batches of about the size that they were read in."""
    pieces: list[list[pa.Table]] = [[] for _ in range(n_shards)]
    for batch in map(Documents.labelled, part.batches()):
        hashes = split_hashes(batch.texts)
        numbers = shard_numbers(hashes, n_shards)
        rows = pa.table({"text": batch.texts, "labels": batch.labels, "hash": hashes})
        for number, own in enumerate(pieces):
            own.append(rows.filter((numbers == number) & (hashes > limit)))
    return [[pa.concat_tables(own[i : i + n_shards]) for i in range(0, len(own), n_shards)] for own in pieces]


class _Texts:
    """One shard's texts, which are counted as they are read."""

    def __init__(self, tokeniser: Tokeniser, *pieces: list[pa.Table]) -> None:
        self._tokeniser, self._batches = tokeniser, [batch for piece in pieces for batch in piece if len(batch)]

    def __iter__(self) -> Iterator[CountedRows]:
        for batch in self._batches:
            texts, labels, hashes = (column.combine_chunks() for column in batch.columns)
            yield count_rows(self._tokeniser(texts), labels, hashes.to_numpy())
