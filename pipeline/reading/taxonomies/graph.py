"""Every form of taxonomy file is read as a graph of categories and their parents, which is then made a tree."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.limits import MAX_CATEGORIES, MAX_DEPTH
from pipeline.reading.labels.cells import cell_of, quoted
from pipeline.reading.taxonomies.sheet import NO_PARENT, are_mere_codes
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, Taxonomy, joined, prefixes, top_down

log = logging.getLogger(__name__)

_MAX_LISTED = 20


@dataclass
class Category:
    """One category of a file."""

    name: str
    code: str = ""
    parents: list[Hashable] = field(default_factory=list)  # their keys in the graph; the path follows the first
    description: str = ""
    was: list[str] = field(default_factory=list)  # former codes, names and joined paths
    aliases: list[str] = field(default_factory=list)  # other codes and names, which count only where they are unique
    path: LabelPath = ()  # which ``as_taxonomy`` works out


Graph = dict[Hashable, Category]


@dataclass
class Entry(Category):
    """What one row of a table says of a category. Its parent is another entry, or is named in a cell."""

    row: int = 0
    ids: list[str] = field(default_factory=list)  # what else a parent's cell may call it
    outer: "Entry | None" = None  # by a path, a level or its code; it comes earlier, unless it has a code
    parent: str = ""  # as written: it may list several
    level: str = ""
    key: Hashable = None  # in the graph, once it is there


def listed(cell: str) -> list[str]:
    """Split a cell that lists codes or paths. A comma counts only between codes or between whole paths."""
    written = cell_of(cell)
    if written.kind != "text" and not written.fault:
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
        if entry.outer and outer is None:
            raise InputError(f"{file}, row {entry.outer.row:,}: it has children, but no name: give it one")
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
    need_rows |= are_mere_codes(parents - keys.keys() - NO_PARENT) and not are_mere_codes(keys)  # ids, with no column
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


def as_taxonomy(graph: Graph, file: Path) -> Taxonomy:
    """Give each category its path. Siblings of one name are told apart by their codes, as in "Other (019)"."""
    if not graph:
        raise InputError(f"{file}: it declares no category: write one path a row, such as 'Food > Fruit'")
    namesakes = Counter((*category.parents[:1], category.name) for category in graph.values())
    for key in top_down({key: each.parents for key, each in graph.items()}, lambda key: graph[key].name, f"{file}: "):
        category = graph[key]
        is_shared = namesakes[*category.parents[:1], category.name] > 1
        name = f"{category.name} ({category.code})" if is_shared and category.code else category.name
        category.path = (*graph[category.parents[0]].path, name) if category.parents else (name,)
        if len(category.path) > MAX_DEPTH:
            raise InputError(f"{file}: {quoted(name)} is over the limit of {MAX_DEPTH} levels: check its parents")
    categories = {category.path: category for category in graph.values()}
    leaves = categories.keys() - {path[:-1] for path in categories}
    if len(leaves) > MAX_CATEGORIES:
        raise InputError(f"{file}: {len(leaves):,} categories are over the limit of {MAX_CATEGORIES:,}: check the file")
    other_parents = {
        path: [graph[parent].path for parent in parents[1:]]
        for path, category in categories.items()
        if len(parents := list(dict.fromkeys(category.parents))) > 1
    }
    if other_parents:
        log.info("%s: %d categories have several parents; a path follows the first", file, len(other_parents))
    return Taxonomy(
        leaves,
        codes={path: category.code for path, category in categories.items() if category.code},
        descriptions={path: category.description for path, category in categories.items() if category.description},
        other_parents=other_parents,
        former=_aliases(categories) | _former(categories, file),
    )


def _aliases(categories: dict[LabelPath, Category]) -> dict[str, LabelPath]:
    counts = Counter(alias for category in categories.values() for alias in set(category.aliases))
    return {alias: path for path, category in categories.items() for alias in category.aliases if counts[alias] == 1}


def _former(categories: dict[LabelPath, Category], file: Path) -> dict[str, LabelPath]:
    """Map each former name to its successor. One that was split leads to the lowest category above all its parts."""
    successors: dict[str, list[LabelPath]] = defaultdict(list)
    former = {}
    for path, category in categories.items():
        for old in dict.fromkeys(category.was):
            successors[old].append(path)
    for old, paths in successors.items():
        above = max(set.intersection(*(set(prefixes(path)) for path in paths)), key=len, default=())
        if above:
            former[old] = above
        if above and SEPARATOR not in old and not any(map(str.isdigit, old)):  # a name alone, in the same place
            former.setdefault(joined((*paths[0][:-1], old)), above)
        if len(paths) > 1:
            reading = f"is read as {joined(above)!r}: pass --inner-labels partial" if above else "must be corrected"
            log.warning("%s: %s was split into %d categories, so that label %s", file, quoted(old), len(paths), reading)
    return former
