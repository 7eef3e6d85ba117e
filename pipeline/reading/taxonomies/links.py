"""Categories whose rows give no path: they name a parent, or have a level, or a code that shows their place."""

import logging
import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import LabelError, cell_of_key, quoted
from pipeline.reading.taxonomies.codes import parents_by_code
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.roles import NO_PARENT
from pipeline.tree.taxonomy import SEPARATOR, joined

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


def graph_of_links(entries: list[Entry], file: Path, *, has_parents: bool) -> Graph:
    """Make a category of each code or name, and find its parents: in their column, if the table has one."""
    entries = [entry for entry in entries if entry.name or entry.code]
    graph: Graph = {}
    for entry in entries:
        category = graph.setdefault(entry.key, Category(entry.name or entry.code, entry.code))
        if entry.name and entry.name != category.name:
            both = f"{quoted(category.name)} and {quoted(entry.name)}"
            raise InputError(f"{file}, row {entry.row:,}: the code {quoted(entry.code)} is given to {both}: change one")
        entry.add_to(category)
    if has_parents:
        _link_parents(graph, entries, file)
    elif all(entry.level.isdecimal() for entry in entries) and _is_outline(entries):
        _link_levels(graph, entries)
    elif parents := parents_by_code([entry.code for entry in entries]):
        for code, parent in parents.items():
            graph[code].parents = [parent]
        codes = [entry.code for entry in entries]
        may_be_ids = codes != sorted(codes) and all(code.isdecimal() and code[0] != "0" for code in codes)
        remark = "%s: the categories are nested by their codes, as %s is in %s; a column parent would say otherwise"
        log.log(logging.WARNING if may_be_ids else logging.INFO, remark, file, *next(iter(parents.items())))
    return graph


def _is_outline(entries: list[Entry]) -> bool:
    """Whether each row follows its parent. It does not in a table that is sorted by level."""
    levels = [int(entry.level[:9]) for entry in entries]
    return levels != sorted(levels) or levels.count(min(levels, default=0)) == 1


def _link_levels(graph: Graph, entries: list[Entry]) -> None:
    above: list[Entry] = []
    for entry in entries:
        above = [outer for outer in above if int(outer.level[:9]) < int(entry.level[:9])]
        graph[entry.key].parents += [outer.key for outer in above[-1:]]
        above.append(entry)


def _link_parents(graph: Graph, entries: list[Entry], file: Path) -> None:
    keys = _keys_by_reference(entries)
    has_codes = any(entry.code and entry.name for entry in entries)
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
                key = parent if entry.code else (parent,)
                graph.setdefault(key, Category(parent, parent if entry.code else ""))
                found = {key}
            graph[entry.key].parents += found
    # One parent that has no row may be the root, above a branch that was exported alone.
    if len(missing) > 1 or (missing and any(entry.parent.lower() in NO_PARENT for entry in entries)):
        parents = ", ".join(f"{quoted(parent)} (row {row:,})" for parent, row in list(missing.items())[:_MAX_LISTED])
        raise InputError(f"{file}: {len(missing):,} parents have no row of their own: {parents}: add or correct them")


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
