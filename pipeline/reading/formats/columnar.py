"""Parquet, and Arrow's own files and streams: typed columns, which stay in Arrow's memory from file to batch."""

import io
import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import BATCH_CHARACTERS, BATCH_ROWS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table
from pipeline.runtime.arrow import string_array

_BATCH_BYTES = 4 * BATCH_CHARACTERS
_PIECE_ROWS = 8 * BATCH_ROWS  # smaller row groups are read together
_NOTE_FAULTS = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


@dataclass
class ColumnarTable(Table):
    """An Arrow file, or consecutive row groups of a Parquet file, with the columns as their writer meant them."""

    kind: str  # "parquet" or "arrow"
    class_names: dict[str, list[str]]  # of Hugging Face's numbered labels, by column
    index: dict[str, range]  # a column that pandas stored only as its ends and step
    groups: dict[int, range]  # the rows of each row group

    def pieces(self) -> Sequence[Table]:
        runs = groupby(self.groups.items(), lambda group: group[1].start // _PIECE_ROWS)
        return [replace(self, groups=dict(run)) for _, run in runs] or [self]

    def _stored_chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        names = {column: self.names[column] for column in columns}
        stored = [name for name in names.values() if name not in self.index] or self.names[:1]  # to count the rows
        first = min((rows.start for rows in self.groups.values()), default=0)
        with _opened(self.path, self.kind) as stream:
            for batch in _arrow_batches(stream)[1] if self.kind == "arrow" else self._parquet_batches(stream, stored):
                batch.validate(full=True)  # offsets and strings come straight from the file
                for start in range(0, len(batch), BATCH_ROWS):  # a dictionary is decoded a little at a time
                    rows = batch.slice(start, BATCH_ROWS)
                    cells = {name: pa.array(ids[first : first + len(rows)]) for name, ids in self.index.items()}
                    cells |= {name: self.meant(name, rows.column(name)) for name in stored}
                    numbers = np.arange(len(rows)) + first + 1
                    yield Chunk(self.path, numbers, {at: cells[name] for at, name in names.items()})
                    first += len(rows)

    def _parquet_batches(self, stream: IO[bytes], names: list[str]) -> Iterator[pa.RecordBatch]:
        """Take fewer rows at a time where they are long."""
        file = _parquet(stream)
        paths = enumerate(leaf.path for leaf in file.schema)  # those of the values inside lists too
        leaves = {at: path for at, path in paths if path in names or path.split(".")[0] in names}
        encoded = _parquet(stream, metadata=file.metadata, read_dictionary=list(leaves.values()))
        row_bytes = 1.0
        for group, rows in self.groups.items():
            n_rows = len(rows)
            mean = sum(file.metadata.row_group(group).column(at).total_uncompressed_size for at in leaves) / n_rows
            if mean > MAX_ROW_LENGTH:
                raise InputError(f"{self.path}: {ROW_TOO_LONG}")
            if mean * n_rows * min(n_rows, BATCH_ROWS) > 4 * _BATCH_BYTES:  # the mean counts a repeated value once
                first = next(encoded.iter_batches(1, [group], names, use_threads=False))
                mean = max(mean, sum(map(_longest_in_dictionary, first.columns)) / 4)
            row_bytes = max(row_bytes, mean)
        size = max(1, min(BATCH_ROWS, int(_BATCH_BYTES / row_bytes)))
        return file.iter_batches(size, list(self.groups), names, use_threads=False) if self.groups else iter(())

    def meant(self, name: str, cells: pa.Array) -> pa.Array:
        """Decode a column, and name its classes. A negative one, as in a test split, is no label."""
        if pa.types.is_dictionary(cells.type):
            return cells.dictionary_decode()
        if pa.types.is_string_view(cells.type):  # few of Arrow's functions take views
            return cells.cast(pa.string())
        if not (classes := self.class_names.get(name)):
            return cells
        if pa.types.is_nested(cells.type):
            lists = cells.cast(pa.list_(cells.type.value_type))
            named = pa.ListArray.from_arrays(lists.offsets, self.meant(name, lists.values))
            return pc.if_else(cells.is_valid(), named, pa.nulls(len(cells), named.type))
        if (largest := pc.max(cells).as_py() or 0) >= len(classes):
            raise InputError(
                f"{self.path}: the column {name!r} holds the class {largest}, and the file names only "
                f"{len(classes)} classes: write the labels as their names"
            )
        return string_array(classes).take(pc.index_in(cells, pa.array(np.arange(len(classes)))))


def open_columnar(path: Path, kind: str) -> ColumnarTable:
    """Read the schema, and its writer's notes."""
    with _opened(path, kind) as stream:
        if kind == "parquet":
            file = _parquet(stream)
            schema = file.schema_arrow
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        else:
            schema, batches = _arrow_batches(stream)
            sizes = [sum(map(len, batches))] if b"pandas" in (schema.metadata or {}) else []  # only its index needs it
        index, class_names = _range_index(schema, sum(sizes)), dict(_class_names(_features(path, schema), schema))
        groups = {group: range(*ends) for group, ends in enumerate(pairwise([0, *accumulate(sizes)])) if sizes[group]}
        table = ColumnarTable(path, [*schema.names, *index], kind, class_names, index, groups)
        types = [table.meant(column.name, pa.nulls(0, column.type)).type for column in schema]
        return replace(table, types=dict(enumerate(types + [pa.int64()] * len(index))))


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[IO[bytes]]:
    """Open a file, or a temporary copy if it is compressed. Damage that shows meanwhile is an ``InputError``."""
    with open_bytes(path) as stream, ExitStack() as stack:
        file = stream if isinstance(stream.raw, io.FileIO) else stack.enter_context(tempfile.TemporaryFile())
        if file is not stream:
            shutil.copyfileobj(stream, file)
            file.seek(0)
        try:
            yield file
        except (pa.ArrowException, OSError, KeyError, MemoryError, StopIteration, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole {kind.title()} file ({cause}): write or copy it again") from None


def _parquet(stream: IO[bytes], **options: Any) -> pq.ParquetFile:
    """With a buffer and no prefetching, a row group is read page by page, however large it is."""
    return pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True, **options)


def _longest_in_dictionary(cells: pa.Array) -> int:
    """One row that is read without decoding brings the whole dictionary with it."""
    while isinstance(cells, pa.ListArray | pa.LargeListArray):
        cells = cells.values
    return (pc.max(pc.binary_length(cells.dictionary)).as_py() or 0) if isinstance(cells, pa.DictionaryArray) else 0


def _arrow_batches(stream: IO[bytes]) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(-4, 2)
    if not is_file and stream.read() != bytes(4):  # the mark that ends a stream
        raise OSError("it is cut short")
    stream.seek(0)
    reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
    return reader.schema, map(reader.get_batch, range(reader.num_record_batches)) if is_file else iter(reader)


def _features(path: Path, schema: pa.Schema) -> dict[str, Any]:
    """Find Hugging Face's description of the columns: in the file, or else beside it."""
    with suppress(*_NOTE_FAULTS):
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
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


def _range_index(schema: pa.Schema, n_rows: int) -> dict[str, range]:
    """An index is trusted only if it has ``n_rows``, as notes outlive filters."""
    with suppress(*_NOTE_FAULTS):
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        numbers = range(index["start"], index["stop"], index["step"])
        if len(numbers) == n_rows and isinstance(index["name"], str) and index["name"] not in schema.names:
            return {index["name"]: numbers}
    return {}
