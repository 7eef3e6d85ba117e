"""Arrow's strings: made from Python's values and from columns of any type, and read as bytes or digests."""

import json
import uuid
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh3_64_intdigest


def string_array(values: Sequence[str]) -> pa.Array:
    """Pack strings. Half of a surrogate pair, as cut emoji leave in JSON, becomes a question mark."""
    try:
        return pa.array(values, pa.string())
    except UnicodeEncodeError:
        return pa.array([value.encode(errors="replace") for value in values], pa.string())


def string_buffers(strings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the UTF-8 bytes of a string array, and each string's int64 offset in them followed by the last end."""
    _, offsets, data = strings.buffers()
    utf8 = np.frombuffer(data or b"", np.uint8)
    utf8.flags.writeable = False  # only some buffers are, and a kernel is compiled again for each type
    if not len(strings):
        return utf8, np.zeros(1, np.int64)
    return utf8, np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset).astype(np.int64)


def text_digests(texts: pa.Array) -> np.ndarray:
    """Digest each string, exactly as it is written, to a uint64. These are stored, so they must never change."""
    encoded = texts.cast(pa.binary()).to_numpy(zero_copy_only=False)
    return np.fromiter(map(xxh3_64_intdigest, encoded), np.uint64, len(texts))


def as_strings(column: pa.Array) -> pa.Array:
    """Write a column of any type as strings, nested values as JSON. Nulls stay, and NaN joins them."""
    if pa.types.is_nested(column.type):
        written = string_array([json.dumps(value, ensure_ascii=False, default=_text) for value in column.to_pylist()])
        return pc.if_else(column.is_valid(), written, None)
    if column.type == pa.binary(16):  # older pyarrow reads a UUID as its bytes
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.string())
    if column.type in (pa.uuid(), pa.binary(16)):
        stored = column.cast(pa.binary(16)).to_pylist()
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in stored], pa.string())
    if pa.types.is_floating(column.type):
        whole = column.cast(pa.int64(), safe=False)  # pandas stores ids and codes as floats where some are missing
        is_whole = pc.equal(whole.cast(column.type, safe=False), column)
        written = pc.if_else(is_whole, whole.cast(pa.string()), column.cast(pa.string()))
        return pc.if_else(pc.is_nan(column), None, written)
    return column.cast(pa.string())


def _text(value: object) -> str:
    """Older Spark and Impala store strings as bytes."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def is_flat_list(column: pa.Array) -> bool:
    """Whether each value is a list of plain values."""
    kind = column.type
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and not pa.types.is_nested(kind.value_type)


def joined_lists(column: pa.Array, separator: str) -> pa.Array:
    """Join each list's values as strings; a null list stays null."""
    lists = column.cast(pa.list_(column.type.value_type))
    filled = pa.ListArray.from_arrays(lists.offsets, as_strings(lists.values).fill_null(""))
    return pc.if_else(column.is_valid(), pc.binary_join(filled, separator), None)
