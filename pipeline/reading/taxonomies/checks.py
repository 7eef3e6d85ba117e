"""Signs that a table's columns do not hold what they were taken to hold. Each is refused, with the option to add."""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import pairwise

from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels.cells import quoted
from pipeline.reading.taxonomies.graph import Graph
from pipeline.reading.taxonomies.links import Entry
from pipeline.reading.taxonomies.roles import Roles
from pipeline.reading.taxonomies.sheet import NO_PARENT, Sheet, are_mere_codes, is_code_column
from pipeline.tree.taxonomy import SEPARATOR


def check_columns(sheet: Sheet, roles: Roles) -> None:
    """Refuse a table whose codes, parents or paths seem to stand in a column that is not read as such."""
    if roles.levels and not sheet.inside:
        return
    names, own = sheet.column(roles.name), sheet.column(next(iter(roles.codes), None))
    if "name" not in roles.said and 2 * sum(SEPARATOR in name for name in names) >= len(names):
        raise sheet.doubt("its names look like paths", f"add {sheet.option(path=roles.name)}")
    for at in roles.unused(sheet):
        cells = sheet.column(at)
        rows = zip(cells, own, names, strict=True)
        others = {cell for cell, *mine in rows if cell not in mine and cell.lower() not in NO_PARENT}
        are_links = others and others <= {*own, *names} and not all(map(str.isdigit, cells))  # and no mere counts
        holds_parents = are_links and roles.parent is None and not sheet.inside
        is_linked = roles.parent is None or not set(cells).isdisjoint(sheet.column(roles.parent))
        holds_codes = not roles.codes and is_linked and is_code_column(cells)
        for role, is_likely in (("parent", holds_parents), ("code", holds_codes)):
            if is_likely and role not in roles.said:
                remedy = f"add {sheet.option(**{role: at})} if it does, or {sheet.option(**{role: None})} if not"
                raise sheet.doubt(f"the column {quoted(sheet.titles[at])} may hold the {role}s", remedy)


def check_tree(sheet: Sheet, roles: Roles, entries: Sequence[Entry], graph: Graph) -> None:
    """Check that names are words, that siblings differ, that the levels' numbers agree, and that no level is lost."""
    names = [category.name for category in graph.values()]
    n_distinct = len({(*category.parents[:1], category.name) for category in graph.values()})
    if roles.name not in roles.codes and (are_mere_codes(names) or 2 * n_distinct <= len(graph)):
        for at in (*roles.unused(sheet), roles.description):
            if not are_mere_codes(cells := sheet.column(at)) and 2 * len(set(cells) - {""}) > len(cells):
                cause = f"names such as {quoted(names[-1])} are mere codes, or do not tell the categories apart"
                raise sheet.doubt(cause, f"add {sheet.option(name=at)}")
    if mark := next((name for name in names if not name.strip("*#+-–—.†")), None):
        raise sheet.doubt(f"the mark {quoted(mark)} would be a name", "empty such cells, or use --taxonomy-column")
    if entry := _misplaced(entries, graph):
        cause = f"row {entry.row:,} has the level {entry.level}, which does not agree with its place in the tree"
        remedy = f"correct it, give each row its parent, or ignore the levels by {sheet.option(level=None)}"
        raise sheet.doubt(cause, remedy)
    if not roles.said:
        _check_for_lost_levels(sheet, roles, entries, graph)


def _check_for_lost_levels(sheet: Sheet, roles: Roles, entries: Sequence[Entry], graph: Graph) -> None:
    named = {(entry.path, entry.name or entry.code) for entry in entries if entry.path and (entry.name or entry.code)}
    n_sharing = sum(count for count in Counter(path for path, _ in named).values() if count > 1)
    if 2 * n_sharing > len(named) and (last := roles.description if roles.name is None else roles.name) is not None:
        levels = [*roles.levels, last]
        option = sheet.option(level=levels) if len(levels) > 2 else sheet.option(parent=levels[0], name=last)
        remedy = f"add {option} if so, or {sheet.option(name=None)} if not"
        raise sheet.doubt(f"{quoted(sheet.titles[last])} may be one more level", remedy)
    for at in roles.unused(sheet) if len(roles.levels) > 1 else ():
        cells, tops = sheet.column(at), sheet.column(roles.levels[0])
        is_above = all(cells) and len(set(cells)) > 1 and len(set(zip(cells, tops, strict=True))) == len(set(tops))
        if at < roles.levels[0] and is_above and len(set(cells)) < len(cells) and not are_mere_codes(cells):
            remedy = f"add {sheet.option(level=[at, *roles.levels])} if so, or {sheet.option(parent=None)} if not"
            raise sheet.doubt(f"{quoted(sheet.titles[at])} may be one more level", remedy)
    if roles.parent is not None or any(category.parents for category in graph.values()):
        return
    cause = "no column is known to hold the parents, so the tree would have one level"
    remedy = f"add {sheet.option(parent=None)} if that is right"
    for at in roles.unused(sheet):
        cells = sheet.column(at)
        if any(cell.startswith("[{") for cell in cells):
            raise sheet.doubt(cause, f"{remedy}, or rename {quoted(sheet.titles[at])} to children")
        if 1 < len(set(cells)) < len(cells) and 2 * cells.count("") < len(cells):
            raise sheet.doubt(cause, f"{remedy}, or {sheet.option(parent=at)} if that column holds them")


def level_numbers(entries: Sequence[Entry]) -> list[int]:
    """The number of each entry's level; none unless they all have one."""
    levels = [entry.level.removesuffix(".0") for entry in entries]
    return list(map(int, levels)) if all(level.isdecimal() and len(level) < 9 for level in levels) else []


def _misplaced(entries: Sequence[Entry], graph: Graph) -> Entry | None:
    """Find a row whose level is that of another depth. Levels may count in any steps, as 2, 4 and 6 digits do."""

    def depth_of(key: Hashable) -> int:
        depth = 1
        while graph[key].parents and depth <= MAX_DEPTH:
            key, depth = graph[key].parents[0], depth + 1
        return depth

    rows = [entry for entry in entries if entry.level and (entry.path or len(graph[entry.key].parents) < 2)]
    depths = [len(entry.path) or depth_of(entry.key) for entry in rows]
    has_root = depths.count(1) == 1  # a total above all the rest, whose level may be anything
    placed = [each for each in zip(level_numbers(rows), depths, rows, strict=False) if each[1] > has_root]
    counts = Counter((level, depth) for level, depth, _ in placed)
    usual = {level: depth for (level, depth), _ in reversed(counts.most_common())}
    too_high = {lower for upper, lower in pairwise(sorted(usual)) if usual[lower] <= usual[upper]}
    return next((entry for level, depth, entry in placed if depth != usual[level] or level in too_high), None)
