"""The categories of a table. Paths, levels, outlines and nested codes all come down to one entry lying in another."""

import logging
import re
from collections import Counter, defaultdict
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import (
    END,
    Cell,
    LabelError,
    LabelRules,
    as_written,
    cell_of_key,
    describe_faults,
    quoted,
)
from pipeline.reading.labels.separators import split
from pipeline.reading.labels.undeclared import parse_undeclared
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.checks import check_columns, check_tree, level_numbers
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, do_nest, parents_by_code
from pipeline.reading.taxonomies.graph import Entry, Graph, graph_of, listed
from pipeline.reading.taxonomies.roles import Roles, roles_of
from pipeline.reading.taxonomies.rows import read_sheet
from pipeline.reading.taxonomies.sheet import NO_PARENT, Sheet, are_mere_codes
from pipeline.tree.taxonomy import SEPARATOR, LabelPath, joined, prefixes

log = logging.getLogger(__name__)


def read_table(file: Path, options: ReadOptions) -> Graph:
    """Read a taxonomy file that is not RDF, and check its tree against the columns."""
    sheet = read_sheet(file, options)
    if not sheet.cells:
        return {}
    roles = roles_of(sheet, options.taxonomy_columns)
    check_columns(sheet, roles)
    rows = _entries(sheet, roles)
    paths = _paths(sheet, roles, rows, options.path_separator)
    names = (name for path in paths for name in path)
    if roles.name is not None and (len(roles.said.get("level", ())) == 1 or are_mere_codes(names)):
        entries = _below_levels(sheet, roles, rows, paths) if roles.parent is None else rows
    elif any(len(path) > 1 for path in paths):
        entries = _along_paths(sheet, roles, rows, paths)
    else:
        for row, path in zip(rows, paths, strict=True):
            row.name = row.name or joined(path)
        has_notes = not sheet.inside and are_mere_codes(row.code for row in rows if row.name)  # or a total
        entries = [row for row in rows if row.name or not has_notes or are_mere_codes([row.code])]
        if roles.parent is None and not sheet.inside:
            _nest(sheet, roles, [entry for entry in entries if entry.name or entry.code])
    graph = graph_of([entry for entry in entries if entry.name or entry.code], file)
    check_tree(sheet, roles, rows, graph)
    return graph


def _entries(sheet: Sheet, roles: Roles) -> list[Entry]:
    """What each row says of its category, apart from a path."""
    columns = map(sheet.column, (roles.name, roles.parent, roles.depth, roles.description, roles.was))
    are_floats = all(re.fullmatch(r"(\d+\.0)?", code) for at in roles.codes for code in sheet.column(at))
    entries: list[Entry] = []
    for number, row, name, parent, level, description, was in zip(sheet.numbers, sheet.cells, *columns, strict=True):
        ids = [row[at].removeprefix("<").removesuffix(".0" if are_floats else ">") for at in roles.codes]
        entry = Entry(name, ids[0] if ids else "", description=description, row=number, ids=ids, level=level)
        entry.was = [joined(split(old, None)) for old in listed(was)]
        entry.outer = entries[sheet.inside[len(entries)]] if len(entries) in sheet.inside else None
        entry.parent = "" if entry.outer else parent
        entries.append(entry)
    return entries


def _paths(sheet: Sheet, roles: Roles, rows: list[Entry], path_separator: str | None) -> list[LabelPath]:
    """Each row's path, which is empty if the table has none."""
    labels = sheet.column(next(iter(roles.levels), None))
    if len(roles.levels) > 1:
        return _parsed(sheet, _levels(sheet, roles), None)
    if not roles.levels or _are_titles(sheet, roles, labels):
        paths: list[LabelPath] = [(label,) if label else () for label in labels]
    elif roles.name is not None and all(re.fullmatch(r"[\d/.,|>\s-]*", label) for label in labels):
        paths = [tuple(re.findall(r"\d+", label)) for label in labels]  # a database's path of ids, such as /1/2/5/
    else:  # --path-separator describes the data, whose tree may still be declared in the usual form
        paths = _parsed(sheet, labels, None if SEPARATOR in "".join(labels) else path_separator)
    if all(len(path) < 2 for path in paths) and any(SEPARATOR in row.parent for row in rows):
        above = _parsed(sheet, [joined(listed(row.parent)[:1]) for row in rows], None)
        return [
            (*outer, row.name or joined(path) or row.code) for row, outer, path in zip(rows, above, paths, strict=True)
        ]
    return paths


def _levels(sheet: Sheet, roles: Roles) -> list[str]:
    """Write each row's levels as one label. Blank cells at the start of a row repeat those above, as in an outline."""
    above: list[str] = []
    labels = []
    for names in ([row[position] for position in roles.levels] for row in sheet.cells):
        n_blank = next((level for level, name in enumerate(names) if name), None)
        if n_blank is not None:
            above = names = (above or names)[:n_blank] + names[n_blank:]
        labels.append(END.join([*names, ""]))
    return labels


def _are_titles(sheet: Sheet, roles: Roles, labels: list[str]) -> bool:
    """The titles of nested codes, and those of a single level, may hold any mark."""
    if roles.name is not None:
        return "level" in roles.said
    above = [label.rpartition(SEPARATOR)[0] for label in labels if SEPARATOR in label]
    are_paths = 2 * len(above) >= len(labels) or not set(labels).isdisjoint(above)
    return not are_paths and do_nest(sheet.column(roles.code), are_nested="parent" in roles.said)


def _parsed(sheet: Sheet, labels: list[str], separator: str | None) -> list[LabelPath]:
    """Read labels as a corpus's are, but as one path each. All the rows at fault are reported together."""
    try:
        cells = [Cell("set", (c.items,) if c.kind == "list" else c.items) for c in map(cell_of_key, labels)]
    except LabelError as error:
        raise InputError(f"{sheet.file}: a path {error}") from None
    parsed = parse_undeclared(cells, LabelRules(sheet.file, separator))
    several = LabelError("holds several paths", "give each its own row")
    if faults := parsed.faults | {at: several for at, paths in enumerate(parsed.sets) if len(paths) > 1}:
        where = str(sheet.file)
        raise InputError(
            describe_faults(faults, lambda at: (where, f"row {sheet.numbers[at]:,}", as_written(labels[at])))
        )
    return [paths[0] if paths else () for paths in parsed.sets]


def _along_paths(sheet: Sheet, roles: Roles, rows: list[Entry], paths: list[LabelPath]) -> list[Entry]:
    """Add an entry for each step of the paths, which outrank a single parent."""
    codes = _codes_of_paths(sheet, roles, rows, paths)
    steps: dict[LabelPath, Entry] = {}
    for row, path in zip(rows, paths, strict=True):
        if not path and row.name and not row.outer:
            if row.parent.lower() not in NO_PARENT:
                raise InputError(f"{sheet.file}, row {row.row:,}: {quoted(row.name)} has no path: give it one")
            path = (row.name,)
            codes.setdefault(path, [row.code])
        further = [split(parent, None) for parent in listed(row.parent)[1:]]
        row.parent = ";".join(map(joined, further))
        for route in (path, *(parent for parent in further if len(parent) > 1)):
            for step in (step for step in prefixes(route) if step not in steps):
                code, *aliases = codes.get(step, [""])
                steps[step] = Entry(step[-1], code, aliases=aliases, ids=[joined(step)], outer=steps.get(step[:-1]))
        if path:
            row.name, row.code, row.outer = path[-1], steps[path].code, steps[path].outer
    return [*steps.values(), *(row for row in rows if row.name or row.outer)]


def _codes_of_paths(
    sheet: Sheet, roles: Roles, rows: list[Entry], paths: list[LabelPath]
) -> dict[LabelPath, list[str]]:
    """If any code has two names, then codes that repeat do not identify a category, and are left out."""
    pairs = [(path, row.code) for row, path in zip(rows, paths, strict=True)]
    for depth, position in enumerate(roles.levels, 1):
        column = sheet.column(roles.level_codes.get(position))
        pairs += [(path[:depth], code) for path, code in zip(paths, column, strict=True) if len(path) >= depth]
    pairs = [pair for pair in dict.fromkeys(pairs) if all(pair)]
    firsts = {code: path for path, code in reversed(pairs)}
    if clash := next(((path, code) for path, code in pairs if path[-1] != firsts[code][-1]), None):
        both = f"{quoted(clash[1])} is given to {quoted(joined(firsts[clash[1]]))} and {quoted(joined(clash[0]))}"
        log.warning("%s: the code %s, so codes that repeat are left out", sheet.file, both)
        counts = Counter(code for _, code in pairs)
        pairs = [(path, code) for path, code in pairs if counts[code] == 1]
    codes = defaultdict(list)
    for path, code in pairs:
        codes[path].append(code)
    if merged := [(path[-1], *found[:2]) for path, found in codes.items() if len(found) > 1]:
        message = "%s: %r has the codes %s and %s, and is one category with the first (%d such in all)"
        log.warning(message, sheet.file, *merged[0], len(merged))
    return codes


def _below_levels(sheet: Sheet, roles: Roles, rows: list[Entry], paths: list[LabelPath]) -> list[Entry]:
    """Levels beside a column of names end at the row's own code, or else stand above it, as chapters do."""
    n_rows = Counter(name for path in paths for name in path)
    are_codes = are_mere_codes(n_rows)
    entries, lower = [], []
    above: LabelPath = ()
    for row, path in zip(rows, paths, strict=True):
        above = path or above
        if path and (path[-1] in (row.name, *row.ids) or (are_codes and len(roles.levels) > 1 and not row.code)):
            row.code, path = path[-1] if are_codes else row.code, path[:-1]
        elif row.name:
            path = above
            lower.append(row)
        else:
            continue
        for step in path:  # a code that stands in one row alone shares that row's name
            name, code = (row.name if n_rows[step] == 1 < len(roles.levels) else "", step) if are_codes else (step, "")
            row.outer = Entry(name, code, row=row.row, outer=row.outer)
            entries.append(row.outer)
        entries.append(row)
    _nest(sheet, roles, lower)
    return entries


def _nest(sheet: Sheet, roles: Roles, entries: list[Entry]) -> None:
    """Without parents, the codes show the tree. So do the numbers of the levels, where each row follows its parent."""
    coded = {entry.code: entry for entry in entries}
    levels = level_numbers(entries)
    is_outline = levels[:1] == [min(levels, default=0)] and (levels != sorted(levels) or levels.count(levels[0]) == 1)
    parents = {}
    try:
        if roles.said.get("parent") != []:
            parents = parents_by_code(list(coded), are_nested="parent" in roles.said)
    except DoubtfulCodesError as error:
        if not is_outline:
            nested = f"{sheet.option(parent=roles.codes[0])} to put each code below the longest that it begins with"
            remedy = f"give it a column parent, or add {nested}, or {sheet.option(parent=None)} for one level"
            raise sheet.doubt(str(error), remedy) from None
    if is_outline and (2 * len(parents) < len(coded) or "" in coded):
        above: list[tuple[int, Entry]] = []
        for level, entry in zip(levels, entries, strict=True):
            above = [*(outer for outer in above if outer[0] < level), (level, entry)]
            entry.outer, entry.level = above[-2][1] if len(above) > 1 else entry.outer, ""  # nothing is left to check
    elif parents and "" in coded:
        raise InputError(f"{sheet.file}, row {coded[''].row:,}: {quoted(coded[''].name)} has no code: give it one")
    else:
        for entry in entries:
            entry.outer = coded[parents[entry.code]] if entry.code in parents else entry.outer
