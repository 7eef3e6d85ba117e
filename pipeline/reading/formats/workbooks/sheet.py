"""What every kind of workbook is read into."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple
from zipfile import ZipFile

from pipeline.reading.table import MAX_ROW_LENGTH

MAX_CELLS = 50_000_000  # from A1 to the last filled row and column
_MAX_GROWTH = 100  # real sheets are far less sparse than this, and pack far less well


class UnusableWorkbookError(Exception):
    """A workbook that is whole, yet cannot be read. Whoever catches this knows the file."""


class Merge(NamedTuple):
    """A cell that is merged downwards. Rows and columns count from 0."""

    row: int
    column: int
    last_row: int


@dataclass(frozen=True)
class Sheet:
    """A visible sheet's cells, as they are shown."""

    title: str
    rows: list[list[str]]
    merges: list[Merge] = field(default_factory=list)
    bare_formula: str | None = None  # the first cell with a formula and no saved value

    def with_merges_filled(self) -> "Sheet":
        """Give a merged cell's value to each filled row that it spans."""
        rows = list(self.rows)
        for first, column, last in self.merges:
            value = rows[first][column] if first < len(rows) and column < len(rows[first]) else ""
            for position in range(first + 1, min(last + 1, len(rows))) if value else ():
                if any(cells := rows[position]):
                    padding = [""] * (column - len(cells))
                    rows[position] = [*cells[:column], *padding, value, *cells[column + 1 :]]
        return replace(self, rows=rows, merges=[])


def check_size(n_rows: int, n_columns: int, n_filled: int) -> None:
    """Refuse a sheet that one stray cell makes too large to hold."""
    if n_rows * n_columns > min(MAX_CELLS, 2_000_000 + _MAX_GROWTH * n_filled):
        raise UnusableWorkbookError(
            f"a sheet of {n_filled:,} filled cells reaches row {n_rows:,} and column {n_columns:,}, which is over the "
            "limit: delete the cells outside its table, or save it as CSV"
        )


def check_unpacked(archive: ZipFile, n_repeated: int = 0) -> None:
    """Refuse a small file that would fill the memory. ``n_repeated`` characters are stored once and used often."""
    parts = archive.infolist()
    size = n_repeated + sum(part.file_size for part in parts)
    if size > MAX_ROW_LENGTH + _MAX_GROWTH * sum(part.compress_size for part in parts):
        raise UnusableWorkbookError(
            f"it unpacks to {size // 10**6:,} MB, over the limit of {_MAX_GROWTH} times its size: shorten its "
            "longest cells, or save it as CSV"
        )
