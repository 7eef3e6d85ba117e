"""The look of a review in Excel: a frozen header, readable widths, and a drop-down list of the categories."""

import math
import unicodedata
from typing import Any, BinaryIO

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, NamedStyle, PatternFill, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation

from pipeline.errors import InputError
from pipeline.reading.review_cells import CHECK, escaped, pieces, quoted
from pipeline.tree.taxonomy import Taxonomy, joined

MAX_ROWS = 1_048_575  # Excel's limit, less the header
MAX_LINES = 8  # a longer text is read by selecting its cell
LINE_HEIGHT = 15  # points
MAX_TEXT_WIDTH = 60  # characters
MAX_WIDTH = 38
CATEGORIES_SHEET = "categories"
# Number formats and colours. The format @ keeps a cell as text when a person edits it, or types 007 into it.
_STYLES = {"header": ("@", "DDE5F0"), "text": ("@", None), "correction": ("@", "FFF8DC")}
_STYLES |= {"confidence": ("0%", None), "row": ("0", None), "draw": ("0", None)}


def write_xlsx(columns: dict[str, list[Any]], categories: Taxonomy, multi_label: bool, file: BinaryIO) -> None:
    """Write the columns, whose texts are already escaped, and a second sheet that lists the categories."""
    n_rows = len(columns["id"])
    if n_rows > MAX_ROWS:
        raise InputError(f"{n_rows:,} rows are more than Excel holds: lower --rows, or write .csv or .parquet")
    book = Workbook(write_only=True)
    book.properties.creator = "hierle"
    line = Side("thin", color="D9D9D9")
    for name, (number_format, colour) in _STYLES.items():
        style = NamedStyle(name, Font("Calibri", 11, b=name == "header"), number_format=number_format)
        style.alignment = Alignment("center" if name == "confidence" else "left", "top", wrap_text=True)
        style.border, style.fill = Border(line, line, line, line), PatternFill(colour and "solid", colour or "000000")
        book.add_named_style(style)
    sheet = book.create_sheet("review")
    if n_rows:  # the list is a range of the other sheet, since one that is written out may have only 255 characters
        letter = get_column_letter(list(columns).index("correction") + 1)
        drop_down = DataValidation(
            sqref=f"{letter}2:{letter}{n_rows + 1}",
            type="list",
            formula1=f"{CATEGORIES_SHEET}!$A$2:$A${categories.n_leaves + 1}",
            allow_blank=True,
            showInputMessage="draw" in columns,
            prompt="This is a random sample. Fill in every row, also where the guess is right.",
            showErrorMessage=not multi_label,
            errorStyle="warning",
            errorTitle="Not in the list",
            error="Keep this only if it is a category's code, or a new category.",
        )
        sheet.data_validations.append(drop_down)
    widths = {name: _width(name, values) for name, values in columns.items()}
    widths["correction"] = max(_width("correction", list(map(joined, categories.leaf_paths))), 20)
    _fill(sheet, columns, widths)
    listing = _listing(categories)
    _fill(book.create_sheet(CATEGORIES_SHEET), listing, {name: _width(name, listing[name], 100) for name in listing})
    book.save(file)


def _listing(categories: Taxonomy) -> dict[str, list[Any]]:
    """The sheet of categories. No reader knows these column names, so it is never taken for documents."""
    paths = categories.leaf_paths
    listing = {
        "category to choose": [joined(path) for path in paths],
        "its code": [categories.codes.get(path, "") for path in paths],
        "its description": [categories.descriptions.get(path, "") for path in paths],
    }
    filled = {name: values for name, values in listing.items() if any(values)}
    return {name: [quoted(pieces(escaped(value))[0], typed=True) for value in filled[name]] for name in filled}


def _fill(sheet: Any, columns: dict[str, list[Any]], widths: dict[str, int]) -> None:
    sheet.freeze_panes = "A2"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    for position, (name, width) in enumerate(widths.items(), 1):
        column = sheet.column_dimensions[get_column_letter(position)]
        column.width, column.hidden = width, name == CHECK
    kinds = [name.partition("_")[0] for name in columns]
    styles = [kind if kind in _STYLES else "text" for kind in kinds]
    sheet.append([_cell(sheet, name, "header") for name in columns])
    for number, values in enumerate(zip(*columns.values(), strict=True), 2):
        n_lines = max(_n_lines(value, width) for value, width in zip(values, widths.values(), strict=True))
        sheet.row_dimensions[number].height = LINE_HEIGHT * min(n_lines, MAX_LINES) + 3
        sheet.append([_cell(sheet, value, style) for value, style in zip(values, styles, strict=True)])


def _cell(sheet: Any, value: Any, style: str) -> Any:
    cell = WriteOnlyCell(sheet, value)
    cell.style = style
    if isinstance(value, str):
        cell.data_type = "s"  # or openpyxl takes "=…" for a formula, and "#N/A" for an error
    return cell


def _width(name: str, values: list[Any], limit: int | None = None) -> int:
    limit = limit or (MAX_TEXT_WIDTH if name == "text" else MAX_WIDTH)
    return min(max(_length(str(value or "")[:limit]) for value in (name, *values)) + 3, limit)


def _n_lines(value: Any, width: int) -> int:
    """About how many lines a cell wraps to."""
    lines = str(value or "")[: MAX_LINES * width].split("\n")
    return sum(max(math.ceil(_length(line) / (width - 3)), 1) for line in lines)


def _length(text: str) -> int:
    """A text's length on the screen, where a Chinese character is twice as wide as a letter."""
    return len(text) + sum(unicodedata.east_asian_width(character) in "WF" for character in text)
