"""What every kind of workbook is read into."""

from dataclasses import dataclass, field

MAX_CELLS = 50_000_000  # from A1 to the last filled row and column
MAX_GROWTH = 100  # real sheets are far less sparse than this, and pack far less well


class UnusableWorkbookError(Exception):
    """A workbook that is whole, yet cannot be read. Whoever catches this knows the file."""


@dataclass
class Sheet:
    """A visible sheet's cells, as they are shown. Rows and columns count from 0, and a row ends at its last value."""

    title: str
    rows: list[list[str]] = field(default_factory=list)
    bare_formula: str | None = None  # the first cell with a formula and no saved value
    _n_columns: int = 0
    _n_filled: int = 0

    def add(self, row: int, cells: dict[int, str], n_repeats: int = 1) -> None:
        """Store a row's filled cells, by column. Refuse a sheet that one stray cell makes too large to hold."""
        if not cells:
            return
        n_rows, width = row + n_repeats, max(cells) + 1
        self._n_columns = max(self._n_columns, width)
        self._n_filled += len(cells)
        if n_rows * self._n_columns > min(MAX_CELLS, 2_000_000 + MAX_GROWTH * self._n_filled):
            raise UnusableWorkbookError(
                f"a sheet of {self._n_filled:,} filled cells reaches row {n_rows:,} and column {self._n_columns:,}, "
                "which is over the limit: delete the cells outside its table, or save it as CSV"
            )
        self.rows += [[]] * (n_rows - len(self.rows))
        self.rows[row:n_rows] = [[cells.get(column, "") for column in range(width)]] * n_repeats

    def merge_down(self, first: int, last: int, column: int) -> None:
        """Give a merged cell's value to each filled row that it spans."""
        value = self.rows[first][column] if first < len(self.rows) and column < len(self.rows[first]) else ""
        for row, cells in enumerate(self.rows[first + 1 : last + 1], first + 1):
            if value and cells:
                self.rows[row] = [*cells[:column], *[""] * (column - len(cells)), value, *cells[column + 1 :]]
