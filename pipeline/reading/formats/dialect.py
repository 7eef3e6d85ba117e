"""Splitting delimited text into cells: exactly, row by row; and quickly, where a whole block is regular."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.reading.table import MAX_ROW_LENGTH

NO_DELIMITER = "\ud800"  # for a single column: no decoder gives this character


class UnclosedQuoteError(Exception):
    """A quote that would swallow the rows after it. The argument is its line."""


@dataclass(frozen=True)
class Dialect:
    """How a file sets its cells apart."""

    delimiter: str
    padded: bool = False  # a space follows each delimiter

    def records(self, lines: Iterable[str], first: int) -> Iterator[tuple[range, list[str]]]:
        """Yield each record with the numbers of its lines. Quotes must be exact wherever a record spans lines."""
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_LENGTH))
        last = ""
        remembered = (last := line for line in lines)
        reader = csv.reader(remembered, delimiter=self.delimiter, skipinitialspace=self.padded, strict=True)
        while True:
            start = first + reader.line_num
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                if first + reader.line_num > start + 1 or "expected after" not in str(error):
                    raise UnclosedQuoteError(start) from None
                cells = self._literal(last)
            span = range(start, first + reader.line_num)
            if len(span) > 1 and self._swallows(cells):
                raise UnclosedQuoteError(start)
            yield span, cells

    def _literal(self, line: str) -> list[str]:
        """Split a line whose quotes are not CSV's, as in ``1,"Best" tea,Food``: those are part of the text."""
        gap = re.escape(self.delimiter)
        cell = re.compile(rf'{gap}(?: *"((?:\\"|""|[^"])*)" *(?={gap}|$)|([^{gap}]*))')
        found = cell.findall(self.delimiter + line.rstrip("\r\n"))
        return [quoted.replace('""', '"').replace('\\"', '"') or bare for quoted, bare in found]

    def _swallows(self, cells: list[str]) -> bool:
        """Two stray quotes make valid CSV of the rows between them. Ids of one shape on every line give that away."""
        if len(cells) < 2 or not re.fullmatch(r"\S{0,40}[0-9]\S{0,40}", cells[0]):
            return False
        like_first = re.compile(re.sub("[0-9]+", "[0-9]+", re.escape(cells[0])) + re.escape(self.delimiter))
        lines = self.delimiter.join(cells).splitlines()
        whole = all(line.count(self.delimiter) >= len(cells) - 1 and like_first.match(line) for line in lines)
        return whole and len(lines) > 1

    def regular_columns(self, block: bytes, width: int) -> list[pa.Array] | None:
        """Split whole records with Arrow, where that is sure to agree with ``records``; otherwise return None.

        Arrow accepts any quoting without complaint, so the block's is first proved to be standard.
        """
        from pyarrow import csv as arrow_csv

        gap = "\x1f" if self.delimiter == NO_DELIMITER else self.delimiter
        if self.padded or not gap.isascii() or block.startswith(b"\xef\xbb\xbf") or b"\0" in block:
            return None
        quoted = _quoted_spans(block, gap)
        if quoted is None:
            return None
        names = [str(position) for position in range(width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                arrow_csv.ParseOptions(delimiter=gap, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:  # a row of another width, or bytes that are not UTF-8
            return None
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
        breaks = np.flatnonzero(np.frombuffer(block, np.uint8) <= ord("\r")) if len(quoted) else quoted
        for column in columns if (np.searchsorted(quoted, breaks) % 2).any() else ():
            suspects = pc.match_substring_regex(column, rf"[\r\n]\S*[0-9]\S*\x{ord(gap):02x}")
            rows = zip(*(each.filter(suspects).to_pylist() for each in columns), strict=True)
            if any(self._swallows(list(cells)) for cells in rows):
                return None
        return columns


def _quoted_spans(block: bytes, gap: str) -> np.ndarray | None:
    """Return where quotes open and close, by turns; None unless each pair encloses a whole cell."""
    codes = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    edges = [ord(gap), ord("\r"), ord("\n")]
    if not np.isin(codes[quotes - 1], edges).any():
        return quotes[:0]  # all are inside cells, like the inches of 27" screen
    neighbours = np.concatenate((codes[quotes[::2] - 1], codes[quotes[1::2] + 1]))  # a doubled quote closes and opens
    return quotes - 1 if len(quotes) % 2 == 0 and np.isin(neighbours, [*edges, ord('"')]).all() else None
