"""What every format is opened as: named columns that can be streamed in chunks, any number of times."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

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
_MAX_HELD_BYTES = 1 << 26

Row = tuple[int, list[str]]  # the row's number, from 1, and one cell a column
Run = tuple[Sequence[int], Callable[[int], Sequence[str]]]  # some rows' numbers, and what gives a column's cells
_HELD: deque[tuple["Table", list["Chunk"]]] = deque(maxlen=2)  # the last small tables that were parsed


@dataclass(frozen=True)
class Chunk:
    """Some columns of consecutive rows."""

    rows: np.ndarray  # int64: the data rows' numbers
    columns: dict[int, pa.Array]  # by position in the table


@dataclass
class Table(ABC):
    """An input file, or a run of its rows. It holds no open file, and so pickles."""

    path: Path
    names: list[str]  # none where the file is empty
    encoding: str = field(default="", kw_only=True)  # of a text file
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

    def strings(self) -> Iterator[Row]:
        """Yield each row with all its cells as strings: empty for a null, and JSON for a nested value."""
        for chunk in self.chunks(range(len(self.names))) if self.names else ():
            columns = (as_strings(cells).to_pylist() for cells in chunk.columns.values())
            for number, *cells in zip(chunk.rows.tolist(), *columns, strict=True):
                yield number, [cell or "" for cell in cells]

    def first_texts(self, columns: Sequence[int]) -> dict[int, list[str]]:
        """Look at the first filled cells of those of these columns that hold strings."""
        strings = [column for column in columns if self.type_of(column) in (pa.string(), pa.large_string())]
        try:
            chunk = next(self.chunks(strings), None) if strings else None
        except InputError:  # a fault matters only in a column that is read, and is reported then
            return {}
        filled = {column: chunk.columns[column].drop_null()[:_SAMPLE_ROWS] for column in strings} if chunk else {}
        return {column: list(filter(None, cells.to_pylist())) for column, cells in filled.items()}

    def holds_lists(self, column: int) -> bool:
        """Whether a column holds lists, stored as such or written out."""
        written = self.first_texts([column]).get(column, [])
        return pa.types.is_nested(self.type_of(column)) or any(cell.lstrip().startswith("[") for cell in written)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"path": self.path.absolute()}  # a cluster's worker has another working folder


class ParsedTable(Table):
    """A table of strings, in a format that is parsed whole to give any column. A small one is parsed only once."""

    _is_large = False

    @abstractmethod
    def runs(self) -> Iterator[Run]:
        """Parse the data rows, some at a time."""

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        held = next((runs for owner, runs in tuple(_HELD) if owner is self), None)
        for run in held or self._packed(columns):
            # A key of JSON may first appear in a later run.
            cells = {at: run.columns.get(at) or string_array([""] * len(run.rows)) for at in columns}
            for rows in np.array_split(np.arange(len(run.rows)), -(-len(run.rows) // BATCH_ROWS)):
                yield Chunk(run.rows[rows], {at: cells[at].slice(rows[0], len(rows)) for at in columns})

    def _packed(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Pack and hold every column, for the next pass, until the table proves too large for that."""
        held: list[Chunk] = []
        size = 0
        for numbers, cells_of in self.runs():
            wanted = columns if self._is_large else range(len(self.names))
            run = Chunk(np.array(numbers, np.int64), {column: string_array(cells_of(column)) for column in wanted})
            size += sum(cells.nbytes for cells in run.columns.values())
            self._is_large |= size > _MAX_HELD_BYTES
            held = [] if self._is_large else [*held, run]
            yield run
        if held:
            _HELD.append((self, held))


class RowTable(ParsedTable):
    """A table whose format is read row by row."""

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Yield the data rows."""

    def runs(self) -> Iterator[Run]:
        rows = self.rows()
        while run := dict(_one_batch(rows)):
            yield list(run), list(zip(*run.values(), strict=True)).__getitem__


def _one_batch(rows: Iterator[Row]) -> Iterator[Row]:
    size = 0
    for number, cells in islice(rows, BATCH_ROWS):
        yield number, cells
        if (size := size + sum(map(len, cells))) >= BATCH_CHARACTERS:
            return
