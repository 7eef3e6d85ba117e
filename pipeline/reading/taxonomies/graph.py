"""Categories that name their parents, which is what every form of taxonomy file is read as, made into a tree."""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from pipeline.errors import InputError
from pipeline.limits import MAX_CATEGORIES, MAX_DEPTH
from pipeline.reading.labels.cells import quoted
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, Taxonomy, joined, prefixes

log = logging.getLogger(__name__)


@dataclass
class Category:
    """One category of a file."""

    name: str
    code: str = ""
    parents: list[Hashable] = field(default_factory=list)  # their keys in the graph; the path follows the first
    description: str = ""
    was: list[str] = field(default_factory=list)  # former codes, names and joined paths
    aliases: list[str] = field(default_factory=list)  # other codes and names, which count only where they are unique


Graph = dict[Hashable, Category]


def as_taxonomy(graph: Graph, file: Path) -> Taxonomy:
    """Give each category its path, and check the whole."""
    if not graph:
        raise InputError(f"{file}: it declares no category: write one path a row, such as 'Food > Fruit'")
    paths = paths_of(graph, file)
    leaves = set(paths.values()) - {path[:-1] for path in paths.values()}
    if len(leaves) > MAX_CATEGORIES:
        raise InputError(f"{file}: {len(leaves):,} categories are over the limit of {MAX_CATEGORIES:,}: check the file")
    categories = {paths[key]: category for key, category in graph.items()}
    other_parents = {
        path: [paths[parent] for parent in parents[1:]]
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


def paths_of(graph: Graph, file: Path) -> dict[Hashable, LabelPath]:
    """Follow the first parents. Siblings of one name are told apart by their codes, as in "Other (019)"."""
    try:
        order = list(TopologicalSorter({key: category.parents for key, category in graph.items()}).static_order())
    except CycleError as error:
        cause = f"a category is its own ancestor, in the cycle {joined([graph[key].name for key in error.args[1]])}"
        raise InputError(f"{file}: {cause}: remove one of those links") from None
    namesakes = Counter((*category.parents[:1], category.name) for category in graph.values())
    paths: dict[Hashable, LabelPath] = {}
    for key in order:
        category = graph[key]
        is_shared = namesakes[*category.parents[:1], category.name] > 1
        name = f"{category.name} ({category.code})" if is_shared and category.code else category.name
        paths[key] = (*paths[category.parents[0]], name) if category.parents else (name,)
        if len(paths[key]) > MAX_DEPTH:
            raise InputError(f"{file}: {quoted(name)} is over the limit of {MAX_DEPTH} levels: check its parents")
    return paths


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
