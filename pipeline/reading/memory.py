"""Documents and taxonomies that are passed from Python instead of read from a file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.labels.cells import name_of
from pipeline.reading.labels.given import GivenLabels, frame_columns, is_missing, listed, plain_value, read_given
from pipeline.reading.labels.separators import split
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import bounded, without_empty_labels
from pipeline.reading.table import BATCH_ROWS
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import Documents, Part, label_set_array
from pipeline.tree.taxonomy import LabelSet, Taxonomy


@dataclass(frozen=True)
class MemoryPart:
    """Documents that are already in memory."""

    texts: list[str]
    labels: list[LabelSet]

    def batches(self) -> Iterator[Documents]:
        """Pack the documents. Each has its number as its id."""
        for start in range(0, len(self.texts), BATCH_ROWS):
            texts, labels = self.texts[start : start + BATCH_ROWS], self.labels[start : start + BATCH_ROWS]
            rows = np.arange(len(texts)) + start + 1
            batch = Documents("", rows, pa.array(rows).cast(pa.string()), string_array(texts), label_set_array(labels))
            yield from bounded(without_empty_labels(batch), "the texts")


def memory_part(texts: Any, labels: Any = None, text_columns: Sequence[str] = ()) -> Part:
    """Wrap texts, and perhaps their labels: as ``read_given`` returns them, or in any form that it takes.

    The texts are a list, a series or an array, or a frame whose columns are joined as a file's are. ``text_columns``
    are those that a model was trained on. None and NaN stand for an empty text.
    """
    strings = _strings(texts, text_columns)
    if labels is None:
        return MemoryPart(strings, [()] * len(strings))
    sets = (labels if isinstance(labels, GivenLabels) else read_given(labels)).sets
    if len(sets) != len(strings):
        raise InputError(f"there are {len(strings):,} texts and {len(sets):,} paths: pass one path for each text")
    return MemoryPart(strings, sets)


def text_columns_of(texts: Any) -> tuple[str, ...]:
    """The names of a frame's columns, for a model to remember; none for any other kind of input."""
    names = list(frame_columns(texts) or ())
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def given_taxonomy(declared: Taxonomy | str | PathLike[str] | Iterable[Any] | None) -> Taxonomy | None:
    """Take a taxonomy, read one from a file, or make one of some paths. No paths declare nothing."""
    if declared is None or isinstance(declared, Taxonomy):
        return declared
    if isinstance(declared, str | PathLike):
        return declared_taxonomy(ReadOptions(taxonomy=Path(declared))) if declared else None
    if isinstance(declared, Mapping) or frame_columns(declared) is not None:
        raise InputError(f"the taxonomy is a {type(declared).__name__}: pass a file, a Taxonomy or a list of paths")
    labels = map(plain_value, listed(declared))
    paths = [list(map(name_of, x)) if isinstance(x, list | tuple) else split(name_of(x), None) for x in labels]
    return Taxonomy(paths) if paths else None


def _strings(texts: Any, trained: Sequence[str]) -> list[str]:
    if isinstance(texts, str | bytes):
        raise InputError("the texts are a single string: pass a list of them")
    if isinstance(texts, Mapping) or not (isinstance(texts, Iterable) or hasattr(texts, "__array__")):
        raise InputError(f"the texts are of type {type(texts).__name__}: pass a list, an array or a frame of strings")
    if (frame := frame_columns(texts)) is not None:
        columns = [_column(frame[name], f" of the column {name!r}") for name in _chosen(list(frame), trained)]
    elif isinstance(texts, np.ndarray) and texts.ndim == 2:
        columns = [_column(column, f" of column {position}") for position, column in enumerate(texts.T)]
    else:
        return _column(texts, "")
    return ["\n".join(filter(None, row)) for row in zip(*columns, strict=True)]


def _chosen(names: list[Any], trained: Sequence[str]) -> Sequence[Any]:
    """The model's columns, if it has any, or else all of them."""
    if missing := [name for name in trained if name not in names]:
        raise InputError(
            f"the model was trained on the columns {list(trained)}: add {missing[0]!r} to the frame, or pass a list"
        )
    return trained or names


def _column(column: Any, where: str) -> list[str]:
    values = listed(column)
    for row, text in enumerate(values, 1):
        if not isinstance(text, str) and not is_missing(text):
            raise InputError(f"text {row:,}{where} is of type {type(text).__name__}: pass strings")
    return [text if isinstance(text, str) else "" for text in values]
