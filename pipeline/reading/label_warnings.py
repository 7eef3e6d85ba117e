"""Labels that can be read, but are probably not what their author meant."""

import unicodedata
from collections.abc import Iterator, Sequence

from pipeline.labels.taxonomy import LabelPath, joined

_PLACEHOLDERS = {"nan", "NaN", "null", "NULL", "\\N", "#N/A", "#REF!", "#VALUE!", "#NAME?", "<NA>"}

Remark = tuple[int, str]  # the position of a path, and what is odd about it


def label_warnings(paths: Sequence[LabelPath]) -> list[Remark]:
    """Return the first warning of each kind."""
    return [remark for kind in (_placeholders, _lookalikes, _tags) if (remark := next(kind(paths), None))]


def _placeholders(paths: Sequence[LabelPath]) -> Iterator[Remark]:
    for position, path in enumerate(paths):
        if path and path[-1] in _PLACEHOLDERS:
            yield position, f"{path[-1]!r} is read as a category; if it means none, empty the cell"


def _lookalikes(paths: Sequence[LabelPath]) -> Iterator[Remark]:
    """Siblings that differ only in case, width or inner spacing."""
    nodes = {path[:end]: position for position, path in enumerate(paths) for end in range(1, len(path) + 1)}
    spelt: dict[tuple[LabelPath, str], LabelPath] = {}
    for node, position in nodes.items():
        look = "".join(unicodedata.normalize("NFKC", node[-1]).casefold().split())
        first = spelt.setdefault((node[:-1], look), node)
        if first != node:
            pair = f"{joined(node)!r} and {joined(first)!r}"
            yield position, f"{pair} are read as two categories; spell them alike if they are one"


def _tags(paths: Sequence[LabelPath]) -> Iterator[Remark]:
    """A list of tags reads like a path; but in a tree, few of the lower names are also top categories."""
    lower = {name for path in paths for name in path[1:] if name != path[0] and not name.isdigit()}
    both = lower & {path[0] for path in paths if path}
    if len(both) > 1 and 2 * len(both) > len(lower):
        for position, path in enumerate(paths):
            if both.intersection(path[1:]):
                yield position, f"{joined(path)!r} is read as one path, yet looks like several labels; give only one"
