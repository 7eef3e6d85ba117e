"""Labels that are passed from Python: lists, arrays and frames, read by the same parser as a file's."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.reading.labels.cells import Cell, LabelRules, cell_of, name_of
from pipeline.reading.labels.forms import LabelForm, completed_form
from pipeline.reading.labels.label_warnings import label_warnings
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.labels.separators import DoubtfulSeparatorError
from pipeline.tree.taxonomy import LabelSet

log = logging.getLogger(__name__)

_MAX_NESTING = 3  # a set of paths of names, in a table's row


@dataclass(frozen=True)
class GivenLabels:
    """A column of labels, read."""

    sets: list[LabelSet]  # one a row
    form: LabelForm
    multi_label: bool


def read_given(y: Any, *, form: LabelForm | None = None, lists_are_paths: bool = False, **known: Any) -> GivenLabels:
    """Read a label for each row. None, NaN and pandas' NA are no label. ``known`` are fields of ``LabelRules``.

    ``form`` is that of the labels that a model was fitted on, so that later ones are split alike.
    """
    if isinstance(y, str | bytes | Mapping) or not (isinstance(y, Iterable) or hasattr(y, "__array__")):
        what = "a single string" if isinstance(y, str | bytes) else f"of type {type(y).__name__}"
        raise InputError(f"the paths are {what}: pass one path for each text")
    rules, earlier = LabelRules("y", **known), form or LabelForm()
    multi_label = rules.multi_label or rules.label_separator is not None
    rules = replace(
        rules,
        path_separator=rules.path_separator or earlier.separator,
        multi_label=multi_label,
        label_separator=(rules.label_separator or earlier.label_separator) if multi_label else None,
        detect=earlier.label not in ("joined", "bytes"),
    )
    matrix = _switched_on(y) if multi_label else None
    rows, header = matrix or _rows(y)
    positions: dict[str, int] = {}  # of the distinct labels, which alone are read
    numbers = [positions.setdefault(repr(row), len(positions)) for row in rows]
    first_rows = np.unique(numbers, return_index=True)[1].tolist()
    values = [plain_value(rows[row]) for row in first_rows]
    cells = [
        Cell("set", tuple(x), header) if matrix else _cell(x, header, multi_label, lists_are_paths) for x in values
    ]
    try:
        parsed = parse_labels(cells, rules)
    except DoubtfulSeparatorError as doubt:  # no error, as answers go back spelt as given either way
        log.warning("%s. It is read as a single name", _in_python_terms(str(doubt)))
        parsed = parse_labels(cells, replace(rules, detect=False))
    try:
        parsed.check(lambda at: ("", f"y[{first_rows[at]}]", str(values[at])))
    except InputError as error:
        raise InputError(_in_python_terms(str(error))) from None
    for position, remark in label_warnings(parsed.sets) if rules.taxonomy is None and form is None else ():
        log.warning("y[%d]: %s", first_rows[position], _in_python_terms(remark))

    found = LabelForm(array=hasattr(y, "__array__") or bool(header), separator=parsed.path_separator)
    if parsed.one_hot_columns:
        kind = "number" if frame_columns(y) is None else "joined"
        found = replace(found, label=kind, several="one-hot", columns=parsed.one_hot_columns)
    else:
        found = completed_form(replace(found, width=len(header)), values, parsed, multi_label)
    return GivenLabels([parsed.sets[number] for number in numbers], found, multi_label)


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
    is_nan = isinstance(value, float) and value != value
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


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


def _rows(y: Any) -> tuple[list[Any], tuple[str, ...]]:
    """List the rows. For a table, also name the columns: by their positions, if they have no names."""
    if (columns := frame_columns(y)) is not None:
        return list(map(list, zip(*map(listed, columns.values()), strict=True))), tuple(map(name_of, columns))
    if hasattr(y, "toarray"):
        y = y.toarray()
    width = y.shape[1] if getattr(y, "ndim", 1) == 2 else 0
    # An array's repr, by which the rows are told apart, leaves out the middle of a long one.
    rows = [listed(row) if hasattr(row, "__array__") else row for row in listed(y)]
    return rows, tuple(map(str, range(width)))


def _switched_on(y: Any) -> tuple[list[Any], tuple[str, ...]] | None:
    """If ``y`` is a matrix of 0 and 1, list the columns that are 1 in each row, without visiting the many zeros."""
    is_matrix = (isinstance(y, np.ndarray) or hasattr(y, "tocsr")) and y.ndim == 2 and y.shape[1] > 1
    if not (is_matrix and y.dtype.kind in "biuf" and (y != 0).sum() == (y == 1).sum()):
        return None
    rows: list[list[str]] = [[] for _ in range(y.shape[0])]
    for row, column in sorted(zip(*y.nonzero(), strict=True)):
        rows[row].append(str(column))
    return rows, tuple(map(str, range(y.shape[1])))


def _cell(value: Any, header: tuple[str, ...], multi_label: bool, lists_are_paths: bool) -> Cell:
    """Read one row's value. A tuple is a path, unless a row may have several labels."""
    if len(header) == 1:
        value, header = value[0], ()
    return cell_of(value, header, is_path=lists_are_paths or (isinstance(value, tuple) and not multi_label))


def _in_python_terms(message: str) -> str:
    message = message.replace("--multi-label", "multi_label=True").replace("--taxonomy", "taxonomy=")
    return re.sub("--(label|path)-separator", r"\1_separator", message)
