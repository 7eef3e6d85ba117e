"""CSV, TSV and their relatives."""

import csv
import io
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.columns import HEADER_ROWS, find_header, header_names, is_level_name, note_titles
from pipeline.reading.encoding import open_text, open_utf8
from pipeline.reading.formats.dialect import NO_DELIMITER, Dialect, UnclosedQuoteError
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import BATCH_CHARACTERS, MAX_ROW_LENGTH, Chunk, Table, chunks_of
from pipeline.runtime.arrow import string_array, string_scalar

log = logging.getLogger(__name__)

DELIMITERS = ",\t;|，；\x01"
BLOCK = BATCH_CHARACTERS
_LONGEST_HEADER = 100_000  # characters
_ENDS_IN_QUOTES = re.compile(rf'(?:^|[{DELIMITERS}])"[^"{DELIMITERS}]*[\r\n]\Z')
_CLOSES_QUOTES = re.compile(rf'[^"{DELIMITERS}]*(?:"[{DELIMITERS}\r\n]|\Z)')


@dataclass
class DelimitedTable(Table):
    """A text file with a header row."""

    path: Path
    names: list[str]
    encoding: str
    dialect: Dialect
    header_line: int
    warned: bool = False  # of short rows; the file is read many times

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of({column: block[column] for column in columns} for block in self._blocks())

    def _blocks(self) -> Iterator[list[pa.Array]]:
        with open_utf8(self.path, self.encoding) as read:
            for _ in range(self.header_line):
                read(0)
            line = self.header_line + 1
            while block := _read_block(read):
                columns = self.dialect.regular_columns(block, len(self.names))
                if columns is None:
                    lines = block.splitlines(keepends=True)
                    onward = chain(lines, iter(lambda: read(0), b""))  # the last record may run on past the block
                    columns, line = self._exact_columns(map(bytes.decode, onward), line, line + len(lines))
                else:
                    line += _count_lines(block)
                yield self._data_rows(columns)

    def _exact_columns(self, lines: Iterator[str], first: int, end: int) -> tuple[list[pa.Array], int]:
        """Read the records that begin before the line ``end``, and return the next line's number too."""
        rows = []
        try:
            for span, cells in self.dialect.records(lines, first):
                if cells and not (len(cells) == 1 and cells[0].strip() == "```"):  # the end of a table pasted from chat
                    rows.append(cells if len(cells) == len(self.names) else self._fitted(cells, span.start))
                if span.stop >= end:
                    end = span.stop
                    break
        except UnclosedQuoteError as error:
            raise InputError(
                f"{self.path}, line {error.args[0]:,}: a quote opens here and does not close at the end of its value: "
                'close it, and write a quote inside a quoted value as ""'
            ) from None
        return [string_array([cells[column] for cells in rows]) for column in range(len(self.names))], end

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        """Drop empty cells past the header's end, and supply those that a writer left off."""
        width = len(self.names)
        where = f"{self.path}, line {line:,}: the header has {width} columns and this row {len(cells)}"
        if "".join(cells[width:]).strip():
            remedy = f"put quotes around a value that holds {self.dialect.delimiter!r}, or pass --delimiter"
            raise InputError(f"{where}: {remedy}")
        if len(cells) < width and "".join(cells).strip() and not (self.warned or is_level_name(self.names[len(cells)])):
            log.warning("%s; the values missing from the end of such rows are read as empty", where)
            self.warned = True
        return cells[:width] + [""] * (width - len(cells))

    def _data_rows(self, columns: list[pa.Array]) -> list[pa.Array]:
        """Leave out empty rows, and the header where files joined end to end repeat it."""
        if len(columns) == 1:  # here "" is how an empty text is written
            unwanted = pc.utf8_is_space(columns[0])
        else:
            empty = string_scalar("")
            unwanted = reduce(pc.and_, (pc.or_(pc.equal(cells, empty), pc.utf8_is_space(cells)) for cells in columns))
            if pc.any(pc.equal(columns[-1], string_scalar(self.names[-1]))).as_py():
                tidied = (pc.utf8_trim(cells, " \ufeff") for cells in columns)
                is_header = reduce(pc.and_, map(pc.equal, tidied, string_array(self.names)))
                unwanted = pc.or_(unwanted, is_header)
        return [cells.filter(pc.invert(unwanted)) for cells in columns] if unwanted.true_count else columns


def _read_block(read: Callable[[int], bytes]) -> bytes:
    """Read whole lines, and a few more if the last seems to end inside quotes."""
    pieces = [read(BLOCK)]
    n_quotes = np.count_nonzero(np.frombuffer(pieces[0], np.uint8) == ord('"'))
    while n_quotes % 2 and pieces[-1] and len(pieces) < 200:
        pieces.append(read(0))
        n_quotes += pieces[-1].count(b'"')
    return b"".join(pieces)


def _count_lines(block: bytes) -> int:
    codes = np.frombuffer(block, np.uint8)
    feeds, returns = codes == ord("\n"), codes == ord("\r")
    return int(np.count_nonzero(feeds | returns) - np.count_nonzero(returns[:-1] & feeds[1:]))


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line by itself, forgiving any fault in its quotes."""
    text = io.StringIO(line[:_LONGEST_HEADER].rstrip("\r\n"), newline="")
    return next(csv.reader(text, delimiter=delimiter, skipinitialspace=True), [])


def _first_rows(path: Path, encoding: str) -> list[str]:
    """The lines among which a header is looked for, joined where a name wraps inside its quotes."""
    lines: list[str] = []
    with open_text(path, encoding, newline="") as text:
        n_filled = 0
        while n_filled < HEADER_ROWS and (line := text.readline(MAX_ROW_LENGTH)[:_LONGEST_HEADER]):
            if lines and _ENDS_IN_QUOTES.search(lines[-1]) and _CLOSES_QUOTES.match(line):
                lines[-1] += line
            else:
                lines.append(line)
            n_filled += bool(line.strip())
    return lines


def open_delimited(path: Path, encoding: str, options: ReadOptions) -> tuple[DelimitedTable, int]:
    """Find the header and the delimiter. Also return the header's score: 0 if the first row is merely assumed."""
    lines = _first_rows(path, encoding)
    delimiters = options.delimiter or DELIMITERS
    first = next((position for position, line in enumerate(lines) if line.strip(delimiters + " \r\n")), None)
    if first is None:
        return DelimitedTable(path, [], encoding, Dialect(delimiters[0]), len(lines)), 0
    guesses = []
    for delimiter in delimiters:
        rows = [split_line(line, delimiter) for line in lines]
        score, position = find_header(rows, options) or (0, first)
        guesses.append((score, -position, len(rows[position]), delimiter))
    score, above, width, delimiter = max(guesses, key=lambda guess: guess[:3])
    note_titles(path, [split_line(line, delimiter) for line in lines], -above)
    header = lines[-above]
    names = header_names(split_line(header, delimiter))
    padded = delimiter != "\t" and f"{delimiter} " in header
    n_lines = sum(len(line.encode().splitlines()) for line in lines[: 1 - above])
    dialect = Dialect(delimiter if width > 1 else NO_DELIMITER, padded)
    return DelimitedTable(path, names, encoding, dialect, n_lines), score
