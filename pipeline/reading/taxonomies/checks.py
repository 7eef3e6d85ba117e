"""Signs that a table's columns do not hold what they were taken to hold. Each is refused, with the option to add."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pipeline.reading.labels.cells import quoted
from pipeline.reading.taxonomies.codes import do_nest
from pipeline.reading.taxonomies.graph import Entry, Graph
from pipeline.reading.taxonomies.roles import n_known
from pipeline.reading.taxonomies.sheet import NO_PARENT, Sheet, are_mere_codes, is_code_column, option
from pipeline.tree.taxonomy import SEPARATOR


def check_columns(sheet: Sheet) -> None:
    """Refuse a table whose codes, parents or paths seem to stand in a column that is not read as such."""
    if sheet.levels and not sheet.inside:
        return
    names, own = sheet.name.cells, sheet.first(sheet.codes).cells
    if "name" not in sheet.said and 2 * sum(SEPARATOR in name for name in names) >= len(names):
        raise sheet.doubt("its names look like paths", f"add {option(path=sheet.name)}")
    for column in sheet.unused():
        cells = column.cells
        rows = zip(cells, own, names, strict=True)
        others = {cell for cell, *mine in rows if cell not in mine and cell.lower() not in NO_PARENT}
        are_links = others and others <= {*own, *names} and not all(map(str.isdigit, cells))  # and no mere counts
        holds_parents = are_links and not (sheet.parent or sheet.inside or "parent" in sheet.said)
        is_linked = not sheet.parent or not set(cells).isdisjoint(sheet.parent.cells)
        holds_codes = not sheet.codes and is_linked and is_code_column(cells)
        above = "level" if holds_parents and do_nest([code for code in own if code not in others]) else "parent"
        for role, held, is_likely in ((above, "parents", holds_parents), ("code", "codes", holds_codes)):
            if is_likely and role not in sheet.said:
                remedy = f"add {option(**{role: column})} if it does, or {option(**{role: sheet.blank})} if not"
                raise sheet.doubt(f"the column {quoted(column.title)} may hold the {held}", remedy)


def check_tree(sheet: Sheet, rows: Sequence[Entry], graph: Graph) -> None:
    """Check that names are words, that siblings differ, that the levels' numbers agree, and that no level is lost."""
    names = [category.name for category in graph.values()]
    n_distinct = len({(*category.parents[:1], category.name) for category in graph.values()})
    if sheet.name not in sheet.codes and (are_mere_codes(names) or 2 * n_distinct <= len(graph)):
        for column in (*sheet.unused(), sheet.description):
            if not are_mere_codes(column.cells) and 2 * len(set(column.cells) - {""}) > len(rows):
                cause = f"names such as {quoted(names[-1])} are mere codes, or do not tell the categories apart"
                raise sheet.doubt(cause, f"add {option(name=column)}")
    if mark := next((name for name in names if not name.strip("*#+-–—.†")), None):
        raise sheet.doubt(f"the mark {quoted(mark)} would be a name", "empty such cells, or use --taxonomy-column")
    if sheet.depth:
        _check_depths(sheet, rows, graph)
    if sheet.levels and not sheet.said:
        _check_for_a_lower_level(sheet, rows)
    if not (sheet.parent or sheet.inside or {"level", "parent"} & sheet.said.keys()):
        _check_for_an_upper_level(sheet, rows, graph)


def level_numbers(entries: Sequence[Entry]) -> list[int]:
    """The number of each entry's level; none unless they all have one."""
    levels = [entry.level.removesuffix(".0") for entry in entries]
    return list(map(int, levels)) if all(level.isdecimal() and len(level) < 9 for level in levels) else []


def _check_depths(sheet: Sheet, rows: Sequence[Entry], graph: Graph) -> None:
    """Refuse a row whose level is that of another depth. Levels may count in any steps, as 2, 4 and 6 digits do."""
    rows = [row for row in rows if row.level and row.key in graph and len(graph[row.key].parents) < 2]
    depths = [len(graph[row.key].path) for row in rows]
    has_root = depths.count(1) == 1  # a total above all the rest, whose level may be anything
    placed = [each for each in zip(level_numbers(rows), depths, rows, strict=False) if each[1] > has_root]
    counts = Counter((level, depth) for level, depth, _ in placed)
    usual = {level: depth for (level, depth), _ in reversed(counts.most_common())}
    too_high = {lower for upper, lower in pairwise(sorted(usual)) if usual[lower] <= usual[upper]}
    for level, depth, row in placed:
        if depth != usual[level] or level in too_high:
            cause = f"row {row.row:,} has the level {level}, which does not agree with its place in the tree"
            remedy = f"correct it, give each row its parent, or ignore the levels by {option(level=sheet.blank)}"
            raise sheet.doubt(cause, remedy)


def _check_for_a_lower_level(sheet: Sheet, rows: Sequence[Entry]) -> None:
    """Where most paths have several names or codes, they may stop above the categories."""
    last, own = sheet.name or sheet.description, sheet.name or sheet.first(sheet.codes)
    counts = Counter(key for key, cell in set(zip((row.key for row in rows), own.cells, strict=True)) if cell)
    if last and 2 * sum(count for count in counts.values() if count > 1) > counts.total():
        yes = option(level=[*sheet.levels, last]) if len(sheet.levels) > 1 else option(parent=sheet.levels, name=last)
        remedy = f"add {yes} if so, or {option(name=sheet.blank)} if not"
        raise sheet.doubt(f"{quoted(last.title)} may be one more level", remedy)


def _check_for_an_upper_level(sheet: Sheet, rows: Sequence[Entry], graph: Graph) -> None:
    """A column without a role may be a level above the others, if it has one value for each top category."""
    is_flat = not any(category.parents for category in graph.values())
    if sheet.said if is_flat else len(sheet.levels) == 1:  # the user has looked at the columns, or the paths are whole
        return
    tops = [graph[row.key].path[0] if row.key in graph else "" for row in rows]
    known = {(category.name, own) for category in graph.values() for own in (category.name, category.code)}
    for column in sorted(sheet.unused(), key=lambda column: are_mere_codes(column.cells)):
        cells, title = column.cells, quoted(column.title)
        if is_flat and any(cell.startswith("[{") for cell in cells):
            raise sheet.doubt("the tree would have one level", f"rename {title} to children, if it holds them")
        pairs = {(top, cell) for top, cell in zip(tops, cells, strict=True) if top and any(map(str.isalnum, cell))}
        values = {cell for _, cell in pairs}
        is_first = cells[0] and column.number < min((each.number for each in sheet.levels or sheet.codes), default=0)
        if len(dict(pairs)) < len(pairs) or not 1 < len(values) < len(cells) or pairs <= known:
            continue
        if is_flat and (is_first or 2 * cells.count("") < len(cells)):
            cause = "no column is known to hold the parents, so the tree would have one level"
            remedy = f"add {option(parent=sheet.blank)} if that is right, or {option(parent=column)} if it holds them"
            raise sheet.doubt(cause, remedy)
        groups_tops = len(values) < len(pairs)
        is_above_levels = is_first and (groups_tops or not are_mere_codes(cells))
        if is_above_levels if sheet.levels else (is_first or groups_tops or n_known([column.title])):
            no = option(parent=sheet.blank) if sheet.levels or sheet.depth else option(level=sheet.blank)
            remedy = f"add {option(level=[column, *sheet.levels])} if so, or {no} if not"
            raise sheet.doubt(f"{title} may be a level above the others", remedy)
