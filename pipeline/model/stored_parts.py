"""Between the parts of a model and their stored arrays, by tables that each format spells out for itself."""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Names = dict[str, str]  # the attribute that holds an array, and that array's stored name


def arrays_of(prefix: str, names: Names, part: Any) -> Arrays:
    """Return the arrays of a part, which may be None, under their stored names."""
    found = {f"{prefix}.{stored}": getattr(part, attribute, None) for attribute, stored in names.items()}
    return {name: array for name, array in found.items() if array is not None}


def part_of(kind: type, prefix: str, names: Names, arrays: Arrays, /, **more: Any) -> Any:
    """Rebuild a part from its arrays and ``more`` arguments, or return None if it was not stored."""
    if not any(name.startswith(f"{prefix}.") for name in arrays):
        return None
    return kind(**{attribute: arrays[f"{prefix}.{stored}"] for attribute, stored in names.items()}, **more)
