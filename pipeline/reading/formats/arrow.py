"""Arrow's own files and streams, and what Parquet shares with them: typed columns, and their writers' notes."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.streams import open_seekable
from pipeline.reading.table import BATCH_ROWS, Chunk, Table, chunks_of
from pipeline.runtime.arrow import string_array

_NOTE_FAULTS = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


@dataclass
class ArrowTable(Table):
    """A file's columns as its writer meant them: Feather, or what Hugging Face's ``save_to_disk`` writes."""

    path: Path
    names: list[str]  # the stored columns, and then any index
    stored: pa.Schema
    class_names: dict[str, list[str]]  # of Hugging Face's numbered labels, by column
    index: range | None  # pandas stores a named range only as its ends and step

    @classmethod
    def of(cls, path: Path, schema: pa.Schema, n_rows: int | None) -> Self:
        """Read the notes in a schema. An index is trusted only if it has ``n_rows``: notes outlive filters."""
        notes = schema.metadata or {}
        index = _range_index(notes, schema, n_rows)
        class_names = dict(_class_names(_features(path, notes), schema))
        return cls(
            path, [*schema.names, *index], schema.remove_metadata(), class_names, next(iter(index.values()), None)
        )

    def type_of(self, column: int) -> pa.DataType:
        if column == len(self.stored):
            return pa.int64()
        return self._meant(self.names[column], pa.nulls(0, self.stored.field(column).type)).type

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of(self._blocks(columns))

    def _blocks(self, columns: Sequence[int]) -> Iterator[dict[int, pa.Array]]:
        with open_typed(self.path, "Arrow") as stream:
            yield from self._read(_arrow_batches(stream)[1], columns, 0)

    def _read(
        self, batches: Iterable[pa.RecordBatch], columns: Sequence[int], first: int
    ) -> Iterator[dict[int, pa.Array]]:
        """Take some columns from batches of stored ones, which begin ``first`` rows into the file."""
        for batch in batches:
            read = {}
            for column in columns:
                if self.index and column == len(self.stored):
                    read[column] = pa.array(self.index[first : first + len(batch)], pa.int64())
                else:
                    cells = batch.column(self.names[column])
                    cells.validate(full=True)  # stored strings are not checked to be UTF-8
                    read[column] = self._meant(self.names[column], cells)
            yield read
            first += len(batch)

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


def open_arrow(path: Path) -> ArrowTable:
    """Read the schema."""
    with open_typed(path, "Arrow") as stream:
        schema, batches = _arrow_batches(stream)
        return ArrowTable.of(path, schema, sum(map(len, batches)) if b"pandas" in (schema.metadata or {}) else None)


@contextmanager
def open_typed(path: Path, kind: str) -> Iterator[BinaryIO]:
    """Open an Arrow or a Parquet file. Damage that shows while it is open is an ``InputError``."""
    with open_seekable(path) as stream:
        try:
            yield stream
        except (pa.ArrowException, OSError, KeyError, MemoryError, StopIteration, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole {kind} file ({cause}): write or copy it again") from None


def _arrow_batches(stream: BinaryIO) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(-4, 2)
    if not is_file and stream.read() != bytes(4):  # the mark that ends a stream
        raise OSError("it is cut short")
    stream.seek(0)
    reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batch.validate(full=True)  # its offsets come straight from the file
            yield from (batch.slice(start, BATCH_ROWS) for start in range(0, len(batch), BATCH_ROWS))

    return reader.schema, batches()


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


def _range_index(notes: dict[bytes, bytes], schema: pa.Schema, n_rows: int | None) -> dict[str, range]:
    with suppress(*_NOTE_FAULTS):
        (index,) = json.loads(notes[b"pandas"])["index_columns"]
        numbers = range(index["start"], index["stop"], index["step"])
        if len(numbers) == n_rows and isinstance(index["name"], str) and index["name"] not in schema.names:
            return {index["name"]: numbers}
    return {}
