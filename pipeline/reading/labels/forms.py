"""The form in which labels came from Python, so that answers can go back in it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipeline.reading.labels.cells import ParsedLabels, name_of
from pipeline.reading.labels.separators import pieces_of
from pipeline.tree.taxonomy import SEPARATOR, LabelPath

_SEQUENCES = {"list": list, "tuple": tuple}
_TEXTS = ("joined", "bytes")


@dataclass(frozen=True)
class LabelForm:
    """How labels were given. A model stores it as JSON, so the names of the kinds and keys are fixed."""

    label: str = "list"  # a label's type: joined, bytes, number (whole, or not, or a boolean), list or tuple
    width: int = 0  # the columns of a table with one a level, or else 0
    array: bool = False  # the labels came in an array or a frame, and not in a list
    separator: str | None = None  # between the names of a joined label, if it was no spaced arrow
    written: Mapping[LabelPath, Any] = field(default_factory=dict)  # labels that their paths do not spell: codes, say
    several: str = "list"  # what held a row's labels: list, tuple, set, joined or one-hot
    label_separator: str | None = None  # between joined labels
    columns: Sequence[LabelPath] = ()  # the category of each one-hot column

    def one(self, path: Sequence[str]) -> Any:
        """Write a path as a label. An empty path, which is no answer, is an empty string or sequence, or None."""
        label = self.written.get(tuple(path))
        if self.label in _SEQUENCES:
            return _SEQUENCES[self.label](path if label is None else label)
        if label is None:
            label = _spelt(path, self.label, self.separator)
        return label.encode() if self.label == "bytes" else label

    def write(self, paths: Iterable[Sequence[str]], depth: int = 0) -> Any:
        """Write a label a row, in a list, an array or a table, which has at least ``depth`` columns."""
        return self.as_array(paths, depth) if self.array else list(map(self.one, paths))

    def as_array(self, paths: Iterable[Sequence[str]], depth: int = 0) -> np.ndarray:
        """Write a label a row, in an array: of numbers if they all are, and otherwise of objects."""
        labels = list(map(self.one, paths))
        if self.width:
            width = max(self.width, depth, *map(len, labels))
            return np.array([[*names] + [""] * (width - len(names)) for names in labels], object).reshape(-1, width)
        if self.label == "number" and all(isinstance(label, int | float) for label in labels):
            return np.array(labels)
        return np.fromiter(labels, object, len(labels))

    def write_sets(self, sets: Iterable[Iterable[Sequence[str]]]) -> Any:
        """Write several labels a row."""
        if self.several == "one-hot":
            chosen = [set(map(tuple, paths)) for paths in sets]
            switches = [[int(column in paths) for column in self.columns] for paths in chosen]
            return np.array(switches, int).reshape(-1, len(self.columns)) if self.array else switches
        rows = [self._gathered(list(map(self.one, paths))) for paths in sets]
        return np.fromiter(rows, object, len(rows)) if self.array else rows

    def _gathered(self, labels: list[Any]) -> Any:
        if self.several == "joined" and self.label == "joined":
            return (self.label_separator or "; ").join(map(str, labels))
        if self.several == "set":
            return {tuple(label) if isinstance(label, list) else label for label in labels}
        return tuple(labels) if self.several == "tuple" else labels

    def merged(self, newer: "LabelForm") -> "LabelForm":
        """Add the labels that an update brought, if they are of the same type."""
        return replace(self, written={**newer.written, **self.written}) if newer.label == self.label else self

    def to_json(self) -> dict[str, Any]:
        written = [[list(path), label] for path, label in sorted(self.written.items())]
        return vars(self) | {"written": written, "columns": list(map(list, self.columns))}

    @classmethod
    def from_json(cls, data: Mapping[str, Any] | None) -> "LabelForm":
        """Read what ``to_json`` wrote. A model that the command fitted has no form, and answers in lists."""
        stored = dict(data or {})
        stored["written"] = {tuple(path): label for path, label in stored.get("written", ())}
        stored["columns"] = tuple(map(tuple, stored.get("columns", ())))
        return cls(**stored)


def _spelt(path: Sequence[str], kind: str, separator: str | None) -> Any:
    """The label that a path spells, unless it was written otherwise."""
    if kind in _SEQUENCES:
        return list(path)
    text = (separator or SEPARATOR).join(path)
    if kind in _TEXTS:
        return text
    return int(text) if text.removeprefix("-").isdecimal() else text or None


def completed_form(form: LabelForm, values: Sequence[Any], parsed: ParsedLabels, multi_label: bool) -> LabelForm:
    """Add the type of the labels, and those that their paths do not spell."""
    written: dict[LabelPath, Any] = {}
    for value, paths in zip(values, parsed.sets, strict=True):
        labels = [value] if form.width or not multi_label else _labels_in(value, parsed.label_separator)
        if len(labels) == len(paths):
            for path, label in zip(paths, labels, strict=True):
                written.setdefault(path, label)
    kinds = set(map(_kind, written.values()))
    kind = kinds.pop() if len(kinds) == 1 else "list" if kinds & {"list", "tuple"} or not kinds else "joined"
    stored = {path: _storable(label, kind) for path, label in written.items()}
    unlike = {
        path: label
        for path, label in stored.items()
        if label is not None and repr(label) != repr(_spelt(path, kind, form.separator))
    }
    form = replace(form, label=kind, written=unlike)
    if not multi_label:
        return form
    holders = {"joined" if isinstance(value, str) else type(value).__name__ for value in values if value is not None}
    several = holders.pop() if len(holders) == 1 and holders <= {"joined", "tuple", "set"} else "list"
    return replace(form, width=0, several=several, label_separator=parsed.label_separator)


def _labels_in(value: Any, separator: str | None) -> list[Any]:
    if isinstance(value, str) and separator:
        return [piece.strip() for piece in pieces_of(value, separator)]
    if isinstance(value, set):
        return sorted(value, key=lambda label: str(label if isinstance(label, tuple) else name_of(label)))
    return list(value) if isinstance(value, list | tuple) else [value]


def _kind(label: Any) -> str:
    kinds = {"number": int | float, "bytes": bytes, "tuple": tuple, "list": list | set | dict}
    return next((name for name, kind in kinds.items() if isinstance(label, kind)), "joined")


def _storable(label: Any, kind: str) -> Any:
    """A label as JSON can hold it, or None where its path must stand for it."""
    if kind not in ("list", "tuple"):
        return label.decode() if isinstance(label, bytes) else label if isinstance(label, str | int | float) else None
    if not isinstance(label, list | tuple) or not all(isinstance(name, str | int | float | None) for name in label):
        return None
    return [name for name in label if name_of(name)]
