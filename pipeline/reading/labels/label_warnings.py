"""Labels that can be read, but are probably not what their author meant."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pipeline.reading.labels.separators import MARKS, URI
from pipeline.tree.taxonomy import LabelPath, joined, prefixes

_PLACEHOLDERS = {"nan", "NaN", "NA", "N/A", "null", "NULL", "\\N", "#N/A", "#REF!", "#VALUE!", "#NAME?", "<NA>"}
_POSSIBLE_SEPARATORS = (" - ", ":", "：", ".", "#", "-", "－")  # too common in names to be detected

Remark = tuple[int, str]  # the position of a cell, and what is odd about it
Positions = dict[LabelPath, int]  # each path, with the first cell that has it


def label_warnings(sets: Sequence[Sequence[LabelPath]]) -> list[Remark]:
    """Return the first warning of each kind."""
    positions: Positions = {}
    for position, paths in enumerate(sets):
        for path in paths:
            positions.setdefault(path, position)
    kinds = (_placeholders, _lookalikes, _added_tags, _spaced_tags, _unsplit_paths)
    return [remark for kind in kinds if (remark := next(kind(positions), None))]


def _placeholders(positions: Positions) -> Iterator[Remark]:
    for path, position in positions.items():
        for name in filter(_PLACEHOLDERS.__contains__, path):
            yield position, f"{name!r} is read as a category; if it means none, empty the cell"


def look_of(name: str) -> str:
    """The same for names that differ only in case, width, inner spacing, or a final ".0" or comma."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".0").rstrip(MARKS)


def _lookalikes(positions: Positions) -> Iterator[Remark]:
    nodes = {node: position for path, position in positions.items() for node in prefixes(path)}
    spelt: dict[tuple[LabelPath, str], LabelPath] = {}
    for node, position in nodes.items():
        first = spelt.setdefault((node[:-1], look_of(node[-1])), node)
        if first != node:
            pair = f"{joined(node)!r} and {joined(first)!r}"
            yield position, f"{pair} look alike, but are read as two categories; spell them alike if they are one"


def _added_tags(positions: Positions) -> Iterator[Remark]:
    """The same words after several whole labels may be a second label that never stands alone."""
    heads: dict[str, set[LabelPath]] = defaultdict(set)
    for path, position in positions.items():
        match = re.fullmatch(r"(.+)[,;|，；](.+)", path[-1][:500])
        if match and (head := (*path[:-1], match[1].strip())) in positions:
            heads[match[2]].add(head)
            if len(heads[match[2]]) > 1:
                yield position, f"{joined(path)!r} is read as one label; if it is two, pass --label-separator"


def _spaced_tags(positions: Positions) -> Iterator[Remark]:
    """Where many names are made of other names and spaces, those may be several labels."""
    names = {path[0]: position for path, position in positions.items() if len(path) == 1}
    made_of_others = [name for name in names if " " in name and all(word in names for word in name.split())]
    if 5 * len(made_of_others) >= len(positions):
        for name in made_of_others:
            yield names[name], f"{name!r} is read as one label; if it is several, pass --label-separator ' '"


def _unsplit_paths(positions: Positions) -> Iterator[Remark]:
    """Single names that all hold one mark, and share what stands before it, may be paths."""
    names = {path[0]: position for path, position in positions.items() if len(path) == 1 and not URI.fullmatch(path[0])}
    for mark in _POSSIBLE_SEPARATORS if len(names) == len(positions) else ():
        tops = {name.partition(mark)[0] for name in names}
        if all(mark in name for name in names) and 1 < len(tops) < len(names):
            name, position = next(iter(names.items()))
            yield position, f"{name!r} is read as a single name; if it is a path, pass --path-separator={mark!r}"
