"""OpenDocument spreadsheets. A cell stores the text that is shown, which calamine would drop, so the XML is read."""

import datetime
import re
from typing import BinaryIO
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from pipeline.reading.formats.workbooks.cell_values import CURRENCIES, plain_number, shown
from pipeline.reading.formats.workbooks.sheet import Merge, Sheet, UnusableWorkbookError, check_size

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_MAX_SPACES = 1000
_AMOUNT = re.compile(rf"[{CURRENCIES}]|\dE[-+]\d|^#+$|^-?[1-9]\d{{0,2}}([,.'\s])\d{{3}}(?:\1\d{{3}})*(?:[.,]\d+)?$")


def read_ods(file: BinaryIO) -> list[Sheet]:
    """Read the visible sheets."""
    archive = ZipFile(file)
    if "mimetype" in archive.namelist() and b"spreadsheet" not in archive.read("mimetype"):
        raise UnusableWorkbookError("this is an OpenDocument file, but no spreadsheet: save it as ods or CSV")
    hidden_styles = set()
    sheets = []
    rows = _Rows()
    with archive.open("content.xml") as xml:
        for _, element in iterparse(xml):
            if element.tag == f"{_TABLE}table-row":
                rows.add(element)
                element.clear()
            elif element.tag == f"{_STYLE}style":
                if any(properties.get(f"{_TABLE}display") == "false" for properties in element):
                    hidden_styles.add(element.get(f"{_STYLE}name"))
            elif element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}style-name", "") not in hidden_styles:
                    sheets.append(Sheet(element.get(f"{_TABLE}name", ""), rows.rows, rows.merges))
                rows = _Rows()
    return sheets


class _Rows:
    """Collects a sheet's rows. Empty rows and cells repeat to its edge, so only those before a filled one count."""

    def __init__(self) -> None:
        self.rows: list[list[str]] = []
        self.merges: list[Merge] = []
        self._n_rows = self._n_filled = 0

    def add(self, element: Element) -> None:
        row = self._n_rows
        self._n_rows += _count(element, "number-rows-repeated")
        cells: list[str] = []
        n_columns = 0
        for cell in element:
            column = n_columns
            n_columns += _count(cell, "number-columns-repeated")
            if cell.tag == f"{_TABLE}table-cell" and (text := _shown(cell)):
                self._n_filled += 1
                check_size(self._n_rows, n_columns, self._n_filled)
                cells += [""] * (column - len(cells)) + [text] * (n_columns - column)
                if (n_spanned := _count(cell, "number-rows-spanned")) > 1:
                    self.merges.append(Merge(row, column, row + n_spanned - 1))
        if cells:
            self.rows += [[]] * (row - len(self.rows)) + [cells] * (self._n_rows - row)


def _count(element: Element, name: str) -> int:
    return max(int(element.get(_TABLE + name, 1)), 1)


def _shown(cell: Element) -> str:
    text = "\n".join(_text(paragraph) for paragraph in cell if paragraph.tag == f"{_TEXT}p")
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        number = plain_number(float(cell.attrib[f"{_OFFICE}value"]))
        shows_every_digit = _digits(number).strip("0") in _digits(text)
        is_code = text and kind != "currency" and shows_every_digit and not _AMOUNT.search(text)
        return text if is_code else number
    if kind == "date":
        return shown(datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]))
    if kind == "boolean":
        return shown(cell.get(f"{_OFFICE}boolean-value") == "true")
    return text or cell.get(f"{_OFFICE}string-value", "")


def _digits(text: str) -> str:
    return re.sub(r"\D", "", text)


def _text(element: Element) -> str:
    if element.tag in _SPACES:
        return _SPACES[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), _MAX_SPACES)
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
