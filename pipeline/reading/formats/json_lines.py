"""JSON Lines, or any run or array of objects. Arrow's parser would turn the code 1.10 into 1.1."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.encoding import open_text
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG, ParsedTable, Run
from pipeline.runtime.arrow import as_strings

Record = dict[str, Any]

_BLOCK = 1 << 19
_BETWEEN = re.compile(r"(?:[\s,\ufeff]|(?:```|//|#)[^\n]*\n)*+")  # commas, comments and the fences of pasted code


class _Number(str):
    """A number as it was written: the code 1.10 is not 1.1."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=lambda _: None)


class JsonTable(ParsedTable):
    """A file of JSON objects. Its columns are all the keys that any of them has, and are noted as they are met."""

    def runs(self) -> Iterator[Run]:
        end = 1
        for records in _blocks(self.path, self.encoding):
            self.names = list(dict.fromkeys(chain(self.names, *records)))
            if len(self.names) > 10_000:
                raise InputError(f"{self.path}: its objects have over 10,000 different keys: give each the same few")
            yield range(end, end := end + len(records)), partial(self._cells, records)

    def _cells(self, records: list[Record], column: int) -> list[str]:
        name = self.names[column]
        try:
            return [cell if isinstance(cell := row.get(name), str) else _cell(cell) for row in records]
        except RecursionError:
            raise InputError(f"{self.path}: a value of {name!r} is nested too deeply: flatten it") from None


def open_json(path: Path, encoding: str) -> JsonTable:
    """Collect the keys from the whole file, since the first labelled row may come late."""
    table = JsonTable(path, [], encoding=encoding)
    if sum(len(chunk.rows) for chunk in table.chunks([])) == 1:
        ((only,),) = _blocks(path, encoding)
        if only and all(isinstance(value, list | dict) for value in only.values()):
            raise InputError(f"{path}: the whole table is one JSON object: write an object for each row, one a line")
    return table


def nested_field(cells: pa.Array, keys: Sequence[str]) -> pa.Array:
    """Take a field from structs, or from cells of JSON. A list of objects gives a list; a cell without it, null."""
    if not keys:
        return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    if pa.types.is_struct(cells.type) and (position := cells.type.get_field_index(keys[0])) >= 0:
        return nested_field(cells.flatten()[position], keys[1:])
    found: list[bytes | None] = []
    for cell in as_strings(cells).to_pylist():
        try:
            found.append(_cell(reduce(_member, keys, _DECODER.decode(cell))).encode(errors="replace"))
        except (ValueError, TypeError, KeyError, RecursionError):
            found.append(None)
    return pa.array(found, pa.string())


def _member(value: Any, key: str) -> Any:
    return [item[key] for item in value] if isinstance(value, list) else value[key]


def _cell(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else _written(value)


def _written(value: Any) -> str:
    if isinstance(value, _Number):
        return value
    if isinstance(value, str):
        return json.encoder.encode_basestring(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_written(key)}: {_written(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def _blocks(path: Path, encoding: str) -> Iterator[list[Record]]:
    buffer, at, lines_before, in_array, is_last = "", 0, 0, False, False

    def fault(cause: str, remedy: str = ': each row must be a JSON object, such as {"text": "…"}') -> InputError:
        line = lines_before + buffer.count("\n", 0, at) + 1
        return InputError(f"{path}, line {line:,}: {cause}{remedy}")

    with open_text(path, encoding) as text:
        while not is_last:
            if len(buffer) - at > MAX_ROW_LENGTH:
                raise fault(ROW_TOO_LONG, "")
            size = max(_BLOCK, min(len(buffer) - at, MAX_ROW_LENGTH // 8))
            more = text.read(size)
            is_last, lines_before = len(more) < size, lines_before + buffer.count("\n", 0, at)
            buffer = buffer[at:] + more + "\n" * is_last  # a last comment may lack its line break
            records, at = _whole_lines(buffer)
            while (at := _BETWEEN.match(buffer, at).end()) < len(buffer):  # type: ignore[union-attr]
                if buffer[at] == "[]"[in_array]:
                    at, in_array = at + 1, not in_array
                    continue
                if buffer[at] != "{":
                    raise fault(f"found {buffer[at : at + 20]!r}")
                try:
                    record, at = _DECODER.raw_decode(buffer, at)
                except RecursionError:
                    raise fault("the row is nested too deeply") from None
                except json.JSONDecodeError as error:
                    if not is_last and (error.pos >= len(buffer) - 16 or error.msg.startswith("Unterminated")):
                        break  # the buffer may just end inside the object
                    raise fault(f"not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting')})") from None
                records.append(record)
            if records:
                yield records
    if in_array:
        raise fault("the file ends inside its array")


def _whole_lines(buffer: str) -> tuple[list[Record], int]:
    """If each whole line is an object, parse them in one call, which is twice as fast. Return where they end too."""
    lines = buffer[: buffer.rfind("\n") + 1].rstrip("\n")
    with suppress(ValueError, RecursionError):
        records = _DECODER.decode("[" + lines.replace("\n", ",\n") + "]")
        if len(records) == lines.count("\n") + 1 and set(map(type, records)) == {dict}:
            return records, len(lines)
    return [], 0
