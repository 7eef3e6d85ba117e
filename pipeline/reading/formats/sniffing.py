"""Finding a delimited file's header, its delimiter and how it quotes."""

import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.encoding import open_lines
from pipeline.reading.formats.dialect import BARE_NULLS, NO_DELIMITER, Dialect
from pipeline.reading.header import HEADER_ROWS, Header, calls_by_number, find_header, numbered_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes

DELIMITERS = ",\t;|，；\x01"
_LONGEST_HEADER = 100_000  # characters
_MAX_FIRST_LINES = 5000  # empty ones included
_MAX_TITLES = 5  # lines above the header of a .txt file
_ENDS_IN_QUOTES = re.compile(rf'(?:^|[{DELIMITERS}])"[^"{DELIMITERS}]*[\r\n]\Z')
_CLOSES_QUOTES = re.compile(rf'[^"{DELIMITERS}]*(?:"[{DELIMITERS}\r\n]|\Z)')
_QUOTED = re.compile(r'"[^"]*+"?'), re.compile(r'(?s)"(?:[^"\\]++|\\.?)*+"?')  # without and with backslash escapes
_NOT_A_STRING = re.compile(rf"{'|'.join(map(re.escape, BARE_NULLS))}|(?i:true|false|-?inf|nan)|[-+.,:/\d eETZ]*")


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line by itself, forgiving any fault in its quotes."""
    pieces = io.StringIO(line[:_LONGEST_HEADER].rstrip("\r\n"), newline="")
    return next(iter(Dialect(delimiter, padded=delimiter != " ").loose_rows(pieces)), [])


@dataclass(frozen=True)
class Sniffed:
    """What a file's first lines show."""

    lines: list[str]  # joined where a name wraps inside its quotes
    delimiter: str
    header: Header

    @property
    def rows(self) -> list[list[str]]:
        """The cells of each line."""
        return [split_line(line, self.delimiter) for line in self.lines]

    @property
    def n_header_lines(self) -> int:
        """The lines of the file that come before its data."""
        return len(_physical(self.lines[: self.header.n_rows]))

    def has_prose_header(self) -> bool:
        """Whether the header is rather a sentence among others: it is not first, and the lines below do not fit it."""
        n_above = sum(bool(line.strip()) for line in self.lines[: self.header.n_rows - 1])
        fits = [len(row) >= len(self.header.names) for row in self.rows[self.header.n_rows :] if row]
        return n_above > _MAX_TITLES or (n_above > 0 and 2 * sum(fits) < len(fits))


def sniff(path: Path, encoding: str, options: ReadOptions) -> Sniffed:
    """Take the delimiter that gives the best header, or for a file without one, the most even rows."""
    lines = _first_lines(path, encoding)
    delimiters = [*filter(None, [options.delimiter]), *("" if options.given().delimiter else DELIMITERS)]
    blank = re.compile(rf"(?:{'|'.join(map(re.escape, delimiters))}|\s)*+")
    lines_or_none = ["" if blank.fullmatch(line) else line for line in lines]
    if not any(lines_or_none):
        return Sniffed(lines, delimiters[0], Header([], len(lines), 0))
    if calls_by_number(options):
        even = max(delimiters, key=lambda delimiter: _evenness(lines, delimiter))
        if numbered := numbered_header(Dialect(even).loose_rows(_physical(lines)), options):
            return Sniffed(lines, even, numbered)
    headers = {each: find_header([split_line(line, each) for line in lines_or_none], options) for each in delimiters}

    def merit(delimiter: str) -> tuple[int, int, int]:
        header = headers[delimiter]
        return header.score, -header.n_rows, len(split_line(lines[header.n_rows - 1], delimiter))

    best = max(delimiters, key=merit)
    return Sniffed(lines, best, headers[best])


def find_dialect(path: Path, encoding: str, sniffed: Sniffed) -> Dialect:
    """Complete the dialect. Where a quote might be escaped otherwise than by doubling, the whole file decides."""
    delimiter, header = sniffed.delimiter, sniffed.header
    top = "" if header.numbered else sniffed.lines[header.n_rows - 1]
    width = len(header.names) if header.numbered else len(split_line(top, delimiter))
    dialect = Dialect(
        delimiter if width > 1 else NO_DELIMITER,
        padded=not delimiter.isspace() and f"{delimiter} " in top,
        bare_nulls=_quotes_every_string(top, "".join(sniffed.lines[header.n_rows :]), delimiter),
    )
    candidates = [dialect]
    if _holds(path, '\\"'.encode(encoding.removesuffix("-sig"))):
        candidates.append(replace(dialect, quoting="backslash"))
    if len(delimiter) > 1 and not dialect.bare_nulls:  # such a delimiter is often chosen so as to need no quotes
        candidates.append(replace(dialect, quoting="none"))

    @cache
    def n_faults(candidate: Dialect) -> int:
        with open_lines(path, encoding, newline="") as lines:
            return candidate.n_faults(islice(lines, sniffed.n_header_lines, None), width)

    return dialect if len(candidates) == 1 or not n_faults(dialect) else min(candidates, key=n_faults)


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines: list[str] = []
    n_filled = 0
    with open_lines(path, encoding, newline="") as all_lines:
        for whole in islice(all_lines, _MAX_FIRST_LINES):
            line = whole[:_LONGEST_HEADER]
            if lines and _ENDS_IN_QUOTES.search(lines[-1]) and _CLOSES_QUOTES.match(line):
                lines[-1] += line
            else:
                lines.append(line)
            n_filled += bool(line.strip())
            if n_filled == HEADER_ROWS:
                break
        if not n_filled and any(map(str.strip, all_lines)):
            raise InputError(f"{path}: its first {_MAX_FIRST_LINES:,} lines are empty: delete them")
    return lines


def _physical(lines: list[str]) -> list[str]:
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


def _quotes_every_string(header: str, data: str, delimiter: str) -> bool:
    """Whether only numbers, dates and missing values stand without quotes, as R and databases write them."""
    gaps = re.compile(rf"[\r\n]|{re.escape(delimiter)}")
    bare_cells = (gaps.split(quoted.sub("", header + data)) for quoted in _QUOTED)
    return '"' in data and any(all(map(_NOT_A_STRING.fullmatch, cells)) for cells in bare_cells)


def _holds(path: Path, pattern: bytes) -> bool:
    with open_bytes(path) as stream:
        end = b""
        while block := stream.read(1 << 20):
            if pattern in end + block:
                return True
            end = block[-len(pattern) :]
    return False
