"""The categories of a table. Paths, levels, outlines and nested codes all come down to one entry lying in another."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import LabelError, LabelRules, cell_of, quoted
from pipeline.reading.labels.separators import split
from pipeline.reading.labels.undeclared import parse_undeclared
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.checks import check_columns, check_tree, level_numbers
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, do_nest, parents_by_code
from pipeline.reading.taxonomies.graph import Entry, as_taxonomy, graph_of, listed
from pipeline.reading.taxonomies.roles import assign_roles
from pipeline.reading.taxonomies.rows import read_sheet
from pipeline.reading.taxonomies.sheet import NO_PARENT, Sheet, are_mere_codes, option
from pipeline.tree.taxonomy import SEPARATOR, Label, LabelPath, Taxonomy, as_path, joined, prefixes

log = logging.getLogger(__name__)


def read_table(file: Path, options: ReadOptions) -> Taxonomy:
    """Read a taxonomy file that is not RDF, and check its tree against the columns."""
    sheet = read_sheet(file, options)
    if not (sheet.numbers and sheet.columns):
        return as_taxonomy({}, file)
    assign_roles(sheet, options.taxonomy_columns)
    check_columns(sheet)
    rows = _entries(sheet)
    paths = _paths(sheet, rows, options.path_separator)
    names = (name for path in paths for name in path)
    if sheet.name and (len(sheet.said.get("level", ())) == 1 or are_mere_codes(names)):
        entries = rows if sheet.parent else _below_levels(sheet, rows, paths)
    elif any(len(path) > 1 for path in paths):
        entries = _along_paths(sheet, rows, paths)
    else:
        for row, path in zip(rows, paths, strict=True):
            row.name = row.name or joined(path)
        has_notes = not sheet.inside and are_mere_codes(row.code for row in rows if row.name)  # or a total
        entries = [row for row in rows if row.name or (row.code and (not has_notes or are_mere_codes([row.code])))]
        if not (sheet.parent or sheet.inside):
            _nest(sheet, entries)
    graph = graph_of([entry for entry in entries if entry.name or entry.code], file)
    tree = as_taxonomy(graph, file)
    check_tree(sheet, rows, graph)
    return tree


def _entries(sheet: Sheet) -> list[Entry]:
    """What each row says of its category, apart from a path."""
    columns = (sheet.name, sheet.parent, sheet.depth, sheet.description, sheet.was, *sheet.codes)
    rows = zip(sheet.numbers, *(column.cells for column in columns), strict=True)
    are_floats = all(re.fullmatch(r"(\d+\.0)?", code) for column in sheet.codes for code in column.cells)
    entries: dict[int, Entry] = {}
    for row, name, parent, level, description, was, *codes in rows:
        ids = [code.removeprefix("<").removesuffix(".0" if are_floats else ">") for code in codes]
        entry = Entry(name, ids[0] if ids else "", description=description, row=row, ids=ids, level=level)
        entry.was = [joined(split(old, None)) for old in listed(was)]
        entry.outer = entries.get(sheet.inside.get(row, 0))
        entry.parent = "" if entry.outer else parent
        entries[row] = entry
    return list(entries.values())


def _paths(sheet: Sheet, rows: list[Entry], path_separator: str | None) -> list[LabelPath]:
    """Each row's path, which is empty if the table has none."""
    labels = sheet.first(sheet.levels).cells
    if len(sheet.levels) > 1:
        return _parsed(sheet, _levels(sheet), None)
    if not sheet.levels or _are_titles(sheet, labels):
        paths: list[LabelPath] = [(label,) if label else () for label in labels]
    elif sheet.name and all(re.fullmatch(r"[\d/.,|>\s-]*", label) for label in labels):
        paths = [tuple(re.findall(r"\d+", label)) for label in labels]  # a database's path of ids, such as /1/2/5/
    else:  # --path-separator describes the data, whose tree may still be declared in the usual form
        paths = _parsed(sheet, labels, None if SEPARATOR in "".join(labels) else path_separator)
    if all(len(path) < 2 for path in paths) and any(SEPARATOR in row.parent for row in rows):
        above = _parsed(sheet, [joined(listed(row.parent)[:1]) for row in rows], None)
        names = [row.name or joined(path) or row.code for row, path in zip(rows, paths, strict=True)]
        return [(*outer, name) for outer, name in zip(above, names, strict=True)]
    return paths


def _levels(sheet: Sheet) -> list[LabelPath]:
    """Each row's names. Blank cells at the start of a row repeat those above, as in an outline."""
    above: LabelPath = ()
    labels = []
    for names in zip(*(column.cells for column in sheet.levels), strict=True):
        n_blank = next((level for level, name in enumerate(names) if name), None)
        if n_blank is not None:
            above = names = (above or names)[:n_blank] + names[n_blank:]
        labels.append(names)
    return labels


def _are_titles(sheet: Sheet, labels: list[str]) -> bool:
    """The titles of nested codes, and those of a single level, may hold any mark."""
    if sheet.name:
        return "level" in sheet.said
    above = [label.rpartition(SEPARATOR)[0] for label in labels if SEPARATOR in label]
    are_paths = 2 * len(above) >= len(labels) or not set(labels).isdisjoint(above)
    return not are_paths and do_nest(sheet.first(sheet.codes).cells, are_nested="parent" in sheet.said)


def _parsed(sheet: Sheet, labels: Sequence[Label], separator: str | None) -> list[LabelPath]:
    """Read labels as a corpus's are, but as one path each. All the rows at fault are reported together."""
    cells = [cell_of(label, is_path=True)._replace(kind="set") for label in labels]
    parsed = parse_undeclared(cells, LabelRules(sheet.file, separator))
    several = LabelError("holds several paths", "give each its own row")
    parsed.faults |= {at: several for at, paths in enumerate(parsed.sets) if len(paths) > 1}
    parsed.check(lambda at: (sheet.file, f"row {sheet.numbers[at]:,}", joined(as_path(labels[at])).rstrip("> ")))
    return [paths[0] if paths else () for paths in parsed.sets]


def _along_paths(sheet: Sheet, rows: list[Entry], paths: list[LabelPath]) -> list[Entry]:
    """Add an entry for each step of the paths, which outrank a single parent."""
    codes = _codes_of_paths(sheet, rows, paths)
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


def _codes_of_paths(sheet: Sheet, rows: list[Entry], paths: list[LabelPath]) -> dict[LabelPath, list[str]]:
    """If any code has two names, then codes that repeat do not identify a category, and are left out."""
    pairs = [(path, row.code) for row, path in zip(rows, paths, strict=True)]
    for depth, level in enumerate(sheet.levels, 1):
        column = sheet.level_codes.get(level, sheet.blank).cells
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


def _below_levels(sheet: Sheet, rows: list[Entry], paths: list[LabelPath]) -> list[Entry]:
    """Levels beside a column of names end at the row's own code, or else stand above it, as chapters do."""
    n_rows = Counter(name for path in paths for name in path)
    are_codes = are_mere_codes(n_rows)
    entries, lower = [], []
    above: LabelPath = ()
    for row, path in zip(rows, paths, strict=True):
        above = path or above
        if path and (path[-1] in (row.name, *row.ids) or (are_codes and len(sheet.levels) > 1 and not row.code)):
            row.code, path = path[-1] if are_codes else row.code, path[:-1]
        elif row.name:
            path = above
            lower.append(row)
        else:
            continue
        for step in path:  # a code that stands in one row alone shares that row's name
            name, code = (row.name if n_rows[step] == 1 < len(sheet.levels) else "", step) if are_codes else (step, "")
            row.outer = Entry(name, code, row=row.row, outer=row.outer)
            entries.append(row.outer)
        entries.append(row)
    _nest(sheet, lower)
    return entries


def _nest(sheet: Sheet, entries: list[Entry]) -> None:
    """Without parents, the codes show the tree. So do the numbers of the levels, where each row follows its parent."""
    coded = {entry.code: entry for entry in entries}
    levels = level_numbers(entries)
    is_outline = levels[:1] == [min(levels, default=0)] and (levels != sorted(levels) or levels.count(levels[0]) == 1)
    parents = {}
    try:
        if sheet.said.get("parent") != []:
            parents = parents_by_code(list(coded), are_nested="parent" in sheet.said)
    except DoubtfulCodesError as error:
        if not is_outline:
            nested = f"{option(parent=sheet.codes[0])} to put each code below the longest that it begins with"
            remedy = f"give it a column parent, or add {nested}, or {option(parent=sheet.blank)} for one level"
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
