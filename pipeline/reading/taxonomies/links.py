"""Linking the categories of a table's rows, by the parents or the paths that the rows give."""

import logging
import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels.cells import LabelError, cell_of_key, quoted
from pipeline.reading.labels.separators import split
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.sheet import NO_PARENT, are_mere_codes
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, joined, prefixes

log = logging.getLogger(__name__)

_MAX_LISTED = 20


@dataclass
class Entry:
    """What one row says of a category."""

    row: int
    name: str = ""
    codes: list[str] = field(default_factory=list)  # a cell for each column of codes or ids
    parent: str = ""  # as written: it may list several
    level: str = ""
    description: str = ""
    was: list[str] = field(default_factory=list)
    path: LabelPath = ()

    @property
    def code(self) -> str:
        """The category's own code."""
        return self.codes[0] if self.codes else ""

    @property
    def key(self) -> Hashable:
        """What identifies the category, in a table without paths."""
        return self.code or (self.name,)

    def add_to(self, category: Category) -> None:
        """Note the description and the former names. A category may have several rows."""
        category.description = category.description or self.description
        category.was += self.was


def listed(cell: str) -> list[str]:
    """Split a cell that lists codes or paths. A comma counts only between codes or between whole paths."""
    if not cell:
        return []
    try:
        written = cell_of_key(cell)
    except LabelError:
        return [cell]
    if written.kind != "text":
        return [item if isinstance(item, str) else joined(item) for item in written.items if item]
    items = []
    for item in re.split(r"[;；|\n]", cell):
        pieces = re.split("[,，、]", item)
        are_codes = all(re.fullmatch(r"\s*\S+\s*", piece) and re.search(r"\d", piece) for piece in pieces)
        items += pieces if are_codes or all(SEPARATOR in piece for piece in pieces) else [item]
    return [item.strip() for item in items if item.strip()]


def graph_of_links(entries: list[Entry], file: Path) -> Graph:
    """Make a category of each code or name, and link it to the parents that its rows name."""
    graph: Graph = {}
    for entry in sorted(entries, key=lambda entry: not entry.name):
        category = graph.setdefault(entry.key, Category(entry.name or entry.code, entry.code))
        if entry.name and entry.name != category.name:
            both = f"{quoted(category.name)} and {quoted(entry.name)}"
            raise InputError(f"{file}, row {entry.row:,}: the code {quoted(entry.code)} is given to {both}: change one")
        entry.add_to(category)
    if any(entry.parent for entry in entries):
        _link_parents(graph, entries, file)
    return graph


def _link_parents(graph: Graph, entries: list[Entry], file: Path) -> None:
    keys = _keys_by_reference(entries)
    parents = {entry.parent for entry in entries}
    are_headings = len(parents) > 1 and parents.isdisjoint({"", *keys}) and not are_mere_codes(parents)  # with no rows
    has_codes = not are_headings and any(entry.code and entry.name for entry in entries)
    missing: dict[str, int] = {}
    for entry in entries:
        several = listed(entry.parent)
        are_several = entry.parent not in keys and (has_codes or all(parent in keys for parent in several))
        for parent in several if are_several else [entry.parent]:
            found = keys.get(parent) or keys.get(parent.removesuffix(".0")) or set()
            if len(found) > 1:
                raise InputError(f"{file}, row {entry.row:,}: several categories are {quoted(parent)}: give its code")
            if found == {entry.key} and has_codes:  # a top category is often written as its own parent
                continue
            if not found and parent.lower().removesuffix(".0") not in NO_PARENT:
                if has_codes:
                    missing.setdefault(parent, entry.row)
                    continue
                code = "" if entry.name else parent
                key = code or (parent,)
                graph.setdefault(key, Category(parent, code))
                found = {key}
            graph[entry.key].parents += found
    # One parent that has no row may be the root, above a branch that was exported alone.
    if len(missing) > 1 or (missing and any(entry.parent.lower() in NO_PARENT for entry in entries)):
        shown = ", ".join(f"{quoted(parent)} (row {row:,})" for parent, row in list(missing.items())[:_MAX_LISTED])
        raise InputError(f"{file}: {len(missing):,} parents have no row of their own: {shown}: add or correct them")


def _keys_by_reference(entries: list[Entry]) -> dict[str, set[Hashable]]:
    """Index the categories by each column that a parent may be given by. The one that is most used wins a clash."""
    parents = {entry.parent for entry in entries}
    indexes: dict[int, dict[str, set[Hashable]]] = defaultdict(lambda: defaultdict(set))
    for entry in entries:
        for column, reference in enumerate([*entry.codes, entry.name]):
            if reference:
                indexes[column][reference].add(entry.key)
    ranked = sorted(indexes, key=lambda column: (len(parents & indexes[column].keys()), -column))
    return {reference: keys for column in ranked for reference, keys in indexes[column].items()}


def graph_of_paths(entries: list[Entry], file: Path) -> Graph:
    """A category that is listed under one code by several paths has several parents."""
    entries = _completed(entries, file)
    codes = _usable_codes(entries, file)
    graph: Graph = {}
    children: dict[tuple[Hashable, str], Hashable] = {}  # by parent and name, so that any route leads to them

    def key_of(path: LabelPath) -> Hashable:
        parent: Hashable = None
        for depth, name in enumerate(path, 1):
            key = children.setdefault((parent, name), codes.get(path[:depth]) or path[:depth])
            category = graph.setdefault(key, Category(name, codes.get(path[:depth], "")))
            if parent is not None and parent not in category.parents:
                category.parents.append(parent)
            parent = key
        return parent

    for entry in entries:
        category = graph[key_of(entry.path)]
        entry.add_to(category)
        if entry.code and category.code and entry.code not in (category.code, *category.aliases):
            category.aliases.append(entry.code)
    if merged := [category for category in graph.values() if category.aliases]:
        example = f"{quoted(merged[0].name)} has the codes {merged[0].code} and {merged[0].aliases[0]}"
        log.warning("%s: %s, and is one category with the first (%d such in all)", file, example, len(merged))
    for entry in entries:
        parents = listed(entry.parent)
        for parent in parents if len(parents) > 1 else ():
            if parent not in graph and SEPARATOR not in parent:
                raise InputError(f"{file}, row {entry.row:,}: the parent {quoted(parent)} is no code here: correct it")
            graph[key_of(entry.path)].parents.append(parent if parent in graph else key_of(split(parent, None)))
    return graph


def _completed(entries: list[Entry], file: Path) -> list[Entry]:
    """Put each row that has a name and no path below its first parent, which is given by its code or name."""
    known: dict[str, set[LabelPath]] = defaultdict(set)
    found = [entry for entry in entries if entry.path]
    waiting = [entry for entry in entries if not entry.path and entry.name]
    for _ in range(MAX_DEPTH + 1 if waiting else 0):
        for entry in found:
            for node in prefixes(entry.path):
                known[node[-1]].add(node)
            for code in filter(None, entry.codes):
                known[code].add(entry.path)
        for entry in waiting:
            parent = next(iter(listed(entry.parent)), "")
            if len(known[parent]) == 1 or parent.lower() in NO_PARENT:
                entry.path = (*min(known[parent], default=()), entry.name)
        found = [entry for entry in waiting if entry.path]
        waiting = [entry for entry in waiting if not entry.path]
    if waiting:
        cause = f"the parent {quoted(waiting[0].parent)} names no one category"
        raise InputError(f"{file}, row {waiting[0].row:,}: {cause}: correct it, or give the row a path")
    return [entry for entry in entries if entry.path]


def _usable_codes(entries: list[Entry], file: Path) -> dict[LabelPath, str]:
    """Each path's first code. If any code has two names, then codes that repeat do not identify a category."""
    paths: dict[str, set[LabelPath]] = defaultdict(set)
    for entry in entries:
        if entry.code:
            paths[entry.code].add(entry.path)
    clash = next((code for code, found in paths.items() if len({path[-1] for path in found}) > 1), None)
    if clash is not None:
        both = " and ".join(quoted(joined(path)) for path in sorted(paths[clash])[:2])
        log.warning("%s: the code %s is given to %s, so codes that repeat are left out", file, quoted(clash), both)
    return {
        entry.path: entry.code
        for entry in reversed(entries)
        if entry.code and (not clash or len(paths[entry.code]) == 1)
    }
