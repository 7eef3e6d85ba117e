"""Finding the delimiter and header. Sniffers do not know our column names, and take a padded title for the header."""

import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from pipeline.reading.formats.dialect import Dialect
from pipeline.reading.header import HEADER_ROWS, Header, Score, calls_by_number, find_header, numbered_header, score_by
from pipeline.reading.options import ReadOptions

_DELIMITERS = ",\t;|，；\x01"
_LONGEST_HEADER = 100_000  # characters
MAX_FIRST_LINES = 5000  # empty ones included
_ENDS_IN_QUOTES = re.compile(rf'(?:^|[{_DELIMITERS}])"[^"{_DELIMITERS}]*[\r\n]\Z')
_CLOSES_QUOTES = re.compile(rf'[^"{_DELIMITERS}]*(?:"[{_DELIMITERS}\r\n]|\Z)')


@dataclass(frozen=True)
class Sniffed:
    """What a file's first lines show."""

    lines: list[str]  # joined where a name wraps inside its quotes
    rows: list[list[str]]  # the cells of each
    delimiter: str
    header: Header

    @property
    def n_header_lines(self) -> int:
        """The lines of the file that come before its data."""
        return len(_physical(self.lines[: self.header.n_rows]))


def sniff(text: str, options: ReadOptions, score: Score | None = None) -> Sniffed:
    """Take the delimiter that gives the best header, or for a file without one, the most even rows.

    ``text`` is the start of a file. ``score`` counts the known names in a row, by default those of a corpus's columns.
    """
    lines = _first_lines(text)
    tried = [*filter(None, [options.delimiter]), *("" if options.given().delimiter else _DELIMITERS)]
    delimiters = [each for each in tried if any(each in line for line in lines) or each == tried[0]]
    if calls_by_number(options):
        even = max(delimiters, key=lambda delimiter: _evenness(lines, delimiter))
        rows = Dialect(even).loose_rows(_physical(lines))
        if numbered := numbered_header(rows, options):
            return Sniffed(lines, rows, even, numbered)
    blank = re.compile(rf"(?:{'|'.join(map(re.escape, delimiters))}|\s)*+")
    found = []
    for delimiter in delimiters:
        rows = [[] if blank.fullmatch(line) else _split_line(line, delimiter) for line in lines] or [[]]
        found.append(Sniffed(lines, rows, delimiter, find_header(rows, score or score_by(options))))
    return max(found, key=lambda it: (it.header.score, -it.header.n_rows, len(it.rows[it.header.n_rows - 1])))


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
