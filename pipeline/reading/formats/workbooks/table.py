"""A workbook's visible sheets as one table."""

import io
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from zipfile import ZipFile

from pipeline.errors import NOTICE, InputError
from pipeline.reading.formats.workbooks.excel import read_xls, read_xlsx
from pipeline.reading.formats.workbooks.ods import read_ods
from pipeline.reading.formats.workbooks.sheet import MAX_GROWTH, Sheet, UnusableWorkbookError
from pipeline.reading.header import HEADER_ROWS, Header, find_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import MAX_ROW_LENGTH, Row, RowTable

log = logging.getLogger(__name__)


@dataclass
class WorkbookTable(RowTable):
    """The visible sheets that share a header, one after another."""

    headers: dict[str, Header]  # by the sheet's title

    def rows(self) -> Iterator[Row]:
        number = 0
        width = len(self.names)
        for sheet in _sheets(self.path):
            if (header := self.headers.get(sheet.title)) is None:
                continue
            may_repeat_header = width > 1 and not header.numbered
            for row in sheet.rows[header.n_rows :]:
                cells = row if len(row) == width else row[:width] + [""] * (width - len(row))
                if any(map(str.strip, cells)) and not (may_repeat_header and cells == self.names):
                    number += 1
                    yield number, cells


def open_workbook(path: Path, options: ReadOptions) -> WorkbookTable:
    """Choose the sheets whose header names the most known columns."""
    sheets = {sheet.title: sheet for sheet in _sheets(path) if any("".join(row).strip() for row in sheet.rows)}
    headers = {title: _header(sheet, options) for title, sheet in sheets.items()}
    best = max((header.score for header in headers.values()), default=0)
    chosen = [title for title, header in headers.items() if header.score == best][: None if best else 1]
    titles = ", ".join(map(repr, chosen))
    if len({tuple(headers[title].names) for title in chosen}) > 1:
        raise InputError(
            f"{path}: the sheets {titles} hold different tables: name the columns of one with --text-column, "
            "or hide the other sheets"
        )
    is_partial = any(0 < header.score < best for header in headers.values())
    if len(chosen) > 1 or is_partial:
        message = "%s: of its %d sheets, the rows of %s are read; hide a sheet to leave it out"
        log.log(NOTICE if is_partial else logging.WARNING, message, path, len(sheets), titles)
    for title in chosen:
        headers[title].note_left_out(path)
        if bare := sheets[title].bare_formula:
            cause = f"formulas with no saved value, such as that in {bare}, are read as empty"
            log.log(NOTICE, "%s: %s: open the workbook and save it to have them worked out", path, cause)
    names = headers[chosen[0]].names if chosen else []
    return WorkbookTable(path, names, {title: headers[title] for title in chosen})


def first_sheet(path: Path) -> list[list[str]]:
    """Read all of a workbook's first visible sheet."""
    return [list(row) for sheet in _sheets(path)[:1] for row in sheet.rows]


def _header(sheet: Sheet, options: ReadOptions) -> Header:
    first = next(position for position, row in enumerate(sheet.rows) if "".join(row).strip())
    rows = sheet.rows[: first + HEADER_ROWS]
    width = max(map(len, rows))
    return find_header([row and row + [""] * (width - len(row)) for row in rows], options)


def _sheets(path: Path) -> list[Sheet]:
    try:
        with open_bytes(path) as stream:
            return _parsed(stream.read())
    except UnusableWorkbookError as error:
        raise InputError(f"{path}: {error}") from None


@lru_cache(maxsize=3)
def _parsed(content: bytes) -> list[Sheet]:
    """A workbook is held whole in any case, so the last few are kept for the next pass."""
    try:
        sheets = list(_read_zipped(content) if content.startswith(b"PK") else read_xls(content))
    except (UnusableWorkbookError, MemoryError):
        raise
    except Exception as error:  # damage raises whatever the zip, XML and xls readers do
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise UnusableWorkbookError(f"not a whole workbook ({cause[:200]}): save or copy it again") from None
    _check_growth(content, (len(cell) for sheet in sheets for row in sheet.rows for cell in row))
    return sheets


def _read_zipped(content: bytes) -> Iterator[Sheet]:
    archive = ZipFile(io.BytesIO(content))
    _check_growth(content, (part.file_size for part in archive.infolist()))
    if "content.xml" in archive.namelist():
        return read_ods(archive)
    if not any(part.endswith("workbook.xml") for part in archive.namelist()):
        raise UnusableWorkbookError("this is an Office file, but no xlsx, xls or ods workbook: save it as xlsx or CSV")
    return read_xlsx(archive)


def _check_growth(content: bytes, sizes: Iterable[int]) -> None:
    """Refuse a small file that would fill the memory: with its parts, or with texts that it stores once."""
    if (size := sum(sizes)) > MAX_ROW_LENGTH + MAX_GROWTH * len(content):
        raise UnusableWorkbookError(
            f"it unpacks to {size // 10**6:,} MB, over the limit of {MAX_GROWTH} times its size: shorten its "
            "longest cells, or save it as CSV"
        )
