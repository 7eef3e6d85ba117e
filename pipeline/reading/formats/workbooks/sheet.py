"""What every kind of workbook is read into."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

MAX_CELLS = 50_000_000  # from A1 to the last filled row and column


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


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse a sheet that one stray cell makes too large to hold."""
    if n_rows * n_columns > MAX_CELLS:
        raise UnusableWorkbookError(
            f"a sheet reaches row {n_rows:,} and column {n_columns:,}, which is over the limit of "
            f"{MAX_CELLS:,} cells: delete the cells outside its table, or save it as CSV"
        )
