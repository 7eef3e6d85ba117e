"""How a review workbook spells its texts, so that a spreadsheet program neither runs nor changes them.

Three escapes are used, and ``restored`` undoes them whether the file was saved again as xlsx or as CSV:

- A character that a cell cannot hold is written by its number, as in ``<U+000D>``.
- In CSV, an apostrophe goes before anything that would be taken for a formula, a number or a date.
- A text that is too long for one cell continues in the columns ``text_2``, ``text_3`` and so on.
"""

import re

from xxhash import xxh32_hexdigest

from pipeline.reading.column_names import plain
from pipeline.reading.table import HeldTable, Row, Table

CHECK = "hierle_check"  # the column that shows what a person has changed
MAX_CELL_LENGTH = 16_000  # Excel holds 32,767 UTF-16 units, and a character may take two

# Also the first character of what only looks like an escape: ours, or the _x000D_ of the xlsx format.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufeff\ufffe\uffff]|<(?=U\+[0-9A-F]{4}>)|_(?=[xX][0-9A-Fa-f]{1,4}_)")
_ESCAPED = re.compile(r"<U\+([0-9A-F]{4})>")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_WORDS_IN_DATES = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}+|[ap]m"
_VALUE = re.compile(rf"(?i)\s*(?:true|false)\s*|(?=.*\d)(?:{_WORDS_IN_DATES}|[\d\s.,:/%$€£¥￥()+\-et年月日时分秒])++")
_SAFE_NUMBER = re.compile(r"0|[1-9][0-9]{0,10}")  # Excel saves a longer one as 1.23457E+11
_CONTINUATION = re.compile(r"text_\d+")


def escaped(text: str) -> str:
    """Replace the characters that a cell cannot hold."""
    return _UNSAFE.sub(lambda match: f"<U+{ord(match[0]):04X}>", text)


def pieces(text: str) -> list[str]:
    """Cut a text into as many cells as it needs, and at least one."""
    return [text[start : start + MAX_CELL_LENGTH] for start in range(0, max(len(text), 1), MAX_CELL_LENGTH)]


def quoted(cell: str, *, typed: bool) -> str:
    """Put an apostrophe before a cell that needs one. A ``typed`` cell, as in xlsx, is already marked as text."""
    if _would_be_converted(cell) and (not typed or cell.startswith("'")):
        return "'" + cell
    return cell


def row_check(id: str, label: str) -> str:
    """Return a checksum of a row's id, and then one of its label. The letters keep a spreadsheet from converting it."""
    return f"i{xxh32_hexdigest(id.strip().encode())}l{xxh32_hexdigest(label.strip().encode())}"


def is_label_edited(id: str, label: str, check: str) -> bool:
    """Tell whether a person changed the row's label. The checksum of another row, or none, shows nothing."""
    present = row_check(id, label)
    return check.startswith(present.partition("l")[0]) and not check.startswith(present)


def is_review(names: list[str]) -> bool:
    """Tell whether a header is that of a review, although a person may have removed or renamed some columns."""
    known = set(map(plain, names))
    kinds = {name.rstrip("123") for name in known if name == "correction" or name[-1:].isdigit()}
    return plain(CHECK) in known or ("id" in known and len(kinds & {"correction", "guess", "confidence"}) > 1)


def restored(table: Table) -> Table:
    """Return a review workbook with its escapes undone, and any other table as it is.

    A CSV file with little but ids and corrections may be what a person has left of a review.
    """
    suffix, names = table.path.suffix.lower(), set(table.names)
    is_remnant = suffix == ".csv" and {"id", "correction"} <= names <= {"id", "text", "label", "correction"}
    if not (is_review(table.names) or is_remnant) or suffix == ".parquet":
        return table
    kept = [(column, name) for column, name in enumerate(table.names) if not _CONTINUATION.fullmatch(name)]
    more = [column for column, name in enumerate(table.names) if _CONTINUATION.fullmatch(name)]
    sources = [[column, *more] if name == "text" else [column] for column, name in kept]
    rows: list[Row] = []
    for chunk in table.chunks(range(len(table.names))):
        stored = {column: chunk.strings(column).to_pylist() for column in chunk.columns}
        for at, row in enumerate(chunk.rows.tolist()):
            rows.append((row, [_original([stored[column][at] for column in source]) for source in sources]))
    return HeldTable(table.path, [name for _, name in kept], rows)


def _original(cells: list[str]) -> str:
    text = "".join(cell[1:] if cell.startswith("'") and _would_be_converted(cell) else cell for cell in cells)
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text)


def _would_be_converted(cell: str) -> bool:
    """Whether a spreadsheet program would read the cell as something other than text, but for its apostrophes."""
    bare = cell.lstrip("'")
    return bool(_FORMULA.match(bare) or (_VALUE.fullmatch(bare) and not _SAFE_NUMBER.fullmatch(bare)))
