"""CSV, TSV and their relatives. The csv module parses them: Arrow's parser drops stray quotes and names no line."""

import io
import logging
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.column_names import is_level_name
from pipeline.reading.encoding import open_text, read_block, read_lines
from pipeline.reading.formats.dialect import BARE_NULLS, NO_DELIMITER, Columns, Dialect
from pipeline.reading.header import MAX_FIRST_LINES, Header, header_names
from pipeline.reading.table import ParsedTable, Run

log = logging.getLogger(__name__)

BLOCK = 1 << 19  # characters
_SWALLOWED = (
    "a quote opens here and takes in the rows below: remove it, or if they are one value, put quotes around the "
    "header's names"
)
_QUOTED = re.compile(r'"[^"]*+"?'), re.compile(r'(?s)"(?:[^"\\]++|\\.?)*+"?')  # without and with backslash escapes
_NOT_A_STRING = re.compile(rf"{BARE_NULLS}|(?i:true|false|-?inf|nan)|[-+.,:/\d eETZ]*")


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
        for columns in filter(None, self._blocks()):
            yield range(end, end := end + len(columns[0])), partial(_without_nulls, columns)

    def _blocks(self) -> Iterator[Columns]:
        """Split a block at once if its records are rows as they stand, which is faster; otherwise row by row."""
        line, above = self.header_line + 1, [""]
        with open_text(self.path, self.encoding, newline="") as text:
            onward = iter(lambda: read_block(text, 0, self.path), "")
            deque(islice(onward, self.header_line), 0)
            while block := read_block(text, BLOCK, self.path):
                lines = io.StringIO(block, newline="").readlines()
                columns = [] if "```" in lines[-1] else self.dialect.even_columns(lines)
                end = line + len(lines)
                if len(columns) == len(self.names) and self.names[-1] not in columns[-1]:
                    line, above = end, [columns[-1][-1]]
                    yield columns
                    continue
                rows: dict[int, list[str]] = {}  # by their first lines
                for next_line, cells in self.dialect.records(chain(lines, onward), self.path, line):
                    if cells := self._fitted(cells, line, above):
                        rows[line] = above = cells
                    if (line := next_line) >= end:  # the last record may have run on past the block
                        break
                if (position := self.dialect.swallowing_row(list(rows.values()))) is not None:
                    raise InputError(f"{self.path}, line {list(rows)[position]:,}: {_SWALLOWED}")
                yield list(zip(*rows.values(), strict=True))

    def _fitted(self, cells: list[str], line: int, above: list[str]) -> list[str]:
        """Drop empty cells past the header's end, and supply those that a writer left off.

        An empty row gives no cells, nor does the header where files joined end to end repeat it.
        """
        width = len(self.names)
        if "".join(cells).strip() in ("", "```") and (width > 1 or cells != [""]):  # ``` ends a table pasted from chat
            return []
        if cells[-1] == self.names[-1] and width > 1 and not self.numbered and header_names(cells) == self.names:
            return []
        if len(cells) == width:
            return cells
        header = "the first rows have" if self.numbered else "the header has"
        where = f"{self.path}, line {line:,}: {header} {width} columns and this row {len(cells)}"
        if "".join(cells[width:]).strip():
            remedy = f"put quotes around a value that holds {self.dialect.delimiter!r}, or pass --delimiter"
            raise InputError(f"{where}: {remedy}")
        if len(cells) < width and (cells[-1].endswith("\\") or above[-1].endswith("\\")):
            raise InputError(f"{where}, beside a line break after a backslash: export such values within quotes")
        if len(cells) < width and not (self.warned or is_level_name(self.names[len(cells)])):
            log.warning("%s; the values missing from the end of such rows are read as empty", where)
            self.warned = True
        return cells[:width] + [""] * (width - len(cells))


def split_cells(text: str, delimiter: str | None = None) -> dict[str, list[list[str]]]:
    """Split a small text by each likely delimiter that stands outside quotes, and under "" as one column."""
    unquoted = re.sub(r'(?m)(?:^|(?<=[\t,;|]))"[^"]*(?:""[^"]*)*"(?=[\t,;|]|$)', "", text)
    splits = {}
    for mark in filter(unquoted.__contains__, [*filter(None, [delimiter]), *"\t,;|", ""]):
        dialect = Dialect(mark or NO_DELIMITER, padded=bool(mark))
        try:
            splits[mark] = [cells for _, cells in dialect.records(io.StringIO(text), "")]
        except InputError:  # a quote that does not close is part of a name, and must not swallow the lines after it
            splits[mark] = [cells for line in io.StringIO(text) for _, cells in dialect.loose_records([line])]
    return splits


def _without_nulls(columns: Columns, column: int) -> Sequence[str]:
    """Empty the cells that hold the null of a database's dump."""
    cells = columns[column]
    return ["" if cell == r"\N" else cell for cell in cells] if r"\N" in cells else cells


def open_delimited(path: Path, encoding: str, header: Header) -> DelimitedTable:
    """Open a file whose header and delimiter have been found."""
    if not header.names and len(header.written) == MAX_FIRST_LINES and any(map(str.strip, read_lines(path, encoding))):
        raise InputError(f"{path}: its first {MAX_FIRST_LINES:,} lines are empty: delete them")
    header.note_left_out(path)
    n_lines = len(io.StringIO("".join(header.written[: header.n_rows]), newline="").readlines())
    dialect = _dialect(path, encoding, header, n_lines) if header.names else Dialect(header.delimiter)
    return DelimitedTable(path, header.names, dialect, n_lines, header.numbered, encoding=encoding)


def _dialect(path: Path, encoding: str, header: Header, n_lines: int) -> Dialect:
    """Where a quote might be escaped otherwise than by doubling, the whole file decides."""
    delimiter = header.delimiter
    top = "" if header.numbered else header.written[header.n_rows - 1]
    width = len(header.names if header.numbered else header.rows[header.n_rows - 1])
    dialect = Dialect(
        delimiter if width > 1 else NO_DELIMITER,
        padded=not delimiter.isspace() and f"{delimiter} " in top,
        bare_nulls=_quotes_every_string(top, "".join(header.written[header.n_rows :]), delimiter),
        trusted=top.startswith('"') and top.rstrip().endswith('"'),
    )
    candidates = [dialect]
    with open_text(path, encoding) as text:
        if any("\\" in block and '\\"' in block for block in iter(lambda: read_block(text, BLOCK, path), "")):
            candidates.append(replace(dialect, quoting="backslash"))
    if len(delimiter) > 1 and not dialect.bare_nulls:  # such a delimiter is often chosen so as to need no quotes
        candidates.append(replace(dialect, quoting="none"))

    @cache
    def n_faults(candidate: Dialect) -> int:
        return candidate.n_faults(islice(read_lines(path, encoding, newline=""), n_lines, None), width)

    return dialect if len(candidates) == 1 or not n_faults(dialect) else min(candidates, key=n_faults)


def _quotes_every_string(header: str, data: str, delimiter: str) -> bool:
    """Whether only numbers, dates and missing values stand without quotes, as R and databases write them."""
    gaps = re.compile(rf"[\r\n]|{re.escape(delimiter)}")
    bare_cells = (gaps.split(quoted.sub("", header + data)) for quoted in _QUOTED)
    return '"' in data and any(all(map(_NOT_A_STRING.fullmatch, cells)) for cells in bare_cells)
