"""The categories of a table: of paths, of parents and children, or of codes with titles."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.column_names import plain
from pipeline.reading.labels.cells import LabelError, cell_of_key, describe_faults, quoted
from pipeline.reading.labels.separators import checked_path, detect_separator, split, unescaper
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.checks import check_columns, check_tree, level_numbers
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, parents_by_code
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.links import Entry, graph_of_links, graph_of_paths, listed
from pipeline.reading.taxonomies.roles import Roles, roles_of
from pipeline.reading.taxonomies.rows import read_sheet
from pipeline.reading.taxonomies.sheet import Sheet, are_mere_codes
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, joined


def read_table(file: Path, options: ReadOptions) -> Graph:
    """Read a taxonomy file that is not RDF, and check its tree against the columns."""
    sheet = read_sheet(file, options)
    if not sheet.cells:
        return {}
    roles = roles_of(sheet, options.taxonomy_columns)
    check_columns(sheet, roles)
    entries = _entries(sheet, roles)
    _place(sheet, roles, entries, options.path_separator)
    if any(entry.path for entry in entries):
        graph = graph_of_paths([*entries, *_coded_levels(sheet, roles, entries)], file)
    else:
        has_notes = not sheet.inside and are_mere_codes(entry.code for entry in entries if entry.name)  # or a total
        entries = [each for each in entries if each.name or (are_mere_codes([each.code]) if has_notes else each.code)]
        graph = graph_of_links(entries, file)
        is_linked = any(entry.parent for entry in entries) or roles.parent is not None or "parent" in roles.said
        if not is_linked or roles.parent in roles.codes:
            graph = _nested(sheet, roles, entries, graph)
    check_tree(sheet, roles, entries, graph)
    return graph


def _entries(sheet: Sheet, roles: Roles) -> list[Entry]:
    """What each row says of its category, apart from a path."""
    parents = None if roles.parent in roles.codes else roles.parent
    columns = map(sheet.column, (roles.name, parents, roles.depth, roles.description, roles.was))
    are_floats = all(re.fullmatch(r"(\d+\.0)?", code) for at in roles.codes for code in sheet.column(at))
    entries = []
    for number, row, name, parent, level, description, was in zip(sheet.numbers, sheet.cells, *columns, strict=True):
        codes = [row[at].removeprefix("<").removesuffix(".0" if are_floats else ">") for at in roles.codes]
        former = [joined(split(old, None)) for old in listed(was)]
        entries.append(Entry(number, name, codes, parent, level, description, former))
    return entries


def _place(sheet: Sheet, roles: Roles, entries: list[Entry], path_separator: str | None) -> None:
    """Give the entries the paths that the table has. Where those are only names or codes, give them these instead."""
    paths = _paths(sheet, roles, path_separator) if roles.levels else [()] * len(entries)
    if roles.name is not None and are_mere_codes(name for path in paths for name in path):
        if roles.parent is None:
            _link_codes(entries, paths)
    elif any(len(path) > 1 for path in paths):
        for entry, path in zip(entries, paths, strict=True):
            entry.path = path
    elif roles.name is None:
        for entry, path in zip(entries, paths, strict=True):
            entry.name = path[0] if path else ""
    has_codes = all(entry.code for entry in entries)
    parents_are_paths = any(SEPARATOR in entry.parent for entry in entries)
    for inner, entry in enumerate(entries):
        outer = entries[sheet.inside[inner]] if inner in sheet.inside else None
        if outer and has_codes:
            entry.parent = entry.parent or outer.code
        elif outer and not entry.path:
            entry.path = (*(outer.path or [outer.name]), entry.name or entry.code)
        elif parents_are_paths and entry.name and not entry.path:
            entry.path = (*(name for parent in listed(entry.parent)[:1] for name in split(parent, None)), entry.name)


def _link_codes(entries: list[Entry], paths: Sequence[LabelPath]) -> None:
    """Levels that hold codes give each row its code and parent. A code with no row is named as its only child is."""
    rows = {}
    for entry, path in zip(entries, paths, strict=True):
        path = (*path, entry.code) if entry.code and entry.code not in path else path
        if path:
            entry.codes, entry.parent = [path[-1], *entry.codes], path[-2] if len(path) > 1 else ""
            rows[path] = entry
    below: dict[LabelPath, list[Entry]] = {}
    for path, entry in rows.items():
        for end in range(1, len(path)):
            below.setdefault(path[:end], []).append(entry)
    for path, found in below.items():
        if path not in rows:
            name = found[0].name if len(found) == 1 else ""
            entries.append(Entry(found[0].row, name, [path[-1]], path[-2] if len(path) > 1 else ""))


def _paths(sheet: Sheet, roles: Roles, path_separator: str | None) -> list[LabelPath]:
    """Each row's path. All the rows at fault are reported together."""
    names = list(_levels(sheet, roles)) if len(roles.levels) > 1 else _split(sheet, roles, path_separator)
    paths = []
    faults = {}
    for position, path in enumerate(names):
        try:
            paths.append(checked_path(path))
        except LabelError as error:
            faults[position] = error
    if faults:
        where = str(sheet.file)
        raise InputError(describe_faults(faults, lambda at: (where, f"row {sheet.numbers[at]:,}", joined(names[at]))))
    return paths


def _levels(sheet: Sheet, roles: Roles) -> Iterator[LabelPath]:
    """Blank cells at the start of a row repeat those above, as in an outline."""
    above: LabelPath = ()
    for row in sheet.cells:
        names = tuple(row[position] for position in roles.levels)
        n_blank = next((level for level, name in enumerate(names) if name), 0)
        names = above[:n_blank] + names[n_blank:] if above else names
        above = names if any(names) else above
        yield names


def _split(sheet: Sheet, roles: Roles, path_separator: str | None) -> list[LabelPath]:
    labels = sheet.column(roles.levels[0])
    n_joined = sum(SEPARATOR in label for label in labels)
    if roles.codes and 2 * n_joined < len(labels) and roles.name is None:
        with suppress(DoubtfulCodesError):
            if parents_by_code(sheet.column(roles.codes[0])):  # these are titles, which may hold any mark
                return [(label,) for label in labels]
    if roles.name is not None and all(re.fullmatch(r"[\d/.,|>\s-]*", label) for label in labels):
        return [tuple(re.findall(r"\d+", label)) for label in labels]  # a database's path of ids, such as /1/2/5/
    try:
        cells = list(map(cell_of_key, labels))
    except LabelError as error:
        raise InputError(f"{sheet.file}: a path {error}") from None
    unescape = unescaper(labels)
    texts = [unescape(cell.items[0]) for cell in cells if cell.kind == "text"]
    # --path-separator describes the data, whose tree may still be declared in the usual form.
    separator = None if n_joined else path_separator or detect_separator(texts, sheet.file)
    paths = []
    for label, cell in zip(labels, cells, strict=True):
        if cell.kind == "set" and len(cell.items) > 1:
            raise InputError(f"{sheet.file}: {quoted(label)} holds several paths: give each its own row")
        first = cell.items[0] if cell.kind in ("text", "set") and cell.items else cell.items
        paths.append(split(unescape(first), separator) if isinstance(first, str) else first)
    return paths


def _coded_levels(sheet: Sheet, roles: Roles, entries: list[Entry]) -> Iterator[Entry]:
    """An entry for each level that has a code in its own column."""
    for level, position in enumerate(roles.levels, 1):
        codes = sheet.column(roles.level_codes.get(position))
        firsts = {(code, entry.path[:level]): entry.row for code, entry in zip(codes, entries, strict=True) if code}
        yield from (Entry(row, codes=[code], path=path) for (code, path), row in firsts.items() if len(path) == level)


def _nested(sheet: Sheet, roles: Roles, entries: list[Entry], graph: Graph) -> Graph:
    """Without parents, the codes show the tree. So do the numbers of the levels, where each row follows its parent."""
    codes = [entry.code for entry in entries]
    levels = level_numbers(entries)
    is_outline = levels[:1] == [min(levels, default=0)] and (levels != sorted(levels) or levels.count(levels[0]) == 1)
    try:
        parents = parents_by_code(codes, are_nested=roles.parent is not None)
        are_counts = parents and all(re.fullmatch(r"\D*[1-9]\d*", code) for code in codes)
        is_unsure = are_counts and not levels and roles.parent is None
        is_tidy = codes == sorted(codes) and len(set(map(len, codes))) > 1
        if is_unsure and not is_tidy and plain(sheet.titles[roles.codes[0]]).endswith("id"):
            raise DoubtfulCodesError("the ids may begin with one another only by chance")
    except DoubtfulCodesError as error:
        if is_outline:
            return _outline(entries, levels)
        nested = f"{sheet.option(parent=roles.codes[0])} to put each code below the longest that it begins with"
        remedy = f"give it a column parent, or add {nested}, or {sheet.option(parent=None)} for one level"
        raise sheet.doubt(str(error), remedy) from None
    for code, parent in parents.items():
        graph[code].parents = [parent]
    if is_outline and (2 * len(parents) < len(graph) or not all(codes)):
        return _outline(entries, levels)
    if parents and (entry := next((entry for entry in entries if not entry.code), None)):
        raise InputError(f"{sheet.file}, row {entry.row:,}: {quoted(entry.name)} has no code to place it: give it one")
    return graph


def _outline(entries: list[Entry], levels: list[int]) -> Graph:
    """Put each row below the last one of a lower level. The levels then have nothing left to check."""
    graph: Graph = {}
    above: list[tuple[int, Hashable]] = []
    for level, entry in zip(levels, entries, strict=True):
        above = [outer for outer in above if outer[0] < level]
        parents = [key for _, key in above[-1:]]
        key = entry.code or (*parents, entry.name)
        entry.add_to(graph.setdefault(key, Category(entry.name or entry.code, entry.code)))
        graph[key].parents += parents
        entry.level = ""
        above.append((level, key))
    return graph
