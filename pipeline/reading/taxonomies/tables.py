"""The categories of a table: of paths, of parents and children, or of codes with titles."""

import logging
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.labels.cells import LabelError, cell_of_key, quoted
from pipeline.labels.faults import describe_faults
from pipeline.labels.separators import checked_path, detect_separator, split, unescaper
from pipeline.labels.taxonomy import SEPARATOR, LabelPath, joined
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.codes import parents_by_code
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.links import Entry, graph_of_links, listed
from pipeline.reading.taxonomies.roles import Roles, named_roles, unnamed_roles
from pipeline.reading.taxonomies.rows import Rows, read_rows

log = logging.getLogger(__name__)


def read_table(file: Path, options: ReadOptions) -> Graph:
    """Read a taxonomy file that is not RDF."""
    rows = read_rows(file, options)
    if not rows.cells:
        return {}
    roles = named_roles(file, rows.header, options) if rows.header else unnamed_roles(file, rows.cells)
    table = _Table(file, rows, roles)
    if roles.children:
        return graph_of_links(list(table.children()), file)
    entries = table.entries()
    has_links = roles.parent is not None or roles.level is not None
    if roles.name is None and not roles.levels:
        return graph_of_links(entries, file)
    if has_links and not roles.levels and not any(SEPARATOR in entry.name for entry in entries):
        return graph_of_links(entries, file)
    paths = table.paths(options.path_separator)
    if roles.parent is not None and roles.name is not None and _are_made_of_codes(paths, entries):
        return graph_of_links(entries, file)
    if all(len(path) < 2 for path in paths):
        for entry, path in zip(entries, paths, strict=True):
            entry.name = path[0] if path else entry.name
        return graph_of_links(entries, file)
    return _graph_of_paths([*zip(entries, paths, strict=True), *table.coded_levels(paths)], file)


@dataclass(frozen=True)
class _Table:
    file: Path
    rows: Rows
    roles: Roles

    def column(self, position: int | None) -> list[str]:
        return ["" if position is None else row[position] for row in self.rows.cells]

    def entries(self) -> list[Entry]:
        """What each row says of its category, apart from a path."""
        roles = self.roles

        def entry(number: int, row: list[str]) -> Entry:
            def cell(position: int | None) -> str:
                return "" if position is None else row[position]

            return Entry(
                row=number,
                name=cell(roles.name),
                codes=[row[position] for position in roles.codes],
                parent=cell(roles.parent),
                level=cell(roles.level) if roles.parent is None else "",
                description=cell(roles.description),
                was=[joined(split(old, None)) for old in listed(cell(roles.was))],
            )

        return list(map(entry, self.rows.numbers, self.rows.cells))

    def children(self) -> Iterator[Entry]:
        """A link for each child that a row lists after its parent."""
        for number, row, parent in zip(self.rows.numbers, self.rows.cells, self.column(self.roles.name), strict=True):
            names = [row[position] for position in self.roles.children if row[position]]
            yield from [Entry(number, name, parent=parent) for name in names] or [Entry(number, parent)]

    def paths(self, path_separator: str | None) -> list[LabelPath]:
        """Each row's path. All the rows at fault are reported together."""
        if len(self.roles.levels) > 1:
            written = [joined(list(filter(None, row))) for row in self.rows.cells]
            names = list(self._levels())
        else:
            written = self.column(self.roles.levels[0] if self.roles.levels else self.roles.name)
            names = self._split(written, path_separator)
        paths = []
        faults = {}
        for position, path in enumerate(names):
            try:
                paths.append(checked_path(path))
            except LabelError as error:
                faults[position] = error
        if faults:
            numbers = self.rows.numbers
            raise InputError(describe_faults(faults, lambda at: (str(self.file), f"row {numbers[at]:,}", written[at])))
        return paths

    def coded_levels(self, paths: list[LabelPath]) -> Iterator[tuple[Entry, LabelPath]]:
        """An entry for each level that has a code in its own column."""
        for level, position in enumerate(self.roles.level_codes, 1):
            for number, code, path in zip(self.rows.numbers, self.column(position), paths, strict=True):
                if code and len(path) >= level:
                    yield Entry(number, codes=[code]), path[:level]

    def _levels(self) -> Iterator[LabelPath]:
        """Blank cells at the start of a row repeat those above, as in an outline."""
        above: LabelPath = ()
        for row in self.rows.cells:
            names = tuple(row[position] for position in self.roles.levels)
            n_blank = next((level for level, name in enumerate(names) if name), 0)
            names = above[:n_blank] + names[n_blank:] if above else names
            above = names if any(names) else above
            yield names

    def _split(self, labels: list[str], path_separator: str | None) -> list[LabelPath]:
        try:
            cells = list(map(cell_of_key, labels))
        except LabelError as error:
            raise InputError(f"{self.file}: a path {error}") from None
        unescape = unescaper(labels)
        texts = [unescape(cell.items[0]) for cell in cells if cell.kind == "text"]
        # --path-separator describes the data, whose tree may still be declared in the usual form.
        is_usual = any(SEPARATOR in text for text in texts)
        are_titles = not self.roles.levels and any(parents_by_code(self.column(at)) for at in self.roles.codes[:1])
        separator = None if is_usual or are_titles else path_separator or detect_separator(texts, self.file)
        paths = []
        for label, cell in zip(labels, cells, strict=True):
            if cell.kind == "set" and len(cell.items) > 1:
                raise InputError(f"{self.file}: {quoted(label)} holds several paths: give each its own row")
            first = cell.items[0] if cell.kind in ("text", "set") and cell.items else cell.items
            paths.append(split(unescape(first), separator) if isinstance(first, str) else first)
        return paths


def _are_made_of_codes(paths: list[LabelPath], entries: list[Entry]) -> bool:
    """Databases keep a path of ids, such as 1/2/5, beside the name and the parent."""
    lasts = [re.split(r"\W+", joined(path).strip("/.,"))[-1] for path in paths]
    return all(last in entry.codes for last, entry in zip(lasts, entries, strict=True))


def _graph_of_paths(entries: list[tuple[Entry, LabelPath]], file: Path) -> Graph:
    """A category that is listed under one code by several paths has several parents."""
    entries = [(entry, path) for entry, path in entries if path]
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


def _listed_parent(reference: str, graph: Graph, entry: Entry, file: Path) -> Hashable:
    if reference not in graph:
        raise InputError(
            f"{file}, row {entry.row:,}: the parent {quoted(reference)} is no code in the file: correct it"
        )
    return reference


def _usable_codes(entries: list[tuple[Entry, LabelPath]], file: Path) -> dict[LabelPath, str]:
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
