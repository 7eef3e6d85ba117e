"""Finding the header among a table's first rows, or that there is none: a sniffer takes a title for it."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pipeline.reading.column_names import IDS, LESSER_IDS, TEXTS, is_label_name, plain, unqualified
from pipeline.reading.options import ReadOptions

log = logging.getLogger(__name__)

HEADER_ROWS = 30  # how far down a header is looked for

Rows = Sequence[Sequence[str]]
Score = Callable[[Sequence[str]], int]  # counts the known names in a row


@dataclass(frozen=True)
class Header:
    """A table's column names, and where its data begin."""

    names: list[str]
    n_rows: int  # before the data: the header and any titles above it
    score: int  # the number of known names; 0 if the first row is merely assumed to be the header
    numbered: bool = False  # the names are 1, 2, 3 and so on, and are not written in the file


def find_header(rows: Rows, score_of: Score) -> Header:
    """Find the row that names the most known columns, below any titles. Failing that, take the first that is filled.

    One known name is thin evidence, for a document may be the word "title". It counts only in the first row, below
    narrower rows, or below a short title that an empty row sets apart.
    """
    widths = _widths(rows)
    best_score = 0
    best = next((position for position, width in enumerate(widths) if width), 0)
    for position, row in enumerate(rows):
        score = score_of(row) if widths[position] else 0
        set_apart = 0 < position <= 4 and widths[position - 1] == 0
        if score == 1 and max(widths[:position], default=0) >= widths[position] and not set_apart:
            continue
        if score > best_score or (0 < score == best_score and widths[best] == 1 < widths[position]):
            best_score, best = score, position
    return Header(header_names(rows[best]) if rows else [], best + 1, best_score)


def calls_by_number(options: ReadOptions) -> bool:
    """Whether the options, or failing those the model, name columns by numbers alone."""
    wanted = _given_columns(options) or options.text_columns
    return bool(wanted) and all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in wanted)


def numbered_header(rows: Rows, options: ReadOptions) -> Header | None:
    """Number the columns, if the options call them by numbers that the first row does not have as names.

    The model's text columns count as options, but only for rows of one width that have no header.
    """
    filled = [row for row in rows if "".join(row).strip()]
    if not filled or not calls_by_number(options):
        return None
    given = _given_columns(options)
    wanted = given or options.text_columns
    width = max(map(len, filled))
    if max(map(int, wanted)) > width or _has_as_names(filled, wanted, options):
        return None
    names = [str(number + 1) for number in range(width)]
    usual = find_header(rows, score_by(ReadOptions()))
    if not given:
        return None if usual.score or min(map(len, filled)) < width else Header(names, 0, 1, numbered=True)
    has_header = usual.score > 1 and rows[usual.n_rows - 1] == filled[0]
    return Header(names, usual.n_rows if has_header else 0, len(wanted) + 1, numbered=True)


def note_left_out(path: Path, rows: Rows, header: Header) -> None:
    """Say what stands above the data and is left out: aloud, if it might be data itself."""
    if header.numbered:
        if header.n_rows:
            log.warning(
                "%s: columns are chosen by number, yet line %d is a header: it is left out", path, header.n_rows
            )
        return
    *above, width = _widths(rows[: header.n_rows])
    if any(above):
        level = logging.WARNING if sum(filled >= width for filled in above) > 1 else logging.INFO
        log.log(level, "%s: the header is on line %d, and what stands above it is left out", path, header.n_rows)


def header_names(cells: Sequence[str]) -> list[str]:
    """Tidy a header row: no spaces around the names, and no nameless columns at the end."""
    names = [cell.strip().lstrip("\ufeff") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _given_columns(options: ReadOptions) -> list[str]:
    options = options.given()
    return [*options.text_columns, *options.label_columns, *filter(None, [options.id_column])]


def _widths(rows: Rows) -> list[int]:
    return [sum(bool(cell.strip()) for cell in row) for row in rows]


def score_by(options: ReadOptions) -> Score:
    """Count the names of a corpus's columns in a row, or give 0 if there is no text column among them."""
    texts = set(map(plain, options.text_columns)) | (set() if options.given().text_columns else TEXTS)
    known = TEXTS.union(IDS, LESSER_IDS, map(plain, options.named_columns()))

    def score(cells: Sequence[str]) -> int:
        names = {plain(cell) for cell in cells if len(cell) < 200}
        names = {unqualified(name) if name not in texts and unqualified(name) in TEXTS else name for name in names}
        return sum(name in known or is_label_name(name) for name in names) if names & texts else 0

    return score


def _has_as_names(rows: Rows, numbers: Sequence[str], options: ReadOptions) -> bool:
    """Whether the first row is a header with these names. A row of data may hold them by chance, as codes or ids."""
    first = header_names(rows[0])
    if not set(numbers) <= set(first):
        return False
    texts = [first.index(name) for name in options.text_columns if name in first]
    if not texts:
        return score_by(ReadOptions())(first) > 0
    below = [row[texts[0]].strip() for row in rows[1:] if len(row) > texts[0]]
    return all(map(str.isdigit, first)) or not all(map(str.isdigit, filter(None, below)))
