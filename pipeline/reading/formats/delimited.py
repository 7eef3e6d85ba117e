"""CSV, TSV and their relatives. The csv module parses them: Arrow's parser drops stray quotes and names no line.

Sniffers do not know our column names, and take a title for the header. So the best header chooses the delimiter.
"""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from pipeline.errors import InputError
from pipeline.reading.column_names import is_level_name
from pipeline.reading.encoding import read_blocks, read_lines
from pipeline.reading.header import HEADER_ROWS, Header, Rows, header_names, named_header, numbered_header
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG, ParsedTable, Row, Run, in_batches

log = logging.getLogger(__name__)

_DELIMITERS = ",\t;|，；\x01"
# No decoder gives these two characters.
_NO_DELIMITER = "\ud800"  # for a single column
_LONG_DELIMITER = "\ud801"  # stands in for one of several characters, as the csv module takes only one
_MAX_FIRST_LINES = 5000  # empty ones included
_MAX_FAULTS = 1000
_BARE_NULLS = r"NA|NULL|\\N"
_NOT_A_STRING = re.compile(rf"{_BARE_NULLS}|(?i:true|false|-?inf|nan)|[-+.,:/\d eETZ]*")
_QUOTED = re.compile(r'"[^"]*+"?'), re.compile(r'(?s)"(?:[^"\\]++|\\.?)*+"?')  # without and with backslash escapes
_ID = re.compile(r"[A-Za-z0-9][-_./:A-Za-z0-9]{0,80}")
_STRAY = "a quote is part of the text"  # the one fault that is forgiven
_UNCLOSED = 'a quote opens here and does not close at the end of its value: close it, or write it as "" within quotes'
_SWALLOWED = (
    "a quote opens here and takes in the rows below: remove it, or if they are one value, put quotes around the "
    "header's names"
)


@dataclass(frozen=True)
class Dialect:
    """How a file sets its cells apart."""

    delimiter: str
    padded: bool = False  # a space follows each delimiter
    quoting: Literal["doubled", "backslash", "none"] = "doubled"  # how a quoted value holds a quote: "" or \"
    bare_nulls: bool = False  # every string is quoted, so one of _BARE_NULLS without quotes is a missing value
    trusted: bool = False  # the header has quotes, so a program wrote the file, and none of its quotes is stray

    def records(self, lines: Iterable[str], *, strict: bool = True) -> Iterator[tuple[int, list[str], str]]:
        """Yield each record's last line, from 1, its cells, and any fault in its quotes."""
        is_long = len(self.delimiter) > 1
        gap = _LONG_DELIMITER if is_long else self.delimiter
        if is_long:
            lines = (line.replace(self.delimiter, gap) for line in lines)
        if self.quoting == "backslash" or self.bare_nulls:
            lines = self._standardised(lines, re.escape(gap))
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_LENGTH))
        quotes: Any = {"quoting": csv.QUOTE_NONE} if self.quoting == "none" else {"skipinitialspace": self.padded}
        last, end = "", 0
        reader = csv.reader((last := line for line in lines), delimiter=gap, strict=strict, **quotes)
        while True:
            try:
                cells, fault = next(reader), ""
            except StopIteration:
                return
            except csv.Error as error:
                cells, fault = [], f"{ROW_TOO_LONG}, or close its quote" if "field limit" in str(error) else _UNCLOSED
                if reader.line_num == end + 1 and "expected after" in str(error):
                    cells, fault = _with_stray_quotes(gap + last, re.escape(gap)), _STRAY
            end = reader.line_num
            yield end, [cell.replace(gap, self.delimiter) for cell in cells] if is_long else cells, fault

    def _standardised(self, lines: Iterable[str], gap: str) -> Iterator[str]:
        """Double the quotes that have a backslash, and empty the bare nulls. Other unquoted cells stay as they are."""
        inside = r'(?:[^"\\]++|\\.|"")*+' if self.quoting == "backslash" else r'(?:[^"]++|"")*+'
        nulls = _BARE_NULLS if self.bare_nulls else "(?!)"
        cell = re.compile(rf'(?s)(?<![^{gap}])(?:{" *" * self.padded}"({inside})("?)|(?:{nulls})(?![^{gap}\r\n]))')
        in_quotes = False

        def rewritten(match: re.Match[str]) -> str:
            nonlocal in_quotes
            value, closing = match.groups()
            in_quotes = closing == ""
            if value is None:
                return '""'
            if self.quoting == "backslash":
                value = re.sub(r'\\(["\\])', lambda escape: '""' if escape[1] == '"' else "\\", value)
            return f'"{value}{closing}'

        for line in lines:
            if "\\" in line or "NA" in line or "NULL" in line:
                yield cell.sub(rewritten, '"' + line)[1:] if in_quotes else cell.sub(rewritten, line)
            else:  # the usual line, which needs no change
                in_quotes ^= line.count('"') % 2 == 1
                yield line


def _with_stray_quotes(line: str, gap: str) -> list[str]:
    """Split a line whose quotes are not CSV's, as in ``,1,"Best" tea,Food``. Each cell follows a delimiter."""
    cell = re.compile(rf'{gap}(?: *"((?:\\"|""|[^"\\]|\\(?!")|\\(?=" *(?:{gap}|$)))*)" *(?={gap}|$)|([^{gap}]*))')
    return [quoted.replace('""', '"').replace('\\"', '"') or bare for quoted, bare in cell.findall(line.rstrip("\r\n"))]


@dataclass
class DelimitedTable(ParsedTable):
    """A text file of rows and columns."""

    escapes_line_breaks = True

    dialect: Dialect
    header_line: int  # the last line before the data
    numbered: bool = False  # the file has no header
    warned: bool = False  # of short rows; the file is read many times

    def runs(self) -> Iterator[Run]:
        end = 1
        for rows in in_batches(self._rows_by_line()):
            if line := _swallowing_line(rows, self.dialect):
                raise InputError(f"{self.path}, line {line:,}: {_SWALLOWED}")
            yield range(end, end := end + len(rows)), partial(_without_nulls, list(zip(*rows.values(), strict=True)))

    def n_faults(self, dialect: Dialect, width: int) -> int:
        """Count the records whose quotes or width do not fit a dialect."""
        faults = (1 for _, cells, fault in dialect.records(self._lines()) if fault or len(cells) not in (0, width))
        return sum(islice(faults, _MAX_FAULTS))

    def _lines(self) -> Iterator[str]:
        return islice(read_lines(self.path, self.encoding, newline=""), self.header_line, None)

    def _rows_by_line(self) -> Iterator[Row]:
        names, line, above = self.own_names, self.header_line + 1, [""]
        for end, cells, fault in self.dialect.records(self._lines()):
            if fault and fault != _STRAY:
                raise InputError(f"{self.path}, line {line:,}: {fault}")
            is_plain = len(cells) == len(names) > 0 and cells[0].strip(" `").strip() and cells[-1] != names[-1]
            if is_plain or (cells := self._fitted(cells, line, above)):
                yield line, (above := cells)
            line = self.header_line + end + 1

    def _fitted(self, cells: list[str], line: int, above: list[str]) -> list[str]:
        """Drop empty cells past the header's end, and supply those that a writer left off.

        An empty row gives no cells, nor does the header where files joined end to end repeat it.
        """
        names = self.own_names
        width = len(names)
        if "".join(cells).strip() in ("", "```") and (width != 1 or cells != [""]):  # ``` ends a table pasted from chat
            return []
        if width > 1 and not self.numbered and cells[-1] == names[-1] and header_names(cells) == names:
            return []
        header = "the first rows have" if self.numbered else "the header has"
        where = f"{self.path}, line {line:,}: {header} {width} columns and this row {len(cells)}"
        if "".join(cells[width:]).strip():
            remedy = f"put quotes around a value that holds {self.dialect.delimiter!r}, or pass --delimiter"
            raise InputError(f"{where}: {remedy}")
        if len(cells) < width and (cells[-1].endswith("\\") or above[-1].endswith("\\")):
            raise InputError(f"{where}, beside a line break after a backslash: export such values within quotes")
        if len(cells) < width and not (self.warned or is_level_name(names[len(cells)])):
            log.warning("%s; the values missing from the end of such rows are read as empty", where)
            self.warned = True
        return cells[:width] + [""] * (width - len(cells))


def _without_nulls(columns: list[tuple[str, ...]], column: int) -> Sequence[str]:
    """Empty the cells that hold the null of a database's dump."""
    cells = columns[column]
    return ["" if cell == r"\N" else cell for cell in cells] if r"\N" in cells else cells


def _swallowing_line(rows: dict[int, list[str]], dialect: Dialect) -> int | None:
    """Find a row in which two stray quotes have made one value of the rows between them, which is valid CSV.

    Each of its lines is then a whole row: it begins with an id like the first, or has a label that rows have.
    """
    gap = dialect.delimiter
    seen = cache(lambda column: {cells[column] for cells in rows.values()} - {""})
    for number, cells in rows.items() if not dialect.trusted else ():
        if "\n" not in (text := gap.join(cells)) and "\r" not in text:
            continue
        lines = [line.split(gap) for line in re.split("[\r\n]+", text)]
        if min(len(cells), len(lines)) < 2 or any(len(line) != len(cells) for line in lines):
            continue
        columns = list(zip(*lines, strict=True))
        are_alike = all(map(_ID.fullmatch, columns[0])) and len(set(map(str.isdigit, columns[0]))) == 1
        has_ids = are_alike and cells[0] == lines[0][0]
        has_labels = any(2 * sum(map(seen(at).__contains__, each)) > len(each) for at, each in enumerate(columns))
        if (has_ids or has_labels) and (dialect.padded or f"{gap} " not in text):  # as a space does follow in prose
            return number
    return None


def sniff(text: str, options: ReadOptions) -> Header:
    """Split the start of a file by the delimiter that gives the best header, or without one, the most even rows."""
    lines = list(islice(io.StringIO(text, newline=""), _MAX_FIRST_LINES))
    tried = [*filter(None, [options.delimiter]), *("" if options.given().delimiter else _DELIMITERS)]
    splits = {each: _first_rows(lines, each) for each in tried if each in text or each == tried[0]}
    even = max(splits, key=lambda delimiter: _evenness(*splits[delimiter], delimiter))
    if numbered := numbered_header(splits[even][0], options):
        return replace(numbered, delimiter=even, written=splits[even][1])
    found = [
        replace(named_header(rows or [[]], options), delimiter=delimiter, written=written)
        for delimiter, (rows, written) in splits.items()
    ]
    return max(found, key=lambda header: (header.score, -header.n_rows if header.score else 0, len(header.names)))


def _first_rows(lines: list[str], delimiter: str) -> tuple[Rows, list[str]]:
    """Split the first rows, and give each as it is written too. An empty one has no cells."""
    rows, written, start, n_filled = [], [], 0, 0
    for end, cells, _ in Dialect(delimiter, padded=delimiter != " ").records(lines, strict=False):
        rows.append(cells if "".join(cells).strip() else [])
        written.append("".join(lines[start:end]))
        start, n_filled = end, n_filled + bool(rows[-1])
        if n_filled == HEADER_ROWS:
            break
    return rows, written


def _evenness(rows: Rows, written: list[str], delimiter: str) -> tuple[float, bool, bool, int]:
    """Rank a delimiter by the share of rows that it splits into equally many cells, and then by being unlike prose."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width, n_even = widths.most_common(1)[0] if widths else (1, 0)
    n_spaced = sum(re.sub('"[^"]*"', "", row).count(f"{delimiter} ") for row in written)
    is_punctuation = not delimiter.isascii() or 2 * n_spaced >= n_even * (width - 1)
    return n_even / max(sum(map(bool, rows)), 1), delimiter == "\t", not is_punctuation, width


def open_delimited(path: Path, encoding: str, header: Header) -> DelimitedTable:
    """Open a file whose header has been found. Where quotes may be escaped in two ways, the whole file decides."""
    if not header.names and len(header.written) == _MAX_FIRST_LINES and any(map(str.strip, read_lines(path, encoding))):
        raise InputError(f"{path}: its first {_MAX_FIRST_LINES:,} lines are empty: delete them")
    header.note_left_out(path)
    delimiter, above = header.delimiter, header.written[: header.n_rows]
    top = "".join(() if header.numbered else above[-1:])
    width = len(header.names if header.numbered else header.rows[header.n_rows - 1])
    dialect = Dialect(
        delimiter if width > 1 else _NO_DELIMITER,
        padded=not delimiter.isspace() and f"{delimiter} " in top,
        bare_nulls=_quotes_every_string(top, "".join(header.written[header.n_rows :]), delimiter),
        trusted=top.startswith('"') and top.rstrip().endswith('"'),
    )
    n_lines = len(io.StringIO("".join(above), newline="").readlines())
    table = DelimitedTable(path, header.names, dialect, n_lines, header.numbered, encoding=encoding)
    others = []
    if any("\\" in block and '\\"' in block for block in read_blocks(path, encoding)):
        others.append(replace(dialect, quoting="backslash"))
    if len(delimiter) > 1 and not dialect.bare_nulls:  # such a delimiter is often chosen so as to need no quotes
        others.append(replace(dialect, quoting="none"))
    n_faults = cache(partial(table.n_faults, width=width))
    return replace(table, dialect=min(dialect, *others, key=n_faults)) if others and n_faults(dialect) else table


def _quotes_every_string(header: str, data: str, delimiter: str) -> bool:
    """Whether only numbers, dates and missing values stand without quotes, as R and databases write them."""
    gaps = re.compile(rf"[\r\n]|{re.escape(delimiter)}")
    bare_cells = (gaps.split(quoted.sub("", header + data)) for quoted in _QUOTED)
    return '"' in data and any(all(map(_NOT_A_STRING.fullmatch, cells)) for cells in bare_cells)


def split_cells(text: str, delimiter: str | None = None) -> dict[str, list[list[str]]]:
    """Split a small text by each likely delimiter that stands outside quotes, and under "" as one column."""
    unquoted = re.sub(r'(?m)(?:^|(?<=[\t,;|]))"[^"]*(?:""[^"]*)*"(?=[\t,;|]|$)', "", text)
    splits = {}
    for mark in filter(unquoted.__contains__, [*filter(None, [delimiter]), *"\t,;|", ""]):
        dialect, lines = Dialect(mark or _NO_DELIMITER, padded=bool(mark)), io.StringIO(text).readlines()
        records = list(dialect.records(lines))
        if any(fault == _UNCLOSED for *_, fault in records):  # the quote is part of a name, and ends with its line
            records = [next(dialect.records([line.rstrip("\n")], strict=False)) for line in lines]
        splits[mark] = [cells for _, cells, _ in records]
    return splits
