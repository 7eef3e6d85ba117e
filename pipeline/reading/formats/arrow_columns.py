"""What Parquet and Arrow files have in common: typed columns, and the notes that their writers leave in the schema."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.runtime.arrow import string_array

_NOTE_FAULTS = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class TypedColumns:
    """A file's columns as its writer meant them."""

    path: Path
    stored: pa.Schema
    class_names: dict[str, list[str]] = field(default_factory=dict)  # of Hugging Face's numbered labels, by column
    index: tuple[str, int, int] | None = None  # pandas stores a named range only as its name, start and step

    @classmethod
    def of(cls, path: Path, schema: pa.Schema, n_rows: int | None) -> "TypedColumns":
        """Read the notes in a schema. An index is trusted only if it has ``n_rows``: notes outlive filters."""
        notes = schema.metadata or {}
        index = _range_index(notes, schema, n_rows)
        return cls(path, schema.remove_metadata(), dict(_class_names(_features(path, notes), schema)), index)

    @property
    def names(self) -> list[str]:
        """The stored columns, and then any index."""
        return self.stored.names + ([self.index[0]] if self.index else [])

    def type_of(self, column: int) -> pa.DataType:
        """The type that ``read`` gives."""
        if column == len(self.stored):
            return pa.int64()
        return self._meant(self.names[column], pa.nulls(0, self.stored.field(column).type)).type

    def stored_names(self, columns: list[int]) -> list[str]:
        """The stored columns to read for these: at least one, by which to count the rows."""
        return [self.stored.names[column] for column in columns if column < len(self.stored)] or self.stored.names[:1]

    def read(self, batch: pa.RecordBatch, columns: list[int], rows_before: int) -> dict[int, pa.Array]:
        """Take some columns from a batch of stored ones."""
        names = self.names
        read = {}
        for column in columns:
            if self.index and column == len(self.stored):
                _, start, step = self.index
                read[column] = pa.array(start + step * (rows_before + np.arange(len(batch))), pa.int64())
            else:
                cells = batch.column(names[column])
                cells.validate(full=True)  # stored strings are not checked to be UTF-8
                read[column] = self._meant(names[column], cells)
        return read

    def _meant(self, name: str, cells: pa.Array) -> pa.Array:
        if pa.types.is_dictionary(cells.type):
            return cells.dictionary_decode()
        if pa.types.is_string_view(cells.type):  # few of Arrow's functions take views
            return cells.cast(pa.string())
        return self._named(name, cells) if name in self.class_names else cells

    def _named(self, name: str, numbers: pa.Array) -> pa.Array:
        """Replace numbers with their classes' names. A negative one, as in a test split, is no label."""
        if pa.types.is_nested(numbers.type):
            lists = numbers.cast(pa.list_(numbers.type.value_type))
            named = pa.ListArray.from_arrays(lists.offsets, self._named(name, lists.values))
            return pc.if_else(numbers.is_valid(), named, pa.nulls(len(numbers), named.type))
        classes = self.class_names[name]
        if (largest := pc.max(numbers).as_py() or 0) >= len(classes):
            raise InputError(
                f"{self.path}: the column {name!r} holds the class {largest}, and the file names only "
                f"{len(classes)} classes: write the labels as their names"
            )
        return string_array(classes).take(pc.index_in(numbers, pa.array(np.arange(len(classes)))))


def _features(path: Path, notes: dict[bytes, bytes]) -> dict[str, Any]:
    """Find Hugging Face's description of the columns: in the file, or else beside it."""
    with suppress(*_NOTE_FAULTS):
        return dict(json.loads(notes[b"huggingface"])["info"]["features"])
    for folder in path.parents[:2]:
        with suppress(OSError, *_NOTE_FAULTS):
            return dict(json.loads((folder / "dataset_info.json").read_bytes())["features"])
    return {}


def _class_names(features: dict[str, Any], schema: pa.Schema) -> Iterator[tuple[str, list[str]]]:
    for name, feature in features.items():
        with suppress(*_NOTE_FAULTS):
            kind = schema.field(name).type
            while "names" not in feature:  # a list of classes
                feature = feature[0] if isinstance(feature, list) else feature["feature"]
                kind = kind.value_type
            if pa.types.is_integer(kind) and feature["names"]:
                yield name, list(map(str, feature["names"]))


def _range_index(notes: dict[bytes, bytes], schema: pa.Schema, n_rows: int | None) -> tuple[str, int, int] | None:
    with suppress(*_NOTE_FAULTS):
        (index,) = json.loads(notes[b"pandas"])["index_columns"]
        numbers = range(index["start"], index["stop"], index["step"])
        if len(numbers) == n_rows and isinstance(index["name"], str) and index["name"] not in schema.names:
            return index["name"], numbers.start, numbers.step
    return None
