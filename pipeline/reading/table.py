"""What every format is opened as: named columns that can be streamed in chunks, any number of times."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.streams import Stamps
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_array

BATCH_ROWS = 2048
BATCH_CHARACTERS = 2_000_000
MAX_ROW_LENGTH = 64 * MAX_TEXT_LENGTH  # characters; a row must fit in memory before its text can be cut
ROW_TOO_LONG = f"a row is over the limit of {MAX_ROW_LENGTH:,} characters: shorten it"
_SAMPLE_ROWS = 200
_MAX_HELD_BYTES = 1 << 26

Row = tuple[int, list[str]]  # the row's number, from 1, and one cell a column
Run = tuple[Sequence[int], Callable[[int], Sequence[str]]]  # some rows' numbers, and what gives a column's cells
Added = tuple[list[int], Callable[["Chunk"], pa.Array]]  # the stored columns that a column is made from, and how
_HELD: deque[tuple["Table", list["Chunk"]]] = deque(maxlen=2)  # the last small tables that were parsed


@dataclass(frozen=True)
class Chunk:
    """Some columns of consecutive rows."""

    path: Path
    rows: np.ndarray  # int64: the data rows' numbers
    columns: dict[int, pa.Array]  # by position in the table

    def strings(self, column: int, joiner: str = "") -> pa.Array:
        """Write a column as strings: empty for a null, and JSON for a nested value, unless ``joiner`` joins a list."""
        cells = self.columns[column]
        try:
            return (joined_lists(cells, joiner) if joiner and is_flat_list(cells) else as_strings(cells)).fill_null("")
        except pa.ArrowException as error:  # such as for bytes that are not UTF-8
            cause = f"a column cannot be read as text ({error})"
            raise InputError(f"{self.path}: {cause}: store it as UTF-8 strings") from None


@dataclass
class Table(ABC):
    """An input file, or a run of its rows. It holds no open file, and so pickles."""

    path: Path
    names: list[str]  # none where the file is empty
    _: KW_ONLY
    encoding: str = ""  # of a text file
    types: dict[int, pa.DataType] = field(default_factory=dict)  # by position; any other column holds strings
    added: dict[int, Added] = field(default_factory=dict)  # the last columns, which the file does not store as such
    stamps: Stamps = field(default_factory=Stamps)
    # A format that names its own columns describes them here, and options that name columns do not apply to it.
    description = ""
    escapes_line_breaks = False  # its writers often put \n for a line break

    @property
    def own_names(self) -> list[str]:
        """The names of the columns that the file stores."""
        return self.names[: len(self.names) - len(self.added)]

    @abstractmethod
    def _stored_chunks(self, columns: Sequence[int]) -> Iterator[Chunk]: ...

    def chunks(self, columns: Iterable[int | None]) -> Iterator[Chunk]:
        """Yield the columns at these positions. A file that has changed since it was opened is an ``InputError``."""
        wanted = {at for at in columns if at is not None}
        added = {at: self.added[at] for at in sorted(wanted & self.added.keys())}
        stored = wanted.union(*(needed for needed, _ in added.values())) - added.keys()
        with self.stamps.watching():
            for chunk in self._stored_chunks(sorted(stored)):
                chunk.columns.update({at: make(chunk) for at, (_, make) in added.items()})
                yield chunk

    def pieces(self) -> Sequence["Table"]:
        """Split into runs of rows that can be read independently."""
        return [self]

    def type_of(self, column: int) -> pa.DataType:
        """The type that a column is read with."""
        return self.types.get(column, pa.string())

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
        # A cluster's worker has another working folder, and may hold its own copy of the file, with other times.
        return self.__dict__ | {"path": self.path.absolute(), "stamps": Stamps()}


class ParsedTable(Table):
    """A table of strings, in a format that is parsed whole to give any column. A small one is parsed only once."""

    _is_large = False

    @abstractmethod
    def runs(self) -> Iterator[Run]:
        """Parse the data rows, some at a time."""

    def _stored_chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        held = next((runs for owner, runs in tuple(_HELD) if owner is self), None)
        for run in held or self._packed(columns):
            empty = pa.repeat("", len(run.rows))  # a key of JSON may first appear in a later run
            yield Chunk(self.path, run.rows, {at: run.columns.get(at, empty) for at in columns})

    def _packed(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Pack and hold every column, for the next pass, until the table proves too large for that."""
        held: list[Chunk] = []
        size = 0
        for numbers, cells_of in self.runs():
            wanted = columns if self._is_large else range(len(self.own_names))
            run = Chunk(self.path, np.array(numbers, np.int64), {at: string_array(cells_of(at)) for at in wanted})
            size += sum(cells.nbytes for cells in run.columns.values())
            self._is_large |= size > _MAX_HELD_BYTES
            held = [] if self._is_large else [*held, run]
            yield run
        if held:
            _HELD.append((self, held))


@dataclass
class HeldTable(Table):
    """A table whose rows are in memory."""

    rows: list[Row]
    description: str = ""

    def _stored_chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, len(self.rows), BATCH_ROWS):
            numbers, rows = zip(*self.rows[start : start + BATCH_ROWS], strict=True)
            yield Chunk(self.path, np.array(numbers), {at: string_array([row[at] for row in rows]) for at in columns})


def in_runs(rows: Iterable[Row]) -> Iterator[Run]:
    """Gather the rows of a format that is read row by row."""
    for batch in in_batches(rows):
        yield list(batch), list(zip(*batch.values(), strict=True)).__getitem__


def in_batches(rows: Iterable[Row]) -> Iterator[dict[int, list[str]]]:
    """Take as many rows at a time as a batch may hold, by their numbers."""
    batch, size = {}, 0
    for number, cells in rows:
        batch[number] = cells
        size += len("".join(cells))
        if len(batch) == BATCH_ROWS or size >= BATCH_CHARACTERS:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch
