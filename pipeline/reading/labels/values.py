"""Python's own values, out of the arrays and frames of NumPy, pandas, Polars and Arrow."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pipeline.errors import InputError

_MAX_NESTING = 3  # a set of paths of names, in a table's row


def frame_columns(table: Any) -> dict[Any, Any] | None:
    """The columns of a pandas or Polars frame, or of an Arrow table, by name; None for anything else."""
    names = getattr(table, "column_names", getattr(table, "columns", None))
    if names is None:
        return None
    if len(set(names)) < len(names):
        raise InputError("the frame has two columns of one name: rename one")
    return {name: table[name] for name in names}


def listed(column: Any) -> list[Any]:
    """The values of a list, an array or a series, as Python's own where the library can give them."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return np.asarray(column).tolist() if hasattr(column, "__array__") else list(column)


def is_missing(value: Any) -> bool:
    """None, NaN, or pandas' NA or NaT."""
    return (
        value is None or (isinstance(value, float) and value != value) or type(value).__name__ in ("NAType", "NaTType")
    )


def plain_value(value: Any, depth: int = 0) -> Any:
    """Put Python's own types in the place of NumPy's and Arrow's, and None for whatever is missing."""
    if hasattr(value, "as_py"):
        value = value.as_py()
    elif hasattr(value, "__array__"):
        value = listed(value)
    if is_missing(value):
        return None
    if depth > _MAX_NESTING or isinstance(value, str | bytes | dict) or not isinstance(value, Iterable):
        return value
    items = [plain_value(item, depth + 1) for item in value]
    return set(items) if isinstance(value, set | frozenset) else tuple(items) if isinstance(value, tuple) else items
