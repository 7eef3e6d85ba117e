"""Excel workbooks, read as their cells appear on the screen."""

import datetime
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.columns import HEADER_ROWS, find_header, header_names, note_titles
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import Row, RowTable

log = logging.getLogger(__name__)

_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCALCULATED = re.compile(rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_ESCAPE = re.compile(r"_x00([01][0-9A-Fa-f])_")  # how a cell spells a control character, such as a carriage return


@dataclass
class Sheet:
    """Where a sheet's data lie."""

    title: str
    names: list[str]
    first_row: int  # the rows before the data
    merged: dict[tuple[int, int], int]  # the last row of each cell that is merged downwards, by its row and column


@dataclass
class SpreadsheetTable(RowTable):
    """The visible sheets that share a header, one after another."""

    path: Path
    names: list[str]
    sheets: list[Sheet]

    def rows(self) -> Iterator[Row]:
        number, width = 0, len(self.names)
        with _opened(self.path) as book:
            for sheet in self.sheets:
                for cells in islice(_cells(book[sheet.title], sheet.merged), sheet.first_row, None):
                    cells = cells[:width] + [""] * (width - len(cells))
                    if "".join(cells).strip() and (width == 1 or cells != self.names):
                        number += 1
                        yield number, cells


def open_spreadsheet(path: Path, options: ReadOptions) -> SpreadsheetTable:
    """Choose the sheets whose header names the most known columns."""
    found: list[tuple[int, Sheet]] = []
    with _opened(path) as book:
        for sheet in _visible(book):
            rows = list(islice(_cells(sheet, {}), 10 * HEADER_ROWS))
            first = next((position for position, row in enumerate(rows) if "".join(row).strip()), None)
            if first is not None:
                score, position = find_header(rows[: first + HEADER_ROWS], options) or (0, first)
                note_titles(path, rows, position)
                found.append((score, Sheet(sheet.title, header_names(rows[position]), position + 1, {})))
        best = max((score for score, _ in found), default=0)
        sheets = [sheet for score, sheet in found if score == best][: None if best else 1]
        for chosen in sheets:
            chosen.merged = _inspect(path, book[chosen.title])
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if any(sheet.names != sheets[0].names for sheet in sheets):
        raise InputError(
            f"{path}: the sheets {titles} hold different tables: name the columns of one with --text-column, "
            "or hide the other sheets"
        )
    if len(sheets) > 1 or any(0 < score < best for score, _ in found):
        log.warning(
            "%s: of its %d sheets, the rows of %s are read; hide a sheet to leave it out", path, len(found), titles
        )
    return SpreadsheetTable(path, sheets[0].names if sheets else [], sheets)


def first_sheet(path: Path) -> list[list[str]]:
    """Read all of a small workbook's first visible sheet."""
    with _opened(path) as book:
        return [cells for sheet in _visible(book)[:1] for cells in _cells(sheet, _inspect(path, sheet))]


def _visible(book: Any) -> list[Any]:
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import openpyxl

    warnings.filterwarnings("ignore", module="openpyxl")  # it remarks on styles and extensions that we do not read
    with open_bytes(path) as stream:
        try:
            yield openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook raises whatever its zip and XML readers do
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole xlsx workbook ({cause}): unzip it, or save it again") from None


def _inspect(path: Path, sheet: Any) -> dict[tuple[int, int], int]:
    """Look in a sheet's XML for what a streaming reader would take for empty cells: merges, and bare formulas."""
    from openpyxl.utils import range_boundaries

    merged, block = {}, b""
    with sheet._get_source() as source:
        while more := source.read(1 << 20):
            block = block[-4096:] + more
            if b"<f" in block and (bare := _UNCALCULATED.search(block)):
                log.warning(
                    "%s: formulas with no saved value, such as that in %s, are read as empty: open the workbook and "
                    "save it to have them worked out",
                    path,
                    bare[1].decode(),
                )
            for match in _MERGE.findall(block):
                column, row, _, last_row = range_boundaries(match.decode())
                merged[row, column - 1] = last_row
    return merged


def _cells(sheet: Any, merged: dict[tuple[int, int], int]) -> Iterator[list[str]]:
    """Yield every row, with a merged cell's value in each row that it spans."""
    sheet.reset_dimensions()  # some writers state a size that leaves rows out
    starts: dict[int, list[tuple[int, int]]] = {}
    for (row, column), last_row in merged.items():
        starts.setdefault(row, []).append((column, last_row))
    spanning: dict[int, tuple[int, str]] = {}
    for row, found in enumerate(sheet.iter_rows(), 1):
        cells = [_shown(cell) for cell in found]
        for column, last_row in starts.get(row, ()):
            spanning[column] = last_row, cells[column] if column < len(cells) else ""
        for column, (last_row, value) in spanning.items():
            if row <= last_row and any(cells):
                cells += [""] * (column + 1 - len(cells))
                cells[column] = value
        yield cells


def _shown(cell: Any) -> str:
    """Write a cell as it is displayed: the number 7 in the format 000 is the code 007."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value) if "_x00" in value else value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if digits := re.fullmatch(r"(0+)(?:\.(0+))?(?:_.)?", cell.number_format or ""):
            decimals = len(digits[2] or "")
            if round(value, decimals) == value:  # never round two codes into one
                return f"{value:0{len(digits[1]) + decimals + bool(decimals)}.{decimals}f}"
        return str(int(value)) if value == int(value) else f"{value:.15g}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
