"""CSV, TSV and their relatives."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.column_names import is_level_name
from pipeline.reading.encoding import open_utf8
from pipeline.reading.formats.dialect import Dialect, RecordError
from pipeline.reading.formats.sniffing import Sniffed, find_dialect
from pipeline.reading.header import note_left_out
from pipeline.reading.table import BATCH_CHARACTERS, Chunk, Table, chunks_of
from pipeline.runtime.arrow import string_array, string_scalar

log = logging.getLogger(__name__)

BLOCK = BATCH_CHARACTERS


@dataclass
class DelimitedTable(Table):
    """A text file of rows and columns."""

    escapes_line_breaks = True

    path: Path
    names: list[str]
    encoding: str
    dialect: Dialect
    header_line: int  # the last line before the data
    numbered: bool = False  # the file has no header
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
        except RecordError as error:
            line, cause = error.args
            raise InputError(f"{self.path}, line {line:,}: {cause}") from None
        return [string_array([cells[column] for cells in rows]) for column in range(len(self.names))], end

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        """Drop empty cells past the header's end, and supply those that a writer left off."""
        width = len(self.names)
        above = "the first rows have" if self.numbered else "the header has"
        where = f"{self.path}, line {line:,}: {above} {width} columns and this row {len(cells)}"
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
            if not self.numbered and pc.any(pc.equal(columns[-1], string_scalar(self.names[-1]))).as_py():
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


def open_delimited(path: Path, encoding: str, sniffed: Sniffed) -> DelimitedTable:
    """Open a file whose header and delimiter have been found."""
    header = sniffed.header
    if not header.names:
        return DelimitedTable(path, [], encoding, Dialect(sniffed.delimiter), sniffed.n_header_lines)
    note_left_out(path, sniffed.rows, header)
    dialect = find_dialect(path, encoding, sniffed)
    return DelimitedTable(path, header.names, encoding, dialect, sniffed.n_header_lines, header.numbered)
