"""Documents that are passed from Python instead of read from a file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, as_path
from pipeline.reading.parts import bounded
from pipeline.reading.table import BATCH_ROWS
from pipeline.runtime.arrow import numbers_as_text, path_array, string_array
from pipeline.runtime.batch import Batch, Part


@dataclass(frozen=True)
class MemoryPart:
    """Documents that are already in memory."""

    texts: list[str]
    paths: list[LabelPath]

    def batches(self) -> Iterator[Batch]:
        """Pack the documents."""
        for start in range(0, len(self.texts), BATCH_ROWS):
            texts = string_array(self.texts[start : start + BATCH_ROWS])
            rows = np.arange(start + 1, start + 1 + len(texts))
            batch = Batch("", rows, numbers_as_text(rows), texts, path_array(self.paths[start : start + BATCH_ROWS]))
            yield from bounded(batch, "the texts")


def memory_part(texts: Iterable[str | None], paths: Iterable[str | Sequence[str] | None] | None = None) -> Part:
    """Wrap texts, and perhaps their paths or joined labels. None and NaN stand for an empty text, or for no label."""
    if isinstance(texts, str | bytes):
        raise InputError("the texts are a single string: pass a list of them")
    strings = ["" if _is_missing(text) else text for text in texts]
    for row, text in enumerate(strings, 1):
        if not isinstance(text, str):
            raise InputError(f"text {row:,} is of type {type(text).__name__}: pass strings")
    given = [None] * len(strings) if paths is None else paths
    labels = [_given_path(label, row) for row, label in enumerate(given, 1)]
    if len(labels) != len(strings):
        raise InputError(f"there are {len(strings):,} texts and {len(labels):,} paths: pass one path for each text")
    return MemoryPart(cast(list[str], strings), labels)


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"


def _given_path(label: Any, row: int) -> LabelPath:
    if _is_missing(label):
        return ()
    if not isinstance(label, str):
        label = list(label) if isinstance(label, Iterable) else [label]
        if any(isinstance(name, list | tuple | np.ndarray) for name in label):
            raise InputError(f"path {row:,} holds several labels: give each text one path")
        label = ["" if _is_missing(name) else name for name in label]
    path = as_path(label)
    while path and not path[-1]:
        path = path[:-1]
    if "" in path:
        raise InputError(f"path {row:,} has no name at level {path.index('') + 1}: name every level above the last")
    return path
