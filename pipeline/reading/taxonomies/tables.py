"""The categories of a table: of paths, of parents and children, or of codes with titles."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.column_names import plain
from pipeline.reading.labels.cells import LabelError, cell_of_key, quoted
from pipeline.reading.labels.faults import describe_faults
from pipeline.reading.labels.separators import checked_path, detect_separator, split, unescaper
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.codes import parents_by_code
from pipeline.reading.taxonomies.graph import Graph
from pipeline.reading.taxonomies.links import Entry, graph_of_links, listed
from pipeline.reading.taxonomies.paths import graph_of_paths
from pipeline.reading.taxonomies.roles import Roles, named_roles, not_a_taxonomy, unnamed_roles
from pipeline.reading.taxonomies.rows import Rows, read_rows
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, joined

log = logging.getLogger(__name__)


def read_table(file: Path, options: ReadOptions) -> Graph:
    """Read a taxonomy file that is not RDF."""
    rows = read_rows(file, options)
    if not rows.cells:
        return {}
    roles = named_roles(file, rows.header, options) if rows.header else unnamed_roles(file, rows.cells)
    table = _Table(file, rows, roles)
    table.check()
    if roles.children:
        return graph_of_links(list(table.children()), file, has_parents=True)
    entries = table.entries()
    paths = _paths(table, entries, options.path_separator)
    if paths is None:
        return graph_of_links(entries, file, has_parents=roles.parent is not None)
    return graph_of_paths([*zip(entries, paths, strict=True), *table.coded_levels(paths)], file)


def _paths(table: "_Table", entries: list[Entry], path_separator: str | None) -> list[LabelPath] | None:
    """Return each row's path, or None where the rows give only names, which then stand in ``entries``."""
    roles = table.roles
    may_hold_paths = roles.parent is None and roles.level is None and roles.name is not None
    if not (roles.levels or may_hold_paths or any(SEPARATOR in entry.name + entry.parent for entry in entries)):
        return None
    paths = table.paths(path_separator)
    if roles.parent is not None and roles.name is not None and _are_made_of_codes(paths, entries):
        return None
    if any(len(path) > 1 for path in paths):
        return paths
    for entry, path in zip(entries, paths, strict=True):
        entry.name = path[0] if path else entry.name
    if not any(SEPARATOR in entry.parent for entry in entries):
        return None
    return [tuple(filter(None, (*split(entry.parent, None), entry.name))) for entry in entries]


@dataclass(frozen=True)
class _Table:
    file: Path
    rows: Rows
    roles: Roles

    def column(self, position: int | None) -> list[str]:
        return ["" if position is None else row[position] for row in self.rows.cells]

    def check(self) -> None:
        """Refuse a corpus, and warn of a first row that may be a header of unknown names."""
        header, numbers, cells = self.rows
        labels = {tuple(row[at] for at in (*self.roles.levels, self.roles.name) if at is not None) for row in cells}
        if "text" in map(plain, header) and self.roles.parent is None and len(labels) < len(cells):
            raise not_a_taxonomy(self.file, "its rows are texts with labels, as in a corpus")
        if header or len(cells[0]) < 2 or self.roles.codes or not all(cells[0]):
            return
        counts = Counter(cell for row in cells for cell in row)
        if all(counts[cell] == 1 for cell in cells[0]) and any(counts[row[0]] > 1 for row in cells):
            remedy = "if it is a header, call the columns parent and child, or level_1, level_2 and so on"
            log.warning("%s, row %d: %s is read as a category; %s", self.file, numbers[0], quoted(cells[0][0]), remedy)

    def entries(self) -> list[Entry]:
        """What each row says of its category, apart from a path."""
        roles = self.roles

        def entry(number: int, row: list[str]) -> Entry:
            def cell(position: int | None) -> str:
                return "" if position is None else row[position]

            return Entry(
                row=number,
                name=cell(roles.name),
                codes=[row[position].removeprefix("<").removesuffix(">") for position in roles.codes],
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
