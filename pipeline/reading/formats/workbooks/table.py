"""A workbook's visible sheets as one table."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import NOTICE, InputError
from pipeline.reading.formats.workbooks.sheets import Sheet, read_sheets
from pipeline.reading.header import HEADER_ROWS, Header, named_header, numbered_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import ParsedTable, Run, in_runs

log = logging.getLogger(__name__)


@dataclass
class WorkbookTable(ParsedTable):
    """The visible sheets that share a header, one after another."""

    headers: dict[str, Header]  # by the sheet's title

    def runs(self) -> Iterator[Run]:
        return in_runs(enumerate(self._rows(), 1))

    def _rows(self) -> Iterator[list[str]]:
        names = self.own_names
        for sheet in read_sheets(self.path):
            if (header := self.headers.get(sheet.title)) is None:
                continue
            for row in sheet.rows[header.n_rows :]:
                cells = (row + [""] * len(names))[: len(names)]
                if any(map(str.strip, cells)) and not (cells == names and len(names) > 1 and not header.numbered):
                    yield cells


def open_workbook(path: Path, options: ReadOptions) -> WorkbookTable:
    """Choose the sheets whose header names the most known columns."""
    sheets = {sheet.title: sheet for sheet in read_sheets(path) if any("".join(row).strip() for row in sheet.rows)}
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


def _header(sheet: Sheet, options: ReadOptions) -> Header:
    first = next(position for position, row in enumerate(sheet.rows) if "".join(row).strip())
    rows = sheet.rows[: first + HEADER_ROWS]
    width = max(map(len, rows))
    padded = [row and row + [""] * (width - len(row)) for row in rows]
    return numbered_header(padded, options) or named_header(padded, options)
