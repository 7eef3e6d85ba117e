"""Finding the header and the delimiter. Sniffers do not know our column names, and take a title for the header."""

import io
import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import NOTICE
from pipeline.reading.column_names import IDS, LESSER_IDS, TEXTS, is_label_name, plain, unqualified
from pipeline.reading.formats.dialect import Dialect
from pipeline.reading.options import ReadOptions

log = logging.getLogger(__name__)

HEADER_ROWS = 30  # how far down a header is looked for
MAX_FIRST_LINES = 5000  # empty ones included
_LONGEST_HEADER = 100_000  # characters
_DELIMITERS = ",\t;|，；\x01"
_ENDS_IN_QUOTES = re.compile(rf'(?:^|[{_DELIMITERS}])"[^"{_DELIMITERS}]*[\r\n]\Z')
_CLOSES_QUOTES = re.compile(rf'[^"{_DELIMITERS}]*(?:"[{_DELIMITERS}\r\n]|\Z)')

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
    lines: Sequence[str] = ()  # of a text file; joined where a name wraps inside its quotes

    @property
    def n_lines(self) -> int:
        """The lines of a text file that come before its data."""
        return len(_physical(self.lines[: self.n_rows]))

    def note_left_out(self, path: Path) -> None:
        """Say what stands above the data and is left out: aloud, if it might be data itself."""
        *above, width = _widths(self.rows[: self.n_rows]) or [0]
        if self.numbered and width:
            log.warning("%s: columns are chosen by number, yet line %d is a header: it is left out", path, self.n_rows)
        elif any(above):
            level = NOTICE if sum(filled >= width for filled in above) > 1 else logging.INFO
            log.log(level, "%s: the header is on line %d, and what stands above it is left out", path, self.n_rows)


def find_header(rows: Rows, options: ReadOptions) -> Header:
    """Find the header among a sheet's first rows, or that there is none."""
    return _numbered_header(rows, options) or _named_header(rows, options)


def sniff(text: str, options: ReadOptions) -> Header:
    """Split the start of a file by the delimiter that gives the best header, or without one, the most even rows."""
    lines = _first_lines(text)
    tried = [*filter(None, [options.delimiter]), *("" if options.given().delimiter else _DELIMITERS)]
    delimiters = [each for each in tried if any(each in line for line in lines) or each == tried[0]]
    if _wanted_numbers(options):
        even = max(delimiters, key=lambda delimiter: _evenness(lines, delimiter))
        if numbered := _numbered_header(Dialect(even).loose_rows(_physical(lines)), options):
            return replace(numbered, delimiter=even, lines=lines)
    blank = re.compile(rf"(?:{'|'.join(map(re.escape, delimiters))}|\s)*+")
    found = []
    for delimiter in delimiters:
        rows = [[] if blank.fullmatch(line) else _split_line(line, delimiter) for line in lines] or [[]]
        found.append(replace(_named_header(rows, options), delimiter=delimiter, lines=lines))
    return max(found, key=lambda header: (header.score, -header.n_rows, len(header.rows[header.n_rows - 1])))


def header_names(cells: Sequence[str]) -> list[str]:
    """Tidy a header row: no spaces around the names, and no nameless columns at the end."""
    names = [cell.strip().lstrip("\ufeff") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _named_header(rows: Rows, options: ReadOptions) -> Header:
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


def _numbered_header(rows: Rows, options: ReadOptions) -> Header | None:
    """Number the columns, if the options call them by numbers that the first row does not have as names.

    The model's text columns count as options, but only for rows of one width that have no header.
    """
    filled = [row for row in rows if "".join(row).strip()]
    wanted, width = _wanted_numbers(options), max(map(len, filled), default=0)
    if not wanted or max(map(int, wanted)) > width or _has_as_names(filled, wanted, options):
        return None
    names = [str(number + 1) for number in range(width)]
    usual = _named_header(rows, ReadOptions())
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
        return _named_header([first], ReadOptions()).score > 0
    below = [row[texts[0]].strip() for row in rows[1:] if len(row) > texts[0]]
    return all(map(str.isdigit, first)) or not all(map(str.isdigit, filter(None, below)))


def _widths(rows: Rows) -> list[int]:
    return [sum(bool(cell.strip()) for cell in row) for row in rows]


def _split_line(line: str, delimiter: str) -> list[str]:
    """Split one line by itself, forgiving any fault in its quotes."""
    pieces = io.StringIO(line.rstrip("\r\n"), newline="")
    return next(iter(Dialect(delimiter, padded=delimiter != " ").loose_rows(pieces)), [])


def _first_lines(text: str) -> list[str]:
    lines: list[str] = []
    n_filled = 0
    for whole in io.StringIO(text, newline=""):
        line = whole[:_LONGEST_HEADER]
        if lines and _ENDS_IN_QUOTES.search(lines[-1]) and _CLOSES_QUOTES.match(line):
            lines[-1] += line
        else:
            lines.append(line)
        n_filled += bool(line.strip())
        if n_filled == HEADER_ROWS or len(lines) == MAX_FIRST_LINES:
            break
    return lines


def _physical(lines: Iterable[str]) -> list[str]:
    """Take joined lines apart again."""
    ended = (line if line.endswith(("\r", "\n")) else line + "\n" for line in lines)
    return [piece for line in ended for piece in io.StringIO(line, newline="")]


def _evenness(lines: list[str], delimiter: str) -> tuple[float, bool, bool, int]:
    """Rank a delimiter by the share of rows that it splits into equally many cells, and then by being unlike prose."""
    rows = [row for row in Dialect(delimiter).loose_rows(_physical(lines)) if row]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width, n_even = widths.most_common(1)[0] if widths else (1, 0)
    n_spaced = sum(cell.startswith(" ") for row in rows for cell in row[1:])
    is_punctuation = not delimiter.isascii() or 2 * n_spaced >= n_even * (width - 1)
    return n_even / max(len(rows), 1), delimiter == "\t", not is_punctuation, width
