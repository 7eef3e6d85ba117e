"""Columns that a file does not store as such: its partitions, those added to its table later, and nested fields."""

from functools import partial, reduce

import pyarrow as pa

from pipeline.reading.column_names import plain
from pipeline.reading.files import InputFile
from pipeline.reading.formats.detection import open_table
from pipeline.reading.formats.json_lines import nested_field
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import Stamps
from pipeline.reading.table import Added, Chunk, Table


def open_file(file: InputFile, options: ReadOptions) -> Table:
    """Open a file with all of these columns. One that the file itself has is read from the file."""
    stamps = Stamps.of([file.path])
    with stamps.watching():
        table = open_table(file.path, options)
    table.stamps, own = stamps, set(map(plain, table.names))
    values = {column.name: pa.nulls(1, column.type)[0] for column in file.delta_columns}
    values |= {key: pa.scalar(value) for key, value in file.partitions}
    added: dict[str, tuple[pa.DataType, Added]] = {
        name: (value.type, ([], partial(_repeated, value))) for name, value in values.items()
    }
    for name in options.named_columns():
        if "." in name and plain(name) not in own and (nested := _nested(table, name)):
            added[name] = nested
    for name in added if own else ():
        if plain(name) not in own:
            table.types[len(table.names)], table.added[len(table.names)] = added[name]
            table.names = [*table.names, name]
    return table


def _nested(table: Table, name: str) -> tuple[pa.DataType, Added] | None:
    """Find the field that a dotted name reaches: in the schema, or else in the JSON of some row."""
    top, *keys = name.split(".")
    if top not in table.names:
        return None
    column = table.names.index(top)
    empty, field = pa.nulls(0, table.type_of(column)), partial(_field, column, keys)
    in_schema = name in reduce(lambda flat, _: flat.flatten(), keys, pa.table({top: empty})).column_names
    if in_schema or any(len(field(chunk).drop_null()) for chunk in table.chunks([column])):
        return nested_field(empty, keys).type, ([column], field)
    return None


def _repeated(value: pa.Scalar, chunk: Chunk) -> pa.Array:
    return pa.repeat(value, len(chunk.rows))


def _field(column: int, keys: list[str], chunk: Chunk) -> pa.Array:
    cells = chunk.columns[column]
    return nested_field(cells if cells.type.num_fields else chunk.strings(column), keys)
