"""Columns that a file does not store as such: its partitions, those added to its table later, and nested fields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa

from pipeline.reading.column_names import plain
from pipeline.reading.files import InputFile
from pipeline.reading.formats.detection import open_table
from pipeline.reading.formats.json_lines import json_field
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import Chunk, Table
from pipeline.runtime.arrow import string_scalar

Nested = tuple[int, list[str]]  # a column, and the keys that lead to a field within it


@dataclass
class ExtendedTable(Table):
    """A file's columns, followed by others: each has one value throughout, or is a nested field."""

    table: Table
    added: dict[int, pa.Scalar | Nested]  # by position

    @property
    def in_file(self) -> Table:
        return self.table

    def type_of(self, column: int) -> pa.DataType:
        added = self.added.get(column)
        if isinstance(added, tuple):
            return _field(pa.nulls(0, self.table.type_of(added[0])), added[1]).type
        return self.table.type_of(column) if added is None else added.type

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        added = {column: self.added[column] for column in columns if column in self.added}
        own = {*columns, *(each[0] for each in added.values() if isinstance(each, tuple))} - added.keys()
        for chunk in self.table.chunks(sorted(own) or [0]):  # one column at least, to count the rows
            cells = dict(chunk.columns)
            for column, each in added.items():
                is_nested = isinstance(each, tuple)
                cells[column] = _field(cells[each[0]], each[1]) if is_nested else pa.repeat(each, len(chunk.rows))
            yield Chunk(chunk.rows, {column: cells[column] for column in columns})

    def pieces(self) -> Sequence[Table]:
        return [replace(self, table=piece) for piece in self.table.pieces()]


def open_file(file: InputFile, options: ReadOptions) -> Table:
    """Open a file with all of these columns. One that the file itself has is read from the file."""
    table = open_table(file.path, options)
    added = {column.name: pa.nulls(1, column.type)[0] for column in file.delta_columns}
    added |= {key: string_scalar(value) for key, value in file.partitions}
    own = set(map(plain, table.names))
    for name in options.named_columns():
        if "." in name and plain(name) not in own and (nested := _nested(table, name)):
            added[name] = nested
    added = {name: each for name, each in added.items() if plain(name) not in own}
    if not added or not table.names:
        return table
    return ExtendedTable(table.path, [*table.names, *added], table, dict(enumerate(added.values(), len(table.names))))


def _nested(table: Table, name: str) -> Nested | None:
    """Find the field that a dotted name reaches: in the schema, or else in the JSON of some row."""
    top, *keys = name.split(".")
    if top not in table.names:
        return None
    column = table.names.index(top)
    stored = pa.table({top: pa.nulls(0, table.type_of(column))})
    if name in reduce(lambda flat, _: flat.flatten(), keys, stored).column_names:
        return column, keys
    fields = (_field(chunk.columns[column], keys) for chunk in table.chunks([column]))
    return (column, keys) if any(cells.null_count < len(cells) for cells in fields) else None


def _field(cells: pa.Array, keys: list[str]) -> pa.Array:
    if not keys:
        return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    if pa.types.is_struct(cells.type) and (position := cells.type.get_field_index(keys[0])) >= 0:
        return _field(cells.flatten()[position], keys[1:])
    return json_field(cells, keys)
