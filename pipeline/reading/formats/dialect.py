"""Splitting delimited text into cells: exactly, row by row; and quickly, where a whole block is regular."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG
from pipeline.runtime.arrow import string_scalar

# No decoder gives these two characters.
NO_DELIMITER = "\ud800"  # for a single column
_LONG_DELIMITER = "\ud801"  # stands in for one of several characters, as the csv module takes only one

BARE_NULLS = ("NA", "NULL", "\\N")
_UNCLOSED = (
    "a quote opens here and does not close at the end of its value: close it, and write a quote inside a quoted "
    'value as ""'
)


class RecordError(Exception):
    """A record that cannot be read. The arguments are its first line, and the cause with its remedy."""


@dataclass(frozen=True)
class Dialect:
    """How a file sets its cells apart."""

    delimiter: str
    padded: bool = False  # a space follows each delimiter
    quoting: Literal["doubled", "backslash", "none"] = "doubled"  # how a quoted value holds a quote: "" or \"
    bare_nulls: bool = False  # every string is quoted, so one of BARE_NULLS without quotes is a missing value

    @property
    def _gap(self) -> str:
        return self.delimiter if len(self.delimiter) == 1 else _LONG_DELIMITER

    def loose_rows(self, lines: Iterable[str]) -> list[list[str]]:
        """Split a few lines, forgiving any fault in their quotes."""
        return list(map(self._restored, self._reader(self._standardised(lines), strict=False)))

    def records(self, lines: Iterable[str], first: int) -> Iterator[tuple[range, list[str]]]:
        """Yield each record with the numbers of its lines. Quotes must be exact wherever a record spans lines."""
        last = ""
        remembered = (last := line for line in self._standardised(lines))
        reader = self._reader(remembered, strict=True)
        while True:
            start = first + reader.line_num
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                if "field limit" in str(error):
                    raise RecordError(start, f"{ROW_TOO_LONG}, or close its quote") from None
                if first + reader.line_num > start + 1 or "expected after" not in str(error):
                    raise RecordError(start, _UNCLOSED) from None
                cells = self._literal(last)
            cells = self._restored(cells)
            span = range(start, first + reader.line_num)
            if len(span) > 1 and self._swallows(cells):
                raise RecordError(start, _UNCLOSED)
            yield span, cells

    def n_faults(self, lines: Iterable[str], width: int, most: int = 1000) -> int:
        """Count the records whose quotes or width do not fit this dialect, up to ``most``."""
        reader = self._reader(self._standardised(lines), strict=True)
        n_faults = 0
        while n_faults < most:
            try:
                n_faults += len(next(reader)) not in (0, width)
            except StopIteration:
                break
            except csv.Error:
                n_faults += 1
        return n_faults

    def _reader(self, lines: Iterable[str], *, strict: bool) -> Any:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_LENGTH))
        if self.quoting == "none":
            return csv.reader(lines, delimiter=self._gap, quoting=csv.QUOTE_NONE)
        return csv.reader(lines, delimiter=self._gap, skipinitialspace=self.padded, strict=strict)

    def _standardised(self, lines: Iterable[str]) -> Iterable[str]:
        """Rewrite lines as the CSV that the csv module reads."""
        if self._gap != self.delimiter:
            lines = (line.replace(self.delimiter, self._gap) for line in lines)
        return self._rewritten_cells(lines) if self.quoting == "backslash" or self.bare_nulls else lines

    def _rewritten_cells(self, lines: Iterable[str]) -> Iterator[str]:
        """Double the quotes that have a backslash, and empty the bare nulls. Other unquoted cells stay as they are."""
        gap = re.escape(self._gap)
        inside = r'(?:[^"\\]++|\\.|"")*+' if self.quoting == "backslash" else r'(?:[^"]++|"")*+'
        nulls = "|".join(map(re.escape, BARE_NULLS)) if self.bare_nulls else "(?!)"
        cell = re.compile(
            rf'(?<![^{gap}])(?:{" *" * self.padded}"({inside})("?)|(?:{nulls})(?![^{gap}\r\n]))', re.DOTALL
        )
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
            yield cell.sub(rewritten, '"' + line)[1:] if in_quotes else cell.sub(rewritten, line)

    def _restored(self, cells: list[str]) -> list[str]:
        return cells if self._gap == self.delimiter else [cell.replace(self._gap, self.delimiter) for cell in cells]

    def _literal(self, line: str) -> list[str]:
        """Split a line whose quotes are not CSV's, as in ``1,"Best" tea,Food``: those are part of the text."""
        gap = re.escape(self._gap)
        cell = re.compile(rf'{gap}(?: *"((?:\\"|""|[^"\\]|\\(?!")|\\(?=" *(?:{gap}|$)))*)" *(?={gap}|$)|([^{gap}]*))')
        found = cell.findall(self._gap + line.rstrip("\r\n"))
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
        gap = self._gap if self._gap.isascii() else "\x1f"
        if self.padded or block.startswith(b"\xef\xbb\xbf") or b"\0" in block:
            return None
        if self.quoting == "backslash" and b"\\" in block:
            return None
        if gap != self.delimiter and self.delimiter != NO_DELIMITER:
            if b'"' in block or gap.encode() in block:
                return None
            block = block.replace(self.delimiter.encode(), gap.encode())
        quoted = _quoted_spans(block, gap)
        columns = None if quoted is None else self._arrow_columns(block, gap, width)
        if quoted is None or columns is None:
            return None
        breaks = np.flatnonzero(np.frombuffer(block, np.uint8) <= ord("\r")) if len(quoted) else quoted
        for column in columns if (np.searchsorted(quoted, breaks) % 2).any() else ():
            suspects = pc.match_substring_regex(column, rf"[\r\n]\S*[0-9]\S*\x{ord(gap):02x}")
            rows = zip(*(each.filter(suspects).to_pylist() for each in columns), strict=True)
            if any(self._swallows(list(cells)) for cells in rows):
                return None
        return columns

    def _arrow_columns(self, block: bytes, gap: str, width: int) -> list[pa.Array] | None:
        from pyarrow import csv as arrow_csv

        names = [str(position) for position in range(width)]
        conversion = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=BARE_NULLS,
            strings_can_be_null=self.bare_nulls,
            quoted_strings_can_be_null=False,
        )
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                arrow_csv.ParseOptions(delimiter=gap, newlines_in_values=True),
                conversion,
            )
        except pa.ArrowInvalid:  # a row of another width, or bytes that are not UTF-8
            return None
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
        return [column.fill_null(string_scalar("")) if column.null_count else column for column in columns]


def _quoted_spans(block: bytes, gap: str) -> np.ndarray | None:
    """Return where quotes open and close, by turns; None unless each pair encloses a whole cell."""
    codes = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    edges = [ord(gap), ord("\r"), ord("\n")]
    if not np.isin(codes[quotes - 1], edges).any():
        return quotes[:0]  # all are inside cells, like the inches of 27" screen
    neighbours = np.concatenate((codes[quotes[::2] - 1], codes[quotes[1::2] + 1]))  # a doubled quote closes and opens
    return quotes - 1 if len(quotes) % 2 == 0 and np.isin(neighbours, [*edges, ord('"')]).all() else None
