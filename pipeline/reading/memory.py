"""Texts, labels and taxonomies that are passed from Python, in lists, arrays and frames, and read as a file's are."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.labels.cells import Cell, LabelRules, cell_of, name_of
from pipeline.reading.labels.forms import LabelForm, completed_form
from pipeline.reading.labels.label_warnings import label_warnings
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.labels.separators import DoubtfulSeparatorError, split
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import bounded, without_empty_labels
from pipeline.reading.table import BATCH_ROWS
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import Documents, Part, label_set_array
from pipeline.tree.taxonomy import LabelSet, Taxonomy

log = logging.getLogger(__name__)

_MAX_NESTING = 3  # a set of paths of names, in a table's row


@dataclass(frozen=True)
class GivenLabels:
    """A column of labels, read."""

    sets: list[LabelSet]  # one a row
    form: LabelForm
    multi_label: bool


@dataclass(frozen=True)
class MemoryPart:
    """Documents that are already in memory."""

    texts: list[str]
    labels: list[LabelSet]

    def batches(self) -> Iterator[Documents]:
        """Pack the documents. Each has its number as its id."""
        for start in range(0, len(self.texts), BATCH_ROWS):
            texts, labels = self.texts[start : start + BATCH_ROWS], self.labels[start : start + BATCH_ROWS]
            rows = np.arange(len(texts)) + start + 1
            batch = Documents("", rows, pa.array(rows).cast(pa.string()), string_array(texts), label_set_array(labels))
            yield from bounded(without_empty_labels(batch), "the texts")


def memory_part(texts: Any, labels: Any = None, text_columns: Sequence[str] = ()) -> Part:
    """Wrap texts, and perhaps their labels: as ``read_given`` returns them, or in any form that it takes.

    The texts are a list, a series or an array, or a frame whose columns are joined as a file's are. ``text_columns``
    are those that a model was trained on. None and NaN stand for an empty text.
    """
    strings = _strings(texts, text_columns)
    if labels is None:
        return MemoryPart(strings, [()] * len(strings))
    sets = (labels if isinstance(labels, GivenLabels) else read_given(labels)).sets
    if len(sets) != len(strings):
        raise InputError(f"there are {len(strings):,} texts and {len(sets):,} paths: pass one path for each text")
    return MemoryPart(strings, sets)


def read_given(y: Any, *, form: LabelForm | None = None, lists_are_paths: bool = False, **known: Any) -> GivenLabels:
    """Read a label for each row. None, NaN and pandas' NA are no label. ``known`` are fields of ``LabelRules``.

    ``form`` is that of the labels that a model was fitted on, so that later ones are split alike.
    """
    _check_rows(y, "paths", "pass one path for each text")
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
        kind = "number" if _frame_columns(y) is None else "joined"
        found = replace(found, label=kind, several="one-hot", columns=parsed.one_hot_columns)
    else:
        found = completed_form(replace(found, width=len(header)), values, parsed, multi_label)
    return GivenLabels([parsed.sets[number] for number in numbers], found, multi_label)


def text_columns_of(texts: Any) -> tuple[str, ...]:
    """The names of a frame's columns, for a model to remember; none for any other kind of input."""
    names = list(_frame_columns(texts) or ())
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def given_taxonomy(declared: Taxonomy | str | PathLike[str] | Iterable[Any] | None) -> Taxonomy | None:
    """Take a taxonomy, read one from a file, or make one of some paths. No paths declare nothing."""
    if declared is None or isinstance(declared, Taxonomy):
        return declared
    if isinstance(declared, str | PathLike):
        return declared_taxonomy(ReadOptions(taxonomy=Path(declared))) if declared else None
    if isinstance(declared, Mapping) or _frame_columns(declared) is not None:
        raise InputError(f"the taxonomy is a {type(declared).__name__}: pass a file, a Taxonomy or a list of paths")
    labels = map(plain_value, listed(declared))
    paths = [list(map(name_of, x)) if isinstance(x, list | tuple) else split(name_of(x), None) for x in labels]
    return Taxonomy(paths) if paths else None


def _frame_columns(table: Any) -> dict[Any, Any] | None:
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


def _check_rows(values: Any, name: str, remedy: str) -> None:
    is_iterable = isinstance(values, Iterable) or hasattr(values, "__array__")
    if isinstance(values, str | bytes | Mapping) or not is_iterable:
        what = "a single string" if isinstance(values, str | bytes) else f"of type {type(values).__name__}"
        raise InputError(f"the {name} are {what}: {remedy}")


def _columns(table: Any) -> dict[Any, Any] | None:
    """The columns of a frame by name, or those of an array of two dimensions by position."""
    frame, is_matrix = _frame_columns(table), hasattr(table, "__array__") and getattr(table, "ndim", 1) == 2
    return dict(enumerate(np.asarray(table).T)) if frame is None and is_matrix else frame


def _strings(texts: Any, trained: Sequence[str]) -> list[str]:
    """Join a table's columns: all of them, or in a frame those that the model was ``trained`` on."""
    _check_rows(texts, "texts", "pass a list, an array or a frame of strings")
    if (table := _columns(texts)) is None:
        return _column(texts, "")
    names = table if isinstance(texts, np.ndarray) or not trained else trained
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"the model was trained on the columns {list(trained)}: add {missing[0]!r} to the frame, or pass a list"
        )
    columns = [_column(table[name], f" of the column {name!r}") for name in names]
    return ["\n".join(filter(None, row)) for row in zip(*columns, strict=True)]


def _column(column: Any, where: str) -> list[str]:
    values = listed(column)
    for row, text in enumerate(values, 1):
        if not isinstance(text, str) and not is_missing(text):
            raise InputError(f"text {row:,}{where} is of type {type(text).__name__}: pass strings")
    return [text if isinstance(text, str) else "" for text in values]


def _rows(y: Any) -> tuple[list[Any], tuple[str, ...]]:
    """List the rows. For a table, also name the columns: by their positions, if they have no names."""
    if (columns := _columns(y.toarray() if hasattr(y, "toarray") else y)) is not None:
        return list(map(list, zip(*map(listed, columns.values()), strict=True))), tuple(map(name_of, columns))
    # An array's repr, by which the rows are told apart, leaves out the middle of a long one.
    return [listed(row) if hasattr(row, "__array__") else row for row in listed(y)], ()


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
