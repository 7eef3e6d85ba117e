"""Conversions to and from Arrow that go through buffers: ``pa.array`` and ``to_numpy`` would import pandas."""

import json
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.batch import PATH_TYPE


def string_array(values: Sequence[str]) -> pa.Array:
    """Pack strings. Half of a surrogate pair, as cut emoji leave in JSON, becomes a question mark."""
    try:
        encoded = list(map(str.encode, values))
    except UnicodeEncodeError:
        encoded = [value.encode(errors="replace") for value in values]
    return bytes_array(encoded).view(pa.string())


def bytes_array(values: Sequence[bytes]) -> pa.Array:
    """Pack byte strings."""
    return pa.Array.from_buffers(pa.binary(), len(values), [None, _offsets(values), pa.py_buffer(b"".join(values))])


def string_scalar(value: str) -> pa.Scalar:
    """Wrap one string as an argument for Arrow's functions."""
    return string_array([value])[0]


def path_array(paths: Sequence[Sequence[str]]) -> pa.Array:
    """Pack paths; an empty one becomes null."""
    present = np.packbits(np.fromiter(map(bool, paths), bool, len(paths)), bitorder="little")
    names = string_array(list(chain.from_iterable(paths)))
    return pa.Array.from_buffers(PATH_TYPE, len(paths), [pa.py_buffer(present), _offsets(paths)], children=[names])


def numbers_as_text(numbers: np.ndarray) -> pa.Array:
    """Write whole numbers as strings."""
    data = pa.py_buffer(np.ascontiguousarray(numbers, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(numbers), [None, data]).cast(pa.string())


def as_numpy(numbers: pa.Array) -> np.ndarray:
    """View an array of whole numbers that has no nulls."""
    wide = numbers.cast(pa.int64())
    return np.frombuffer(wide.buffers()[1], np.int64, len(wide), 8 * wide.offset)


def as_strings(column: pa.Array) -> pa.Array:
    """Write a column of any type as strings, nested values as JSON. Nulls stay, and NaN joins them."""
    if pa.types.is_nested(column.type):
        values = column.to_pylist()
        written = string_array([json.dumps(value, ensure_ascii=False, default=str) for value in values])
        return pc.if_else(column.is_valid(), written, pa.nulls(len(column), pa.string()))
    if pa.types.is_floating(column.type):
        nulls = pa.nulls(len(column), pa.string())
        whole = column.cast(pa.int64(), safe=False)  # pandas stores ids and codes as floats where some are missing
        is_whole = pc.equal(whole.cast(column.type, safe=False), column)
        written = pc.if_else(is_whole, whole.cast(pa.string()), column.cast(pa.string()))
        return pc.if_else(pc.is_nan(column), nulls, written)
    return column.cast(pa.string())


def is_flat_list(column: pa.Array) -> bool:
    """Whether each value is a list of plain values."""
    kind = column.type
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and not pa.types.is_nested(kind.value_type)


def joined_lists(column: pa.Array, separator: str) -> pa.Array:
    """Join each list's values as strings; a null list stays null."""
    lists = column.cast(pa.list_(column.type.value_type))
    filled = pa.ListArray.from_arrays(lists.offsets, as_strings(lists.values).fill_null(string_scalar("")))
    strings = pc.binary_join(filled, string_scalar(separator))
    return pc.if_else(column.is_valid(), strings, pa.nulls(len(column), pa.string()))


def _offsets(items: Sequence[Sequence[object]]) -> pa.Buffer:
    offsets = np.zeros(len(items) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, items), np.int32, len(items)), out=offsets[1:])
    return pa.py_buffer(offsets)
