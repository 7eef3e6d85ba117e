"""JSON Lines; and, by the same scanner, a JSON array of objects or objects spread over several lines."""

import json
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from operator import getitem
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.encoding import open_text, read_block
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Row, RowTable, chunks_of

_BLOCK = 1 << 20
_BETWEEN = re.compile(r"(?:[\s,\ufeff]|(?:```|//|#)[^\n]*\n)*+")  # commas, comments and the fences of pasted code


class _Number(str):
    """A number as it was written: the code 1.10 is not 1.1."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=lambda _: None)


@dataclass
class JsonTable(RowTable):
    """A file of JSON objects. Its columns are all the keys that any of them has."""

    path: Path
    names: list[str]
    encoding: str
    exact: dict[str, pa.DataType]  # the columns that Arrow is known to read just as ``rows`` does, only faster

    def rows(self) -> Iterator[Row]:
        for number, record in enumerate(_records(self.path, self.encoding), 1):
            try:
                cells = [cell if isinstance(cell, str) else _cell(cell) for cell in map(record.get, self.names)]
            except RecursionError:
                raise InputError(f"{self.path}, row {number:,}: the row is nested too deeply: flatten it") from None
            yield number, cells

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        names = {column: self.names[column] for column in columns}
        if not self.exact.keys() >= set(names.values()):
            return super().chunks(columns)
        blocks = _arrow_blocks(self.path, self.encoding, {name: self.exact[name] for name in names.values()}, "ignore")
        return chunks_of({column: block[name].combine_chunks() for column, name in names.items()} for block in blocks)


def open_json(path: Path, encoding: str) -> JsonTable:
    """Collect the keys from the whole file, since the first labelled row may come late."""
    first = list(islice(_records(path, encoding), 100))
    if len(first) == 1 and first[0] and all(isinstance(value, list | dict) for value in first[0].values()):
        raise InputError(f"{path}: the whole table is one JSON object: write an object for each row, one a line")
    types = {key: _arrow_type(value) for record in first for key, value in record.items()}
    if _is_regular(path, encoding, types):
        exact = {key: kind for key, kind in types.items() if kind in (pa.string(), pa.int64())}
        return JsonTable(path, list(types), encoding, exact)
    keys: dict[str, Any] = {}
    for record in _records(path, encoding):
        keys.update(dict.fromkeys(record))
        if len(keys) > 10_000:
            raise InputError(f"{path}: its objects have over 10,000 different keys: give each the same few")
    return JsonTable(path, list(keys), encoding, {})


def _is_regular(path: Path, encoding: str, types: dict[str, pa.DataType]) -> bool:
    """Whether each line is an object of these keys and types. If not, any fault is met again, with its line."""
    with open_text(path, encoding) as text:
        if not types or not text.read(1024).lstrip().startswith("{"):
            return False
    try:
        deque(_arrow_blocks(path, encoding, types, "error"), 0)
    except InputError:
        return False
    return True


def _arrow_type(value: Any) -> pa.DataType:
    if isinstance(value, _Number):
        return pa.int64() if value.lstrip("-").isdigit() else pa.float64()
    return {bool: pa.bool_(), list: pa.list_(pa.string())}.get(type(value), pa.string())


def _arrow_blocks(path: Path, encoding: str, types: dict[str, pa.DataType], others: str) -> Iterator[pa.Table]:
    """Parse blocks of lines into the given types; ``others`` is what Arrow does with any other key."""
    from pyarrow import json as arrow_json

    with open_text(path, encoding, newline="") as text:
        parsing = arrow_json.ParseOptions(pa.schema(types), unexpected_field_behavior=others)
        while block := read_block(text, _BLOCK, path).encode():
            reading = arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1)
            try:
                table = arrow_json.read_json(pa.BufferReader(block), reading, parsing)
                table.validate(full=True)
            except pa.ArrowException:
                raise InputError(f"{path}: the file changed while it was being read: run again") from None
            yield table


def json_field(cells: pa.Array, keys: Sequence[str]) -> pa.Array:
    """Take a nested field from cells that hold JSON objects. It is null where a cell lacks it."""
    found: list[bytes | None] = []
    for cell in cells.to_pylist():
        try:
            found.append(_cell(reduce(getitem, keys, _DECODER.decode(cell))).encode(errors="replace"))
        except (ValueError, TypeError, KeyError, RecursionError):
            found.append(None)
    return pa.array(found, pa.string())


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


def _records(path: Path, encoding: str) -> Iterator[dict[str, Any]]:
    buffer = ""
    at = lines_before = 0
    in_array = False

    def line_number() -> int:
        return lines_before + buffer.count("\n", 0, at) + 1

    def fault(cause: str) -> InputError:
        remedy = 'each row must be a JSON object, such as {"text": "…"}'
        return InputError(f"{path}, line {line_number():,}: {cause}: {remedy}")

    with open_text(path, encoding) as text:
        while True:
            at = _BETWEEN.match(buffer, at).end()  # type: ignore[union-attr]
            cause = None
            if buffer.startswith("{", at):
                try:
                    record, at = _DECODER.raw_decode(buffer, at)
                except RecursionError:
                    raise fault("the row is nested too deeply") from None
                except json.JSONDecodeError as error:
                    cause = f"not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting')})"
                    # Otherwise the buffer may just end inside the object.
                    if error.pos < len(buffer) - 16 and not error.msg.startswith("Unterminated"):
                        raise fault(cause) from None
                else:
                    yield record
                    continue
            elif at < len(buffer):
                if buffer[at] != "[]"[in_array]:
                    raise fault(f"found {buffer[at : at + 20]!r}")
                at, in_array = at + 1, not in_array
                continue
            if len(buffer) - at > MAX_ROW_LENGTH:
                raise InputError(f"{path}, line {line_number():,}: {ROW_TOO_LONG}")
            size = max(_BLOCK, min(len(buffer) - at, MAX_ROW_LENGTH // 8))
            more = text.read(size)
            if not more:
                if cause or in_array:
                    raise fault(cause or "the file ends inside its array")
                return
            lines_before += buffer.count("\n", 0, at)
            buffer = buffer[at:] + more + "\n" * (len(more) < size)  # a last comment may lack its line break
            at = 0
