"""What passes from the readers to the stages: batches of documents, and the parts of the input that yield them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

PATH_TYPE = pa.list_(pa.string())
LABEL_SET_TYPE = pa.list_(PATH_TYPE)


def label_set_array(sets: Sequence[Sequence[Sequence[str]]]) -> pa.Array:
    """Pack each row's paths; a row without any becomes null."""
    return pa.array([paths or None for paths in sets], LABEL_SET_TYPE)


@dataclass(frozen=True)
class Batch:
    """Consecutive documents of one input file."""

    source: str  # the file's name, relative to the input
    rows: np.ndarray  # int64: each document's data row in that file, from 1
    ids: pa.Array  # string, never null
    texts: pa.Array  # string, never null
    paths: pa.Array  # PATH_TYPE, null where a row has no label
    kept: dict[str, pa.Array] = field(default_factory=dict)  # the columns of --keep-columns
    n_cut: int = 0  # texts cut at the length limit
    label_sets: pa.Array | None = None  # LABEL_SET_TYPE, if several labels are read; ``paths`` is then the first

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, mask: np.ndarray) -> "Batch":
        """Keep the rows where ``mask`` is true."""
        if mask.all():
            return self
        bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
        chosen = pa.Array.from_buffers(pa.bool_(), len(mask), [None, bits])  # pa.array would import pandas
        return replace(
            self,
            rows=self.rows[mask],
            ids=self.ids.filter(chosen),
            texts=self.texts.filter(chosen),
            paths=self.paths.filter(chosen),
            kept={name: column.filter(chosen) for name, column in self.kept.items()},
            label_sets=None if self.label_sets is None else self.label_sets.filter(chosen),
        )

    def slice(self, rows: slice) -> "Batch":
        """Keep a run of rows, without copying them."""
        return replace(
            self,
            rows=self.rows[rows],
            ids=self.ids[rows],
            texts=self.texts[rows],
            paths=self.paths[rows],
            kept={name: column[rows] for name, column in self.kept.items()},
            label_sets=None if self.label_sets is None else self.label_sets[rows],
        )

    def labelled(self) -> "Batch":
        """Keep the rows that have a label."""
        return self.select(self.paths.is_valid().to_numpy(zero_copy_only=False))


class Part(Protocol):
    """A piece of the input that can be read on its own, any number of times, here or on a cluster's worker."""

    def batches(self) -> Iterator[Batch]: ...
