"""What every format is opened as: named columns that can be streamed in chunks, any number of times."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.runtime.arrow import as_strings, string_array

BATCH_ROWS = 2048
BATCH_CHARACTERS = 2_000_000
BATCH_BYTES = 4 * BATCH_CHARACTERS
MAX_ROW_LENGTH = 64 * MAX_TEXT_LENGTH  # characters; a row must fit in memory before its text can be cut
ROW_TOO_LONG = f"a row is over the limit of {MAX_ROW_LENGTH:,} characters: shorten it"
_SAMPLE_ROWS = 200

Row = tuple[int, list[str]]  # the row's number, from 1, and one cell a column
Columns = list[tuple[str, ...]]
Block = TypeVar("Block")
_HELD: deque[tuple["Table", list[Any]]] = deque(maxlen=2)  # the last short tables that were read


@dataclass(frozen=True)
class Chunk:
    """Some columns of consecutive rows."""

    rows: np.ndarray  # int64: the data rows' numbers
    columns: dict[int, pa.Array]  # by position in the table


class Table(ABC):
    """An input file, or a run of its rows. It holds no open file, and so pickles."""

    path: Path
    names: list[str]  # none where the file is empty
    # A format that names its own columns describes them here, and options that name columns do not apply to it.
    description: ClassVar[str] = ""
    escapes_line_breaks: ClassVar[bool] = False  # its writers often put \n for a line break

    @property
    def in_file(self) -> "Table":
        """The table without any columns that come from the names of its folders."""
        return self

    def type_of(self, column: int) -> pa.DataType:
        """The type that a column is stored with: string, in formats that have no schema."""
        return pa.string()

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Yield the columns at these positions, at most ``BATCH_ROWS`` rows at a time."""

    def pieces(self) -> Sequence["Table"]:
        """Split into runs of rows that can be read independently."""
        return [self]

    def first_texts(self, columns: Sequence[int]) -> dict[int, list[str]]:
        """Look at the first filled cells of those of these columns that hold strings."""
        strings = [column for column in columns if self.type_of(column) in (pa.string(), pa.large_string())]
        try:
            chunk = next(self.chunks(strings), None) if strings else None
        except InputError:  # a fault matters only in a column that is read, and is reported then
            return {}
        if chunk is None:
            return {}
        filled = {column: as_strings(cells).drop_null()[:_SAMPLE_ROWS] for column, cells in chunk.columns.items()}
        return {column: list(filter(None, cells.to_pylist())) for column, cells in filled.items()}

    def holds_lists(self, column: int) -> bool:
        """Whether a column holds lists, stored as such or written out."""
        written = self.first_texts([column]).get(column, [])
        return pa.types.is_nested(self.type_of(column)) or any(cell.lstrip().startswith("[") for cell in written)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"path": self.path.absolute()}  # a cluster's worker has another working folder


class RowTable(Table):
    """A table whose format is read row by row, with every cell a string."""

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Yield the data rows."""

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        for numbers, cells in held_if_short(self, self._blocks()):
            yield Chunk(np.array(numbers, np.int64), {column: string_array(cells[column]) for column in columns})

    def _blocks(self) -> Iterator[tuple[list[int], Columns]]:
        numbers: list[int] = []
        rows: list[list[str]] = []
        size = 0
        for number, cells in self.rows():
            numbers.append(number)
            rows.append(cells)
            size += sum(map(len, cells))
            if size >= BATCH_CHARACTERS or len(rows) == BATCH_ROWS:
                yield numbers, list(zip(*rows, strict=True))
                numbers, rows, size = [], [], 0
        if rows:
            yield numbers, list(zip(*rows, strict=True))


def held_if_short(table: Table, blocks: Iterator[Block], most: int = 2) -> Iterator[Block]:
    """Yield a table's parsed blocks. If they are few, hold them, so that the next pass need not parse the file."""
    for owner, held in tuple(_HELD):
        if owner is table:
            return iter(held)
    first = list(islice(blocks, most + 1))
    if len(first) <= most:
        _HELD.append((table, first))
    return chain(first, blocks)


def chunks_of(blocks: Iterable[dict[int, pa.Array]], first: int = 1) -> Iterator[Chunk]:
    """Number the rows of consecutive blocks, and cut the blocks evenly into chunks."""
    for block in blocks:
        n_rows = len(next(iter(block.values())))
        for rows in np.array_split(np.arange(n_rows), -(-n_rows // BATCH_ROWS)) if n_rows else ():
            yield Chunk(rows + first, {column: cells.slice(rows[0], len(rows)) for column, cells in block.items()})
        first += n_rows
