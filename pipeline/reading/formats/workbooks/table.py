"""A workbook's visible sheets as one table."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO
from zipfile import ZipFile

from xxhash import xxh3_128_digest

from pipeline.errors import NOTICE, InputError
from pipeline.reading.formats.workbooks.ods import read_ods
from pipeline.reading.formats.workbooks.sheet import Sheet, UnusableWorkbookError, check_unpacked
from pipeline.reading.formats.workbooks.xls import OLE_SIGNATURE, read_xls
from pipeline.reading.formats.workbooks.xlsx import read_xlsx
from pipeline.reading.header import HEADER_ROWS, Header, find_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_seekable
from pipeline.reading.table import Row, RowTable

log = logging.getLogger(__name__)


@dataclass
class WorkbookTable(RowTable):
    """The visible sheets that share a header, one after another."""

    path: Path
    names: list[str]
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
    return find_header(sheet.rows[: first + HEADER_ROWS], options)


def _sheets(path: Path) -> list[Sheet]:
    with open_seekable(path) as file:
        return _loaded(path, xxh3_128_digest(file.read()))


@lru_cache(maxsize=3)
def _loaded(path: Path, digest: bytes) -> list[Sheet]:
    """A workbook is held whole in any case, so the last few are kept for the next pass, until their bytes change."""
    with open_seekable(path) as file:
        try:
            read = _reader_of(file)
            file.seek(0)
            return [sheet.with_merges_filled() for sheet in read(file)]
        except UnusableWorkbookError as error:
            raise InputError(f"{path}: {error}") from None
        except BaseException as error:  # damage raises whatever the zip, XML and Rust readers do
            if isinstance(error, MemoryError) or (
                not isinstance(error, Exception) and type(error).__name__ != "PanicException"
            ):
                raise
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise InputError(f"{path}: not a whole workbook ({cause[:200]}): save or copy it again") from None


def _reader_of(file: BinaryIO) -> Callable[[BinaryIO], list[Sheet]]:
    if file.read(len(OLE_SIGNATURE)) == OLE_SIGNATURE:
        return read_xls
    check_unpacked(archive := ZipFile(file))
    parts = archive.namelist()
    if "content.xml" in parts:
        return read_ods
    if not any(part.endswith("workbook.xml") for part in parts):
        raise UnusableWorkbookError("this is an Office file, but no xlsx, xls or ods workbook: save it as xlsx or CSV")
    return read_xlsx
