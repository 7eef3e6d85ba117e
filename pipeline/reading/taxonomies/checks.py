"""Signs that a table's columns do not hold what they were taken to hold. Each is refused, with the option to add."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pipeline.reading.labels.cells import quoted
from pipeline.reading.taxonomies.codes import do_nest
from pipeline.reading.taxonomies.graph import Entry, Graph, paths_of
from pipeline.reading.taxonomies.roles import Roles, n_known
from pipeline.reading.taxonomies.sheet import NO_PARENT, Sheet, are_mere_codes, is_code_column
from pipeline.tree.taxonomy import SEPARATOR


def check_columns(sheet: Sheet, roles: Roles) -> None:
    """Refuse a table whose codes, parents or paths seem to stand in a column that is not read as such."""
    if roles.levels and not sheet.inside:
        return
    names, own = sheet.column(roles.name), sheet.column(roles.code)
    if "name" not in roles.said and 2 * sum(SEPARATOR in name for name in names) >= len(names):
        raise sheet.doubt("its names look like paths", f"add {sheet.option(path=roles.name)}")
    for at in roles.unused(sheet):
        cells = sheet.column(at)
        rows = zip(cells, own, names, strict=True)
        others = {cell for cell, *mine in rows if cell not in mine and cell.lower() not in NO_PARENT}
        are_links = others and others <= {*own, *names} and not all(map(str.isdigit, cells))  # and no mere counts
        holds_parents = are_links and roles.parent is None and not sheet.inside and "parent" not in roles.said
        is_linked = roles.parent is None or not set(cells).isdisjoint(sheet.column(roles.parent))
        holds_codes = not roles.codes and is_linked and is_code_column(cells)
        above = "level" if holds_parents and do_nest([code for code in own if code not in others]) else "parent"
        for role, is_likely in ((above, holds_parents), ("code", holds_codes)):
            if is_likely and role not in roles.said:
                remedy = f"add {sheet.option(**{role: at})} if it does, or {sheet.option(**{role: None})} if not"
                raise sheet.doubt(
                    f"the column {quoted(sheet.titles[at])} may hold the {'codes' if role == 'code' else 'parents'}",
                    remedy,
                )


def check_tree(sheet: Sheet, roles: Roles, rows: Sequence[Entry], graph: Graph) -> None:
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
    if roles.depth is not None:
        _check_depths(sheet, rows, graph)
    if roles.levels and not roles.said:
        _check_for_a_lower_level(sheet, roles, rows)
    is_flat = not any(category.parents for category in graph.values())
    is_settled = roles.said if is_flat else {"level", "parent"} & roles.said.keys()
    if not (is_settled or roles.parent is not None or sheet.inside):
        _check_for_an_upper_level(sheet, roles, rows, graph, is_flat=is_flat)


def level_numbers(entries: Sequence[Entry]) -> list[int]:
    """The number of each entry's level; none unless they all have one."""
    levels = [entry.level.removesuffix(".0") for entry in entries]
    return list(map(int, levels)) if all(level.isdecimal() and len(level) < 9 for level in levels) else []


def _check_depths(sheet: Sheet, rows: Sequence[Entry], graph: Graph) -> None:
    """Refuse a row whose level is that of another depth. Levels may count in any steps, as 2, 4 and 6 digits do."""
    paths = paths_of(graph, sheet.file)
    rows = [row for row in rows if row.level and row.key in graph and len(graph[row.key].parents) < 2]
    depths = [len(paths[row.key]) for row in rows]
    has_root = depths.count(1) == 1  # a total above all the rest, whose level may be anything
    placed = [each for each in zip(level_numbers(rows), depths, rows, strict=False) if each[1] > has_root]
    counts = Counter((level, depth) for level, depth, _ in placed)
    usual = {level: depth for (level, depth), _ in reversed(counts.most_common())}
    too_high = {lower for upper, lower in pairwise(sorted(usual)) if usual[lower] <= usual[upper]}
    for level, depth, row in placed:
        if depth != usual[level] or level in too_high:
            cause = f"row {row.row:,} has the level {level}, which does not agree with its place in the tree"
            remedy = f"correct it, give each row its parent, or ignore the levels by {sheet.option(level=None)}"
            raise sheet.doubt(cause, remedy)


def _check_for_a_lower_level(sheet: Sheet, roles: Roles, rows: Sequence[Entry]) -> None:
    """Where most paths have several names or codes, they may stop above the categories."""
    last = roles.description if roles.name is None else roles.name
    own = sheet.column(roles.code if roles.name is None else roles.name)
    counts = Counter(key for key, cell in set(zip((row.key for row in rows), own, strict=True)) if cell)
    if last is not None and 2 * sum(count for count in counts.values() if count > 1) > counts.total():
        levels = [*roles.levels, last]
        option = sheet.option(level=levels) if len(levels) > 2 else sheet.option(parent=levels[0], name=last)
        remedy = f"add {option} if so, or {sheet.option(name=None)} if not"
        raise sheet.doubt(f"{quoted(sheet.titles[last])} may be one more level", remedy)


def _check_for_an_upper_level(
    sheet: Sheet, roles: Roles, rows: Sequence[Entry], graph: Graph, *, is_flat: bool
) -> None:
    """A column without a role may be a level above the others, if it has one value for each top category."""
    unused = roles.unused(sheet) if is_flat or len(roles.levels) != 1 else []
    paths = paths_of(graph, sheet.file) if unused else {}
    tops = [paths.get(row.key, ())[:1] for row in rows]
    known = {((category.name,), own) for category in graph.values() for own in (category.name, category.code)}
    for at in sorted(unused, key=lambda at: are_mere_codes(sheet.column(at))):
        cells, title = sheet.column(at), quoted(sheet.titles[at])
        if is_flat and any(cell.startswith("[{") for cell in cells):
            raise sheet.doubt("the tree would have one level", f"rename {title} to children, if it holds them")
        pairs = {(top, cell) for top, cell in zip(tops, cells, strict=True) if top and any(map(str.isalnum, cell))}
        values = {cell for _, cell in pairs}
        is_first = bool(cells[0]) and at < min(roles.levels or roles.codes or [0])
        if len(dict(pairs)) < len(pairs) or not 1 < len(values) < len(cells) or pairs <= known:
            continue
        if is_flat and (is_first or 2 * cells.count("") < len(cells)):
            cause = "no column is known to hold the parents, so the tree would have one level"
            remedy = f"add {sheet.option(parent=None)} if that is right, or {sheet.option(parent=at)} if it holds them"
            raise sheet.doubt(cause, remedy)
        groups_tops = len(values) < len(pairs)
        is_above_levels = is_first and (groups_tops or not are_mere_codes(cells))
        if is_above_levels if roles.levels else (is_first or groups_tops or n_known([sheet.titles[at]])):
            no = sheet.option(parent=None) if roles.levels or roles.depth is not None else sheet.option(level=None)
            remedy = f"add {sheet.option(level=[at, *roles.levels])} if so, or {no} if not"
            raise sheet.doubt(f"{title} may be a level above the others", remedy)
