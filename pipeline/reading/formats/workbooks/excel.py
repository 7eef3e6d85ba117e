"""Excel's workbooks: xlsx, transitional or Strict, from its XML; and the old binary xls, through xlrd."""

import io
import re
from collections.abc import Iterator
from functools import cache
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from pipeline.reading.formats.workbooks.cell_values import shown, shown_date
from pipeline.reading.formats.workbooks.sheet import Sheet, UnusableWorkbookError

# The formats that a workbook need not declare, by number. The others are plain numbers and amounts.
_DATES = dict.fromkeys([*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)], "yyyy")
_BUILT_IN = {2: "0.00", 9: "0%", 10: "0.00%", 46: "[h]:mm:ss"} | _DATES
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")  # one unit of UTF-16


def read_xlsx(archive: ZipFile) -> Iterator[Sheet]:
    """Read the visible sheets."""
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


def read_xls(content: bytes) -> Iterator[Sheet]:
    """Read the visible sheets."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "find workbook" in str(error):
            raise UnusableWorkbookError(
                "this Office file has a password, or is no workbook: save it as xlsx or CSV, without one"
            ) from None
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
