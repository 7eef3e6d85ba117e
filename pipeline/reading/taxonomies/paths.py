"""Categories whose rows give their paths."""

import logging
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

from pipeline.errors import InputError
from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.separators import split
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.links import Entry, listed
from pipeline.reading.taxonomies.roles import NO_PARENT
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, joined, prefixes

log = logging.getLogger(__name__)

PathEntry = tuple[Entry, LabelPath]


def graph_of_paths(entries: list[PathEntry], file: Path) -> Graph:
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

    for entry, path in entries:
        category = graph[key_of(path)]
        entry.add_to(category)
        if entry.code and category.code and entry.code not in (category.code, *category.aliases):
            category.aliases.append(entry.code)
    if merged := [category for category in graph.values() if category.aliases]:
        example = f"{quoted(merged[0].name)} has the codes {merged[0].code} and {merged[0].aliases[0]}"
        log.warning("%s: %s, and is one category with the first (%d such in all)", file, example, len(merged))
    for entry, path in entries:
        if len(parents := listed(entry.parent)) > 1:
            graph[key_of(path)].parents += [_listed_parent(parent, graph, entry, file) for parent in parents]
    return graph


def _completed(entries: list[PathEntry], file: Path) -> list[PathEntry]:
    """Put each row that has a name and no path below its first parent, which is given by its code, name or path."""
    known: dict[str, set[LabelPath]] = defaultdict(set)
    completed: list[PathEntry] = []
    found = [(entry, path) for entry, path in entries if path]
    waiting = [entry for entry, path in entries if not path and entry.name]

    def path_of(entry: Entry) -> LabelPath:
        parent = next(iter(listed(entry.parent)), "")
        if SEPARATOR in parent:
            return (*split(parent, None), entry.name)
        if len(known[parent]) == 1:
            return (*min(known[parent]), entry.name)
        return (entry.name,) if parent.lower() in NO_PARENT else ()

    for _ in range(MAX_DEPTH + 1):
        completed += found
        for entry, path in found if waiting else ():
            for node in prefixes(path):
                known[node[-1]].add(node)
            for code in filter(None, entry.codes):
                known[code].add(path)
        found = [(entry, path) for entry in waiting if (path := path_of(entry))]
        waiting = [entry for entry in waiting if not path_of(entry)]
    if waiting:
        cause = f"the parent {quoted(waiting[0].parent)} names no one category"
        raise InputError(f"{file}, row {waiting[0].row:,}: {cause}: correct it, or give the row a path")
    return completed + found


def _listed_parent(reference: str, graph: Graph, entry: Entry, file: Path) -> Hashable:
    if reference not in graph:
        raise InputError(
            f"{file}, row {entry.row:,}: the parent {quoted(reference)} is no code in the file: correct it"
        )
    return reference


def _usable_codes(entries: list[PathEntry], file: Path) -> dict[LabelPath, str]:
    """Each path's first code. If any code has two names, then codes that repeat do not identify a category."""
    paths: dict[str, set[LabelPath]] = defaultdict(set)
    for entry, path in entries:
        if entry.code:
            paths[entry.code].add(path)
    clash = next((code for code, found in paths.items() if len({path[-1] for path in found}) > 1), None)
    if clash is not None:
        both = " and ".join(quoted(joined(path)) for path in sorted(paths[clash])[:2])
        log.warning("%s: the code %s is given to %s, so codes that repeat are left out", file, quoted(clash), both)
    return {
        path: entry.code
        for entry, path in reversed(entries)
        if entry.code and (not clash or len(paths[entry.code]) == 1)
    }
