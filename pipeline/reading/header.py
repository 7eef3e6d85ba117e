"""Finding the header among a table's first rows, by the column names that we know; or that it has none."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import NOTICE
from pipeline.reading.column_names import IDS, LESSER_IDS, TEXTS, is_label_name, plain, unqualified
from pipeline.reading.options import ReadOptions

log = logging.getLogger(__name__)

HEADER_ROWS = 30  # how far down a header is looked for

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """What a table's first rows show: its column names, and where its data begin."""

    rows: Rows
    names: list[str]
    n_rows: int  # before the data: the header and any titles above it
    score: int  # the number of known names; 0 if the first row is merely assumed to be the header
    numbered: bool = False  # the names are 1, 2, 3 and so on, and are not written in the file
    delimiter: str = ""  # of a text file
    written: Sequence[str] = ()  # each of the rows, as a text file has it

    def note_left_out(self, path: Path) -> None:
        """Say what stands above the data and is left out: aloud, if it might be data itself."""
        *above, width = _widths(self.rows[: self.n_rows]) or [0]
        if self.numbered and width:
            log.warning("%s: columns are chosen by number, yet line %d is a header: it is left out", path, self.n_rows)
        elif any(above):
            level = NOTICE if sum(filled >= width for filled in above) > 1 else logging.INFO
            log.log(level, "%s: the header is on line %d, and what stands above it is left out", path, self.n_rows)


def header_names(cells: Sequence[str]) -> list[str]:
    """Tidy a header row: no spaces around the names, and no nameless columns at the end."""
    names = [cell.strip().lstrip("\ufeff") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def named_header(rows: Rows, options: ReadOptions) -> Header:
    """Find the row that names the most known columns, below any titles. Failing that, take the first that is filled.

    One known name is thin evidence, for a document may be the word "title". It counts only in the first row, below
    narrower rows, or below a short title that an empty row sets apart.
    """
    texts = set(map(plain, options.text_columns)) | (set() if options.given().text_columns else TEXTS)
    known = TEXTS.union(IDS, LESSER_IDS, map(plain, options.named_columns()))
    widths = _widths(rows)
    best_score = 0
    best = next((position for position, width in enumerate(widths) if width), 0)
    for position, row in enumerate(rows):
        names = {plain(cell) for cell in row if len(cell) < 200}
        names = {unqualified(name) if name not in texts and unqualified(name) in TEXTS else name for name in names}
        score = sum(name in known or is_label_name(name) for name in names) if names & texts else 0
        set_apart = 0 < position <= 4 and widths[position - 1] == 0
        if score == 1 and max(widths[:position], default=0) >= widths[position] and not set_apart:
            continue
        if score > best_score or (0 < score == best_score and widths[best] == 1 < widths[position]):
            best_score, best = score, position
    return Header(rows, header_names(rows[best]), best + 1, best_score)


def _wanted_numbers(options: ReadOptions) -> list[str]:
    """The columns that the user, or failing that the model, names, if all are numbers."""
    given = replace(options.given(), keep_columns=(), within_column=None)
    wanted = given.named_columns() or list(options.text_columns)
    return wanted if all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in wanted) else []


def numbered_header(rows: Rows, options: ReadOptions) -> Header | None:
    """Number the columns, if the options call them by numbers that the first row does not have as names.

    The model's text columns count as options, but only for rows of one width that have no header.
    """
    filled = [row for row in rows if "".join(row).strip()]
    wanted, width = _wanted_numbers(options), max(map(len, filled), default=0)
    if not wanted or max(map(int, wanted)) > width or _has_as_names(filled, wanted, options):
        return None
    names = [str(number + 1) for number in range(width)]
    usual = named_header(rows, ReadOptions())
    if not _wanted_numbers(options.given()):
        return None if usual.score or min(map(len, filled)) < width else Header(rows, names, 0, 1, numbered=True)
    has_header = usual.score > 1 and rows[usual.n_rows - 1] == filled[0]
    return Header(rows, names, usual.n_rows if has_header else 0, len(wanted) + 1, numbered=True)


def _has_as_names(rows: Rows, numbers: Sequence[str], options: ReadOptions) -> bool:
    """Whether the first row is a header with these names. A row of data may hold them by chance, as codes or ids."""
    first = header_names(rows[0])
    if not set(numbers) <= set(first):
        return False
    texts = [first.index(name) for name in options.text_columns if name in first]
    if not texts:
        return named_header([first], ReadOptions()).score > 0
    below = [row[texts[0]].strip() for row in rows[1:] if len(row) > texts[0]]
    return all(map(str.isdigit, first)) or not all(map(str.isdigit, filter(None, below)))


def _widths(rows: Rows) -> list[int]:
    return [sum(bool(cell.strip()) for cell in row) for row in rows]
