"""What the label parser takes and gives: cells, each a text, a list or a set; their paths; and faults."""

import ast
import json
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from pipeline.tree.taxonomy import LabelPath, LabelSet, Taxonomy, joined

log = logging.getLogger(__name__)

END = "\x1f"  # follows each name of a list, or of level columns, where a row's label travels as one string
_QUOTED = r"""'(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"?"""  # an unclosed one matches too, or the search is quadratic
_SPACES = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")
_SWITCHES = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False}
_MAX_NESTING = 8
_MAX_LISTED = 200  # bad labels in a message; the rest go to the log
_MAX_HINTS = 10
_EMPTY = ("", "{}", "set()", "character(0)")
_BRACKETS = ("[]", "()", "{}")


class LabelError(Exception):
    """A label that cannot be used. Whoever catches it knows the file and the row."""

    def __init__(self, cause: str, remedy: str, hint: Callable[[], str] = str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy
        self.hint = hint  # what may follow the cause; it takes time to find, so it waits until it is shown

    def __str__(self) -> str:
        return f"{self.cause}{self.hint()}: {self.remedy}"


def describe_faults(faults: Mapping[int, LabelError], cell_at: Callable[[int], tuple[str, str, str]]) -> str:
    """Describe the first fault in full, and list the others. ``cell_at`` gives a cell's file, row and text."""
    first, *others = sorted(faults)
    file, row, text = cell_at(first)
    message = f"{', '.join(filter(None, [file, row]))}: the label {quoted(text)} {faults[first]}"
    remedies = {faults[first].remedy}
    listed = []
    for count, position in enumerate(others):
        fault = faults[position]
        other_file, row, text = cell_at(position)
        place = row if other_file == file else f"{other_file}, {row}"
        cause = fault.cause + (fault.hint() if count < _MAX_HINTS else "")
        remedy = "" if fault.remedy in remedies else f": {fault.remedy}"
        remedies.add(fault.remedy)
        is_alike = cause == faults[first].cause
        listed.append(f"{quoted(text)} ({place})" + ("" if is_alike else f" {cause}{remedy}"))
    for entry in listed[_MAX_LISTED:]:
        log.info("bad label: %s", entry)
    if listed:
        more = f"; and {len(listed) - _MAX_LISTED:,} more, which --verbose lists" if len(listed) > _MAX_LISTED else ""
        message += f". Other bad labels ({len(listed):,}): {'; '.join(listed[:_MAX_LISTED])}{more}"
    return message


class Cell(NamedTuple):
    """One row's label.

    A ``text`` has one item, which may hold several labels. Each item of a ``set`` is one label: a text or a tuple of
    names. A ``list`` of texts is a path or a set, and the other rows must show which.
    """

    kind: Literal["text", "list", "set"]
    items: tuple[Any, ...]
    header: tuple[str, ...] = ()  # the names of the columns, if the row is one of a table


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


def as_written(key: str) -> str:
    """Write a label from a file as a person would recognise it."""
    return joined(key.rstrip(END).split(END))


def cell_of_key(key: str) -> Cell:
    """Read a label from a file. A list may be written out in the cell, as JSON or as Python prints it."""
    if END in key:
        names = tuple(map(trimmed, key.split(END)[:-1]))
        return Cell("list", names) if any(names) else NO_LABEL
    text = trimmed(key)
    if text in _EMPTY:
        return NO_LABEL
    if text.startswith('c("') and text.endswith(")"):  # a vector of R
        text = f"[{text[2:-1]}]"
    value = _written_value(text) if text[:1] + text[-1:] in _BRACKETS else None
    return Cell("text", (text,)) if value is None else cell_of_value(value)


def cell_of_value(value: Any) -> Cell:
    """Read a list, a tuple, a set or a dict. Names are strings, and None is a missing one."""
    for _ in range(_MAX_NESTING):
        if isinstance(value, dict):
            value = _content(value)
        elif isinstance(value, list | tuple) and len(value) == 1 and isinstance(value[0], dict):
            value = value[0]
    if isinstance(value, set | frozenset):
        return Cell("set", tuple(sorted(map(_label, value), key=str)))
    if not isinstance(value, list | tuple):
        return Cell("text", (name_of(value),)) if name_of(value) else NO_LABEL
    if any(isinstance(item, list | tuple | dict | set) for item in value):
        return Cell("set", tuple(map(_label, value)))
    names = tuple(map(name_of, value))
    return Cell("list", names) if any(names) else NO_LABEL


def name_of(value: Any) -> str:
    """Write one value as a name. A whole number is the same name as a float, as tables with gaps turn one into that."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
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
    if isinstance(item, dict):
        item = _content(item)
    if not isinstance(item, list | tuple | set | dict):
        return name_of(item)
    if not isinstance(item, list | tuple) or any(isinstance(name, list | tuple | set | dict) for name in item):
        raise LabelError("is nested too deeply", "give a list of paths, each a list of names")
    return tuple(map(name_of, item))


def _content(record: dict[Any, Any]) -> Any:
    """Find the label in an object, as annotation tools write it: its one list, or its one value."""
    found = [value for value in record.values() if isinstance(value, list)] or list(record.values())
    if len(found) > 1:
        raise LabelError("is an object", "give a list of names, or a string such as 'Food > Fruit'")
    return found[0] if found else None


def _written_value(text: str) -> Any:
    """Decode a written list or object, or return None for a name in brackets."""
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        pass
    if re.fullmatch(r"\[\s*[01]\.?(\s+[01]\.?)+\s*\]", text):  # a NumPy array of switches
        return re.findall("[01]", text)
    if not re.match(r"""[\[({]+\s*['"]""", text):
        return None
    # pandas writes a NumPy array to CSV with no commas between its items.
    with_commas = re.sub(rf"({_QUOTED}|\](?=\s+\[))\s*([,:]?)", lambda match: match[1] + (match[2] or ","), text)
    try:
        return ast.literal_eval(with_commas)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None
