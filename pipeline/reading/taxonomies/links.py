"""The entries of a table, whatever its form, linked into a graph."""

import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import LabelError, cell_of_key, quoted
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.sheet import NO_PARENT, are_mere_codes
from pipeline.tree.taxonomy import SEPARATOR, joined

_MAX_LISTED = 20


@dataclass
class Entry(Category):
    """What one row says of a category. Its parent is another entry, or is named in a cell."""

    row: int = 0
    ids: list[str] = field(default_factory=list)  # what else a parent's cell may call it
    outer: "Entry | None" = None  # by a path, a level or its code; it comes earlier, unless it has a code
    parent: str = ""  # as written: it may list several
    level: str = ""
    key: Hashable = None  # in the graph, once it is there


def listed(cell: str) -> list[str]:
    """Split a cell that lists codes or paths. A comma counts only between codes or between whole paths."""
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


def graph_of(entries: list[Entry], file: Path) -> Graph:
    """Make a category of each code, and of each name without one. It has the parents of all its entries."""
    graph: Graph = {}
    named: dict[tuple[Hashable, str], Hashable] = {}  # by the outer key and the name, so that any route leads there
    for entry in entries:
        outer = (entry.outer.code or entry.outer.key) if entry.outer else None
        entry.key = entry.code or named.get((outer, entry.name), len(graph))
        if entry.outer or not entry.code:
            named.setdefault((outer, entry.name), entry.key)
        category = graph.setdefault(entry.key, Category(entry.name, entry.code, aliases=entry.aliases))
        if entry.name and category.name and entry.name != category.name:
            cause = f"the code {quoted(entry.code)} is given to {quoted(category.name)} and {quoted(entry.name)}"
            raise InputError(f"{file}, row {entry.row:,}: {cause}: change one, or restore any leading zeros")
        category.name = category.name or entry.name
        category.description = category.description or entry.description
        category.was += entry.was
        if entry.outer and outer not in category.parents:
            category.parents.append(outer)
    if any(entry.parent for entry in entries):
        _link_parents(graph, entries, file)
    for category in graph.values():
        category.name = category.name or category.code
    return graph


def _link_parents(graph: Graph, entries: list[Entry], file: Path) -> None:
    """Follow the cells that name parents. In a mere list of links, a parent needs no row of its own."""
    parents = {entry.parent for entry in entries}
    keys = _keys_by_reference(entries, parents)
    are_headings = len(parents) > 1 and parents.isdisjoint({"", *keys}) and not are_mere_codes(parents)
    need_rows = not are_headings and any(entry.outer or (entry.code and entry.name) for entry in entries)
    missing: dict[str, int] = {}
    for entry in entries:
        several = listed(entry.parent)
        are_several = entry.parent not in keys and (need_rows or all(parent in keys for parent in several))
        for parent in several if are_several else [entry.parent]:
            found = keys.get(parent) or keys.get(parent.removesuffix(".0")) or set()
            if len(found) > 1:
                raise InputError(f"{file}, row {entry.row:,}: several categories are {quoted(parent)}: give its code")
            if found or parent.lower().removesuffix(".0") in NO_PARENT:
                # A top category is often written as its own parent.
                graph[entry.key].parents += found - {entry.key} if need_rows else found
            elif need_rows:
                missing.setdefault(parent, entry.row)
            else:
                graph.setdefault(parent, Category(parent, "" if entry.name else parent))
                graph[entry.key].parents.append(parent)
    # One parent that has no row may be the root, above a branch that was exported alone.
    if len(missing) > 1 or (missing and any(parent.lower() in NO_PARENT for parent in parents)):
        shown = ", ".join(f"{quoted(parent)} (row {row:,})" for parent, row in list(missing.items())[:_MAX_LISTED])
        raise InputError(f"{file}: {len(missing):,} parents have no row of their own: {shown}: add or correct them")


def _keys_by_reference(entries: list[Entry], parents: set[str]) -> dict[str, set[Hashable]]:
    """Index the categories by each column that a parent may be given by. The one that is most used wins a clash."""
    indexes: dict[int, dict[str, set[Hashable]]] = defaultdict(lambda: defaultdict(set))
    for entry in entries:
        for column, reference in enumerate([*entry.ids, entry.name]):
            if reference:
                indexes[column][reference].add(entry.key)
    ranked = sorted(indexes, key=lambda column: (len(parents & indexes[column].keys()), -column))
    return {reference: keys for column in ranked for reference, keys in indexes[column].items()}
