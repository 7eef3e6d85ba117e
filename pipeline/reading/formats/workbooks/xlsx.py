"""Excel's xlsx, transitional or Strict. calamine reads the values; what it does not report is found in the XML."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import IO, BinaryIO
from xml.etree import ElementTree
from zipfile import ZipFile

from pipeline.reading.formats.workbooks.cell_values import shapes_numbers, shown
from pipeline.reading.formats.workbooks.sheet import Merge, Sheet, check_size, check_unpacked

_BUILT_IN_FORMATS = {"2": "0.00", "9": "0%", "10": "0.00%"}  # the others are plain numbers, amounts and dates
_BLOCK = 1 << 22
_PREFIX = rb"(?:\w+:)?"
# A row or a cell; its attributes before and after its place; any formula; and an error or a whole number.
_TAG = re.compile(
    rb"""<%b(row|c)\b(?:([^>]*?)\sr=["']([A-Z]*)(\d+)["'])?([^>]*)>""" % _PREFIX
    + rb"(<%bf\b[^<]*(?:</%bf>)?)?(?:<%bv>(#[^<]+|-?\d+)<|((?:<v ?/>|<v></v>)?</c>))?" % ((_PREFIX,) * 3)
)
_STYLE = re.compile(rb"""\ss=["'](\d+)""")

Place = tuple[int, int]  # row and column, from 0


@dataclass
class _Markup:
    """What a sheet's XML says beyond the values."""

    n_rows: int = 0
    n_columns: int = 0
    n_filled: int = 0
    n_shared: int = 0  # the characters of the cells that hold shared strings
    formats: dict[Place, str] = field(default_factory=dict)  # only those that change how a number is written
    exact: dict[Place, str | int] = field(default_factory=dict)  # errors such as #N/A, and ids too long for a float
    bare_formula: str | None = None


def read_xlsx(file: BinaryIO) -> list[Sheet]:
    """Read the visible sheets."""
    from python_calamine import CalamineWorkbook

    archive = ZipFile(file)
    formats, lengths = _number_formats(archive), list(_shared_lengths(archive))
    markups = {}
    for title, part in _visible_sheets(archive):
        with archive.open(part) as xml:
            markups[title] = markup = _scan(xml, formats, lengths)
        check_size(markup.n_rows, markup.n_columns, markup.n_filled)  # before calamine takes memory for them all
    check_unpacked(archive, sum(markup.n_shared for markup in markups.values()))
    file.seek(0)
    sheets = []
    with CalamineWorkbook.from_filelike(file) as book:
        for title, markup in markups.items():
            sheet = book.get_sheet_by_name(title, load_merged_cells=True)
            rows = _shown_rows(sheet.to_python(skip_empty_area=False), markup)
            merges = [Merge(row, column, last) for (row, column), (last, _) in sheet.merged_cell_ranges or ()]
            sheets.append(Sheet(title, rows, merges, markup.bare_formula))
    return sheets


def _shown_rows(values: list[list], markup: _Markup) -> list[list[str]]:
    for (row, column), exact in markup.exact.items():
        if row < len(values) and column < len(values[row]) and (isinstance(exact, int) or not values[row][column]):
            values[row][column] = exact
    for (row, column), number_format in markup.formats.items():
        if row < len(values) and column < len(values[row]):
            values[row][column] = shown(values[row][column], number_format)
    for cells in values:
        cells[:] = [cell if type(cell) is str else shown(cell) for cell in cells]
    return values


def _elements(archive: ZipFile, part: str, path: str) -> list[ElementTree.Element]:
    """Find elements in any namespace, as Strict workbooks have their own."""
    found = [name for name in archive.namelist() if name.lower() == part.lower()]
    anywhere = "/".join("{*}" + step for step in path.split("/"))
    return ElementTree.fromstring(archive.read(found[0])).findall(anywhere) if found else []


def _visible_sheets(archive: ZipFile) -> Iterator[tuple[str, str]]:
    """Yield each visible worksheet's title, and the name of its XML."""
    book = next(name for name in archive.namelist() if name.endswith("workbook.xml"))
    folder = posixpath.dirname(book)
    parts = {name.lower(): name for name in archive.namelist()}
    links = {link.get("Id"): link for link in _elements(archive, f"{folder}/_rels/workbook.xml.rels", "Relationship")}
    for sheet in _elements(archive, book, "sheets/sheet"):
        if sheet.get("state", "visible") == "visible":
            link = links[next(value for key, value in sheet.items() if key.endswith("}id"))]
            if link.attrib["Type"].endswith("/worksheet"):
                part = posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
                yield sheet.attrib["name"], parts[part.lower()]


def _number_formats(archive: ZipFile) -> dict[bytes, str]:
    """Return the format of each style that has one worth applying, by the style's number."""
    declared = _elements(archive, "xl/styles.xml", "numFmts/numFmt")
    codes = _BUILT_IN_FORMATS | {each.get("numFmtId", ""): each.get("formatCode", "") for each in declared}
    styles = [codes.get(style.get("numFmtId", ""), "") for style in _elements(archive, "xl/styles.xml", "cellXfs/xf")]
    return {b"%d" % number: code for number, code in enumerate(styles) if shapes_numbers(code)}


def _shared_lengths(archive: ZipFile) -> Iterator[int]:
    for part in (name for name in archive.namelist() if name.lower().endswith("sharedstrings.xml")):
        for _, element in ElementTree.iterparse(archive.open(part)):
            if element.tag.endswith("}si"):
                yield sum(map(len, element.itertext()))
                element.clear()


def _scan(xml: IO[bytes], formats: dict[bytes, str], shared_lengths: list[int]) -> _Markup:
    """Go through a sheet's tags. A regular expression does that several times as fast as an XML parser."""

    @cache
    def format_of(attributes: bytes) -> str | None:
        style = _STYLE.search(attributes)
        return formats.get(style[1] if style else b"0")

    markup = _Markup()
    row = column = -1
    for block in _whole_rows(xml):
        for tag, before, letters, number, after, formula, exact, empty in _TAG.findall(block):
            row = int(number) - 1 if number else row + (tag == b"row")
            if tag == b"row":
                column = -1
                continue
            column = _column_number(letters) if letters else column + 1
            if empty or after.endswith(b"/"):
                if formula and b't="str"' not in before + after:
                    markup.bare_formula = markup.bare_formula or (letters + number).decode() or f"row {row + 1}"
                continue
            markup.n_rows, markup.n_columns = max(markup.n_rows, row + 1), max(markup.n_columns, column + 1)
            markup.n_filled += 1
            if formats and (number_format := format_of(before + after)):
                markup.formats[row, column] = number_format
            if exact and b't="s"' in before + after:
                markup.n_shared += shared_lengths[int(exact)]
            elif (exact.startswith(b"#") or len(exact) >= 16) and b't="s' not in before + after:
                markup.exact[row, column] = exact.decode() if exact.startswith(b"#") else int(exact)
    return markup


def _whole_rows(xml: IO[bytes]) -> Iterator[bytes]:
    held = b""
    while block := xml.read(max(_BLOCK, len(held))):
        held += block
        end = held.rfind(b"<", 0, max(held.rfind(b"row>"), 0))
        if end > 0:
            yield held[:end]
            held = held[end:]
    yield held


@cache
def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1
