"""OpenDocument spreadsheets. A cell stores the text that is shown, which calamine would drop, so the XML is read."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from pipeline.reading.formats.workbooks.cell_values import CURRENCIES, plain_number, shown, shown_date
from pipeline.reading.formats.workbooks.sheet import Sheet, UnusableWorkbookError

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_MAX_SPACES = 1000
_MAX_COLUMNS = 1 << 14
_AMOUNT = re.compile(rf"[{CURRENCIES}]|\dE[-+]\d|^#+$|^-?[1-9]\d{{0,2}}([,.'\s])\d{{3}}(?:\1\d{{3}})*(?:[.,]\d+)?$")


def read_ods(archive: ZipFile) -> Iterator[Sheet]:
    """Read the visible sheets."""
    if "mimetype" in archive.namelist() and b"spreadsheet" not in archive.read("mimetype"):
        raise UnusableWorkbookError("this is an OpenDocument file, but no spreadsheet: save it as ods or CSV")
    hidden_styles = set()
    sheet, row, merges = Sheet(""), 0, []
    for _, element in iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            cells: dict[int, str] = {}
            column = 0
            for cell in element:
                first, column = column, column + _count(cell, "number-columns-repeated")
                if cell.tag == f"{_TABLE}table-cell" and (text := _shown(cell)):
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


def _shown(cell: Element) -> str:
    text = "\n".join(_text(paragraph) for paragraph in cell if paragraph.tag == f"{_TEXT}p")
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


def _text(element: Element) -> str:
    if element.tag in _SPACES:
        return _SPACES[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), _MAX_SPACES)
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
