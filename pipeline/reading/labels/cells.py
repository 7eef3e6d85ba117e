"""What the label parser takes and gives: cells, each a text, a list or a set; their paths; and faults."""

import ast
import json
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from pipeline.errors import InputError
from pipeline.tree.taxonomy import LabelPath, LabelSet, Taxonomy

log = logging.getLogger(__name__)

_QUOTED = r"""'(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"?"""  # an unclosed one matches too, or the search is quadratic
_SPACES = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")
_SWITCHES = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False}
JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)  # numbers stay as written
_MAX_NESTING = 8
_MAX_LISTED = 200  # bad labels in a message; the rest go to the log
_MAX_HINTS = 10
_CONTAINERS = (list, tuple, set, dict)


class LabelError(Exception):
    """A label that cannot be used. Whoever catches it knows the file and the row."""

    def __init__(self, cause: str, remedy: str, hint: Callable[[], str] = str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy
        self.hint = hint  # what may follow the cause; it takes time to find, so it waits until it is shown

    def __str__(self) -> str:
        return f"{self.cause}{self.hint()}: {self.remedy}"


class Cell(NamedTuple):
    """One row's label.

    A ``text`` has one item, which may hold several labels. Each item of a ``set`` is one label: a text or a tuple of
    names. A ``list`` of texts is a path or a set, and the other rows must show which.
    """

    kind: Literal["text", "list", "set"]
    items: tuple[Any, ...]
    header: tuple[str, ...] = ()  # the names of the columns, if the row is one of a table
    fault: LabelError | None = None  # why it cannot be read; it then has no items


NO_LABEL = Cell("set", ())


@dataclass(frozen=True)
class LabelRules:
    """What is known of the labels beforehand; the rest is detected."""

    where: object = "the labels"  # what messages call the input
    path_separator: str | None = None
    multi_label: bool = False
    label_separator: str | None = None
    taxonomy: Taxonomy | None = None
    taxonomy_title: object = "the taxonomy"
    allow_unknown: bool = False  # a path outside the taxonomy is a new category
    separator_is_recalled: bool = False  # it is a model's, and gives way to the arrows of our own exports
    detect: bool = True  # without a path separator, look for others than arrows


@dataclass
class ParsedLabels:
    """The labels of each cell, and how they were read. A cell with a fault has none."""

    sets: list[LabelSet] = field(default_factory=list)
    faults: dict[int, LabelError] = field(default_factory=dict)  # by the cell's position
    path_separator: str | None = None  # as ``separators.split`` takes it
    label_separator: str | None = None
    one_hot_columns: list[LabelPath] = field(default_factory=list)  # the category of each, if the cells were one-hot

    def check(self, cell_at: Callable[[int], tuple[object, str, str]]) -> None:
        """Raise an InputError with the first fault in full, and the others. ``cell_at`` gives a file, row and text."""
        if not self.faults:
            return
        (position, first), *others = sorted(self.faults.items())
        file, row, text = cell_at(position)
        message = f"{file}, {row}: the label {quoted(text)} {first}".removeprefix(", ")  # from Python there is no file
        remedies = {first.remedy}
        listed = []
        for count, (position, fault) in enumerate(others):
            other_file, row, text = cell_at(position)
            place = row if other_file == file else f"{other_file}, {row}"
            cause = fault.cause + (fault.hint() if count < _MAX_HINTS else "")
            remedy = "" if fault.remedy in remedies else f": {fault.remedy}"
            remedies.add(fault.remedy)
            listed.append(f"{quoted(text)} ({place})" + ("" if cause == first.cause else f" {cause}{remedy}"))
        for entry in listed[_MAX_LISTED:]:
            log.info("bad label: %s", entry)
        if listed:
            message += f". Other bad labels ({len(listed):,}): {'; '.join(listed[:_MAX_LISTED])}"
        if len(listed) > _MAX_LISTED:
            message += f"; and {len(listed) - _MAX_LISTED:,} more, which --verbose lists"
        raise InputError(message)


def parse_each(cells: Sequence[Cell], read: Callable[[Cell], Iterable[LabelPath]]) -> ParsedLabels:
    """Read every cell, and collect the faults. Empty and repeated paths are dropped."""
    parsed = ParsedLabels()
    for position, cell in enumerate(cells):
        try:
            parsed.sets.append(tuple(dict.fromkeys(filter(None, read(cell)))))
        except LabelError as error:
            parsed.sets.append(())
            parsed.faults[position] = error
    return parsed


@lru_cache(maxsize=1 << 12)
def trimmed(name: str) -> str:
    """A name without the spaces around it, visible or not, and with accents composed: macOS takes them apart."""
    if name.isascii():
        return name.strip()
    whole = name.encode(errors="replace").decode()  # JSON can hold half of a surrogate pair, and Arrow cannot
    return unicodedata.normalize("NFC", _SPACES.sub("", whole))


def quoted(text: str) -> str:
    """Quote a label for a message, with control characters escaped. A long one loses its middle."""
    return repr(text if len(text) <= 150 else f"{text[:40]}…{text[-110:]}")


def cell_of(value: Any, header: tuple[str, ...] = (), *, is_path: bool = False) -> Cell:
    """Read a name, a list, a tuple, a set or a dict. One may be written out in a text, as JSON or as Python prints it.

    A list of names is known to be one path if ``is_path``. Otherwise it keeps the ``header`` of its table.
    """
    try:
        cell = _cell(value if isinstance(value, _CONTAINERS) else _written_value(name_of(value)))
    except LabelError as error:
        return Cell("set", (), fault=error)
    if cell.kind != "list":
        return cell
    return Cell("set", (cell.items,)) if is_path else Cell("list", cell.items, header)


def _cell(value: Any) -> Cell:
    value = _content(value)
    if isinstance(value, set | frozenset):
        return Cell("set", tuple(sorted(map(_label, value), key=str)))
    if not isinstance(value, list | tuple):
        return Cell("text", (name_of(value),)) if name_of(value) else NO_LABEL
    if any(isinstance(item, _CONTAINERS) for item in value):
        return Cell("set", tuple(map(_label, value)))
    names = tuple(map(name_of, value))
    return Cell("list", names) if any(names) else NO_LABEL


def name_of(value: Any) -> str:
    """Write one value as a name. A whole number is the same name as a float, as tables with gaps turn one into that."""
    if value is None:
        return ""
    if isinstance(value, float):
        return "" if value != value else str(int(value) if value.is_integer() else value)
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise LabelError("is not UTF-8", "decode it first") from None
    return trimmed(str(value))


def switches(values: Sequence[str]) -> list[bool]:
    """Read values that are all 0 or 1, or true or false; return [] for any others."""
    are_switches = all(value.lower() in _SWITCHES for value in values)
    return [_SWITCHES[value.lower()] for value in values if are_switches]


def _label(item: Any) -> str | LabelPath:
    item = _content(item)
    if not isinstance(item, _CONTAINERS):
        return name_of(item)
    if not isinstance(item, list | tuple) or any(isinstance(name, _CONTAINERS) for name in item):
        raise LabelError("is nested too deeply", "give a list of paths, each a list of names")
    return tuple(map(name_of, item))


def _content(value: Any, depth: int = 0) -> Any:
    """Find the label in an object, as annotation tools write it: its one list, or its one value."""
    record = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    if not isinstance(record, dict):
        return value
    found = [each for each in record.values() if isinstance(each, list)] or list(record.values())
    if len(found) > 1 or depth > _MAX_NESTING:
        raise LabelError("is an object", "give a list of names, or a string such as 'Food > Fruit'")
    return _content(found[0], depth + 1) if found else None


def _written_value(text: str) -> Any:
    """Decode a written list or object, and return any other text as it is."""
    if text in ("set()", "character(0)"):
        return None
    if text.startswith('c("') and text.endswith(")"):  # a vector of R
        text = f"[{text[2:-1]}]"
    if text[:1] + text[-1:] not in ("[]", "()", "{}"):
        return text
    with suppress(ValueError, RecursionError):
        return JSON.decode(text)
    if re.fullmatch(r"\[\s*[01]\.?(\s+[01]\.?)+\s*\]", text):  # a NumPy array of switches
        return re.findall("[01]", text)
    if re.match(r"""[\[({]+\s*['"]""", text):
        # pandas writes a NumPy array to CSV with no commas between its items.
        listed = re.sub(rf"({_QUOTED}|\](?=\s+\[))\s*([,:]?)", lambda match: match[1] + (match[2] or ","), text)
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return ast.literal_eval(listed)
    return text
