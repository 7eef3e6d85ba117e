"""A workbook's visible sheets: xlsx (transitional or Strict) and ods from their XML, and the old xls through xlrd."""

import io
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from pipeline.errors import NOTICE, InputError
from pipeline.reading.formats.workbooks.cell_values import CURRENCIES, plain_number, shown, shown_date
from pipeline.reading.header import HEADER_ROWS, Header, named_header, numbered_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import MAX_ROW_LENGTH, ParsedTable, Run, in_runs

log = logging.getLogger(__name__)

MAX_CELLS = 50_000_000  # from A1 to the last filled row and column
MAX_GROWTH = 100  # real sheets are far less sparse than this, and pack far less well

# The formats that a workbook need not declare, by number. The others are plain numbers and amounts.
_DATES = dict.fromkeys([*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)], "yyyy")
_BUILT_IN = {2: "0.00", 9: "0%", 10: "0.00%", 46: "[h]:mm:ss"} | _DATES
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")  # one unit of UTF-16

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_MAX_SPACES = 1000
_MAX_COLUMNS = 1 << 14
_AMOUNT = re.compile(rf"[{CURRENCIES}]|\dE[-+]\d|^#+$|^-?[1-9]\d{{0,2}}([,.'\s])\d{{3}}(?:\1\d{{3}})*(?:[.,]\d+)?$")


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
            raise InputError(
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


def read_sheets(path: Path) -> list[Sheet]:
    with open_bytes(path) as stream:
        content = stream.read()
    try:
        return _parsed(content)
    except MemoryError:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # damage raises whatever the zip, XML and xls readers do
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"{path}: not a whole workbook ({cause[:200]}): save or copy it again") from None


@lru_cache(maxsize=3)
def _parsed(content: bytes) -> list[Sheet]:
    """A workbook is held whole in any case, so the last few are kept for the next pass."""
    if content.startswith(b"PK"):
        archive = ZipFile(io.BytesIO(content))
        _check_growth(content, (part.file_size for part in archive.infolist()))
        sheets = list(_read_ods(archive) if "content.xml" in archive.namelist() else _read_xlsx(archive))
    else:
        sheets = list(_read_xls(content))
    _check_growth(content, (len(cell) for sheet in sheets for row in sheet.rows for cell in row))
    return sheets


def _check_growth(content: bytes, sizes: Iterable[int]) -> None:
    """Refuse a small file that would fill the memory: with its parts, or with texts that it stores once."""
    if (size := sum(sizes)) > MAX_ROW_LENGTH + MAX_GROWTH * len(content):
        raise InputError(
            f"it unpacks to {size // 10**6:,} MB, over the limit of {MAX_GROWTH} times its size: shorten its "
            "longest cells, or save it as CSV"
        )


def _read_xlsx(archive: ZipFile) -> Iterator[Sheet]:
    if not _parts(archive, "workbook.xml"):
        raise InputError("this is an Office file, but no xlsx, xls or ods workbook: save it as xlsx or CSV")
    strings = list(map(_text, _elements(archive, "sharedStrings.xml", "si")))
    declared = (each for group in _elements(archive, "styles.xml", "numFmts") for each in group)
    codes = _BUILT_IN | {int(each.attrib["numFmtId"]): each.get("formatCode", "") for each in declared}
    styles = (style for group in _elements(archive, "styles.xml", "cellXfs") for style in group)
    formats = {str(number): codes.get(int(style.get("numFmtId", 0)), "") for number, style in enumerate(styles)}
    from_1904 = any(each.get("date1904") in ("1", "true") for each in _elements(archive, "workbook.xml", "workbookPr"))

    def value_of(cell: Element, namespace: str) -> str:
        kind, value = cell.get("t", "n"), cell.findtext(namespace + "v", "").strip()
        if kind == "inlineStr" or not value:
            return "".join(map(_text, cell.findall(namespace + "is")))
        if kind == "s":
            return strings[int(value)]
        if kind == "n":
            number = int(value) if value.isdecimal() else float(value)  # an id may be too long for a float
            return shown(number, formats.get(cell.get("s", "0"), ""), from_1904=from_1904)
        if kind == "b":
            return shown(value in ("1", "true"))
        return shown_date(value) if kind == "d" else _unescaped(value)  # a formula's text, or an error such as #N/A

    for title, part in _visible_sheets(archive):
        sheet, row = Sheet(title), -1
        for element in _elements(archive, part, "row", "mergeCell"):
            if element.tag.endswith("mergeCell"):
                (letters, first), *_, (_, last) = re.findall(r"([A-Z]+)\$?(\d+)", element.attrib["ref"]) * 2
                sheet.merge_down(int(first) - 1, int(last) - 1, _column(letters))
                continue
            namespace, row = element.tag.removesuffix("row"), int(element.get("r", row + 2)) - 1
            cells, column = {}, -1
            for cell in element:
                place = cell.get("r", "")  # a cell or a row without one follows the last
                column = _column(place.rstrip("0123456789")) if place else column + 1
                if text := value_of(cell, namespace):
                    cells[column] = text
                elif cell.find(namespace + "f") is not None and cell.get("t") != "str":
                    sheet.bare_formula = sheet.bare_formula or place or f"row {row + 1}"
            sheet.add(row, cells)
        yield sheet


def _elements(archive: ZipFile, part: str, *tags: str) -> Iterator[Element]:
    """Stream some elements of a part, if it is there. They may be in any namespace, as Strict files have their own."""
    endings = tuple("}" + tag for tag in tags)
    for name in _parts(archive, part)[:1]:
        for _, element in iterparse(archive.open(name)):
            if element.tag.endswith(endings) or element.tag in tags:
                yield element
                element.clear()


def _parts(archive: ZipFile, ending: str) -> list[str]:
    ending = "/" + ending.lower().lstrip("./")
    return [name for name in archive.namelist() if f"/{name}".lower().replace("\\", "/").endswith(ending)]


def _visible_sheets(archive: ZipFile) -> Iterator[tuple[str, str]]:
    """Yield each visible sheet's title, and the name of its XML."""
    links = _elements(archive, "workbook.xml.rels", "Relationship")
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    for sheet in _elements(archive, "workbook.xml", "sheet"):
        if sheet.get("state", "visible") == "visible":
            target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
            if not _parts(archive, target):
                raise OSError(f"the sheet {sheet.get('name')!r} is missing")
            yield sheet.attrib["name"], target


def _text(string: Element) -> str:
    """Join a string's runs, without the readings that Japanese has above them."""
    runs = (run if run.tag.endswith("t") else run.find("{*}t") for run in string if not run.tag.endswith("rPh"))
    return _unescaped("".join(run.text or "" for run in runs if run is not None))


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


@cache
def _column(letters: str) -> int:
    return int(letters[-1], 36) - 10 + (26 * (_column(letters[:-1]) + 1) if letters[:-1] else 0)


def _read_xls(content: bytes) -> Iterator[Sheet]:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "find workbook" in str(error):
            remedy = "save it as xlsx or CSV, without one"
            raise InputError(f"this Office file has a password, or is no workbook: {remedy}") from None
        raise
    codes = _BUILT_IN | {key: each.format_str for key, each in book.format_map.items() if each.format_str}

    def value_of(cell: Any) -> str:
        if cell.ctype in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_ERROR):
            return xlrd.error_text_from_code.get(cell.value, cell.value)
        number = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return shown(number, codes.get(book.xf_list[cell.xf_index].format_key, ""), from_1904=book.datemode == 1)

    for stored in (each for each in book.sheets() if each.visibility == 0):
        sheet = Sheet(stored.name)
        for row, cells in enumerate(stored.get_rows()):
            sheet.add(row, {column: value_of(cell) for column, cell in enumerate(cells) if cell.value != ""})
        for first, end, column, _ in stored.merged_cells:
            sheet.merge_down(first, end - 1, column)
        yield sheet


def _read_ods(archive: ZipFile) -> Iterator[Sheet]:
    """A cell stores the text that is shown, which calamine would drop."""
    if "mimetype" in archive.namelist() and b"spreadsheet" not in archive.read("mimetype"):
        raise InputError("this is an OpenDocument file, but no spreadsheet: save it as ods or CSV")
    hidden_styles = set()
    sheet, row, merges = Sheet(""), 0, []
    for _, element in iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            cells: dict[int, str] = {}
            column = 0
            for cell in element:
                first, column = column, column + _count(cell, "number-columns-repeated")
                if cell.tag == f"{_TABLE}table-cell" and (text := _ods_value(cell)):
                    cells |= dict.fromkeys(range(first, min(column, _MAX_COLUMNS)), text)
                    if (n_spanned := _count(cell, "number-rows-spanned")) > 1:
                        merges.append((row, row + n_spanned - 1, first))
            sheet.add(row, cells, n_repeats := _count(element, "number-rows-repeated"))
            row += n_repeats
            element.clear()
        elif element.tag == f"{_STYLE}style":
            if any(properties.get(f"{_TABLE}display") == "false" for properties in element):
                hidden_styles.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table":
            if element.get(f"{_TABLE}style-name", "") not in hidden_styles:
                sheet.title = element.get(f"{_TABLE}name", "")
                for merge in merges:
                    sheet.merge_down(*merge)
                yield sheet
            sheet, row, merges = Sheet(""), 0, []


def _count(element: Element, name: str) -> int:
    return max(int(element.get(_TABLE + name, 1)), 1)


def _ods_value(cell: Element) -> str:
    text = "\n".join(_ods_text(paragraph) for paragraph in cell if paragraph.tag == f"{_TEXT}p")
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        number = plain_number(float(cell.attrib[f"{_OFFICE}value"]))
        shows_every_digit = re.sub(r"\D", "", number).strip("0") in re.sub(r"\D", "", text)
        is_code = text and kind != "currency" and shows_every_digit and not _AMOUNT.search(text)
        return text if is_code else number
    if kind == "date":
        return shown_date(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "boolean":
        return shown(cell.get(f"{_OFFICE}boolean-value") == "true")
    return text or cell.get(f"{_OFFICE}string-value", "")


def _ods_text(element: Element) -> str:
    if element.tag in _SPACES:
        return _SPACES[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), _MAX_SPACES)
    return (element.text or "") + "".join(_ods_text(child) + (child.tail or "") for child in element)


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
