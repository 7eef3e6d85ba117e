"""Labels that can be read, but are probably not what their author meant."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pipeline.labels.several import shared_names
from pipeline.labels.taxonomy import LabelPath, joined, prefixes

_PLACEHOLDERS = {"nan", "NaN", "NA", "N/A", "null", "NULL", "\\N", "#N/A", "#REF!", "#VALUE!", "#NAME?", "<NA>"}

Remark = tuple[int, str]  # the position of a cell, and what is odd about it
Positions = dict[LabelPath, int]  # each path, with the first cell that has it


def label_warnings(sets: Sequence[Sequence[LabelPath]]) -> list[Remark]:
    """Return the first warning of each kind."""
    positions: Positions = {}
    for position, paths in enumerate(sets):
        for path in paths:
            positions.setdefault(path, position)
    kinds = (_placeholders, _lookalikes, _tags, _added_tags)
    return [remark for kind in kinds if (remark := next(kind(positions), None))]


def _placeholders(positions: Positions) -> Iterator[Remark]:
    for path, position in positions.items():
        for name in filter(_PLACEHOLDERS.__contains__, path):
            yield position, f"{name!r} is read as a category; if it means none, empty the cell"


def _lookalikes(positions: Positions) -> Iterator[Remark]:
    """Siblings that differ only in case, width, inner spacing or a final ".0"."""
    nodes = {node: position for path, position in positions.items() for node in prefixes(path)}
    spelt: dict[tuple[LabelPath, str], LabelPath] = {}
    for node, position in nodes.items():
        look = "".join(unicodedata.normalize("NFKC", node[-1]).casefold().split()).removesuffix(".0")
        first = spelt.setdefault((node[:-1], look), node)
        if first != node:
            pair = f"{joined(node)!r} and {joined(first)!r}"
            yield position, f"{pair} look alike, but are read as two categories; spell them alike if they are one"


def _tags(positions: Positions) -> Iterator[Remark]:
    both = shared_names(positions)
    for path, position in positions.items():
        if both.intersection(path[1:]):
            yield position, f"{joined(path)!r} is read as one path, yet looks like several labels; see --multi-label"


def _added_tags(positions: Positions) -> Iterator[Remark]:
    """The same words after several whole labels may be a second label that never stands alone."""
    heads: dict[str, set[LabelPath]] = defaultdict(set)
    for path, position in positions.items():
        match = re.fullmatch(r"(.+)[,;|，；](.+)", path[-1][:500])
        if match and (head := (*path[:-1], match[1].strip())) in positions:
            heads[match[2]].add(head)
            if len(heads[match[2]]) > 1:
                yield position, f"{joined(path)!r} is read as one label; if it is two, pass --label-separator"
