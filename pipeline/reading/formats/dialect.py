"""Splitting delimited text into cells with the csv module, and the few ways in which files depart from its rules."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from pipeline.errors import InputError
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG, Row

# No decoder gives these two characters.
NO_DELIMITER = "\ud800"  # for a single column
_LONG_DELIMITER = "\ud801"  # stands in for one of several characters, as the csv module takes only one

Columns = list[tuple[str, ...]]

BARE_NULLS = r"NA|NULL|\\N"
_UNCLOSED = 'a quote opens here and does not close at the end of its value: close it, or write it as "" within quotes'
_ID = re.compile(r"[A-Za-z0-9][-_./:A-Za-z0-9]{0,80}")


@dataclass(frozen=True)
class Dialect:
    """How a file sets its cells apart."""

    delimiter: str
    padded: bool = False  # a space follows each delimiter
    quoting: Literal["doubled", "backslash", "none"] = "doubled"  # how a quoted value holds a quote: "" or \"
    bare_nulls: bool = False  # every string is quoted, so one of BARE_NULLS without quotes is a missing value
    trusted: bool = False  # the header has quotes, so a program wrote the file, and none of its quotes is stray

    @property
    def _gap(self) -> str:
        return self.delimiter if len(self.delimiter) == 1 else _LONG_DELIMITER

    def loose_rows(self, lines: Iterable[str]) -> list[list[str]]:
        """Split a few lines, forgiving any fault in their quotes."""
        return [cells for _, cells in self.loose_records(lines)]

    def loose_records(self, lines: Iterable[str]) -> Iterator[Row]:
        """Do the same lazily, and give each record with the number of its last line."""
        reader = self._reader(self._standardised(lines), strict=False)
        return ((reader.line_num, self._restored(cells)) for cells in reader)

    def even_columns(self, lines: list[str]) -> Columns:
        """Split whole records of one width, each with its first cell filled. Return [] for any other lines."""
        with suppress(csv.Error, ValueError):
            rows = list(map(self._restored, self._reader(self._standardised(lines), strict=True)))
            columns = list(zip(*rows, strict=True))
            if len(rows) == len(lines) or self.swallowing_row(rows) is None:
                return columns if columns and all(map(str.strip, columns[0])) else []
        return []

    def records(self, lines: Iterable[str], where: object, first: int = 1) -> Iterator[Row]:
        """Yield each record with the number of the next line. Quotes must be exact wherever a record spans lines."""
        last = ""
        reader = self._reader((last := line for line in self._standardised(lines)), strict=True)
        n_lines = 0
        while True:
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                cause = f"{ROW_TOO_LONG}, or close its quote" if "field limit" in str(error) else _UNCLOSED
                if reader.line_num > n_lines + 1 or "expected after" not in str(error):
                    raise InputError(f"{where}, line {first + n_lines:,}: {cause}") from None
                cells = self._literal(last)
            n_lines = reader.line_num
            yield first + n_lines, self._restored(cells)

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
        nulls = BARE_NULLS if self.bare_nulls else "(?!)"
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

    def _restored(self, cells: list[str]) -> list[str]:
        return cells if len(self.delimiter) == 1 else [cell.replace(self._gap, self.delimiter) for cell in cells]

    def _literal(self, line: str) -> list[str]:
        """Split a line whose quotes are not CSV's, as in ``1,"Best" tea,Food``: those are part of the text."""
        gap = re.escape(self._gap)
        cell = re.compile(rf'{gap}(?: *"((?:\\"|""|[^"\\]|\\(?!")|\\(?=" *(?:{gap}|$)))*)" *(?={gap}|$)|([^{gap}]*))')
        found = cell.findall(self._gap + line.rstrip("\r\n"))
        return [quoted.replace('""', '"').replace('\\"', '"') or bare for quoted, bare in found]

    def swallowing_row(self, rows: list[list[str]]) -> int | None:
        """Find a row in which two stray quotes have made one value of the rows between them, which is valid CSV.

        Each of its lines is then a whole row: it begins with an id like the first, or has a label that rows have.
        """
        gap = self.delimiter
        seen = cache(lambda column: {cells[column] for cells in rows} - {""})
        for position, text in enumerate(map(gap.join, rows) if not self.trusted else ()):
            if "\n" not in text and "\r" not in text:
                continue
            cells, lines = rows[position], [line.split(gap) for line in re.split("[\r\n]+", text)]
            if min(len(cells), len(lines)) < 2 or any(len(line) != len(cells) for line in lines):
                continue
            columns = list(zip(*lines, strict=True))
            are_alike = all(map(_ID.fullmatch, columns[0])) and len(set(map(str.isdigit, columns[0]))) == 1
            has_ids = are_alike and cells[0] == lines[0][0]
            has_labels = any(2 * sum(map(seen(at).__contains__, each)) > len(each) for at, each in enumerate(columns))
            if (has_ids or has_labels) and (self.padded or f"{gap} " not in text):  # as a space does follow in prose
                return position
        return None
