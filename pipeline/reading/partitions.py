"""Folders named ``key=value``, as Spark and Hive write them: each is a column of the files below it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from pipeline.reading.column_names import plain
from pipeline.reading.table import Chunk, Table
from pipeline.runtime.arrow import string_scalar

Partitions = tuple[tuple[str, str], ...]  # keys and values, outermost first; a null is an empty value

_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_partition(name: str) -> bool:
    """Whether a folder's name gives a column its value."""
    return "=" in name[1:] and not name.startswith(".")


def partitions_of(base: Path, below: Sequence[str]) -> Partitions:
    """Read the folders below an input, and those that lead to it: the input may be one day's partition."""
    above = list(takewhile(is_partition, reversed(base.absolute().parts)))[::-1]
    pairs = (name.split("=", 1) for name in (*above, *below) if is_partition(name))
    return tuple({unquote(key): "" if value == _NULL else unquote(value) for key, value in pairs}.items())


def with_partitions(table: Table, partitions: Partitions) -> Table:
    """Add the partitions' columns to a table. One that the file itself has is read from the file."""
    own = set(map(plain, table.names))
    added = {key: value for key, value in partitions if plain(key) not in own}
    if not added or not table.names:
        return table
    return PartitionedTable(table.path, [*table.names, *added], table, list(added.values()))


@dataclass
class PartitionedTable(Table):
    """A file's columns, followed by those of its folders."""

    path: Path
    names: list[str]
    table: Table
    values: list[str]

    @property
    def in_file(self) -> Table:
        return self.table

    def type_of(self, column: int) -> pa.DataType:
        return self.table.type_of(column) if column < len(self.table.names) else pa.string()

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        n_own = len(self.table.names)
        own = [column for column in columns if column < n_own]
        values = {column: string_scalar(self.values[column - n_own]) for column in columns if column >= n_own}
        for chunk in self.table.chunks(own or [0]):  # one column at least, to count the rows
            added = {column: pa.repeat(value, len(chunk.rows)) for column, value in values.items()}
            yield Chunk(chunk.rows, {column: chunk.columns[column] for column in own} | added)

    def pieces(self) -> Sequence[Table]:
        return [replace(self, table=piece) for piece in self.table.pieces()]
