"""The one label parser, for files and for Python: the distinct cells of an input in, their paths out.

The cells are read together, as each is evidence of how the others are meant. Where a taxonomy is declared, it is the
evidence instead.
"""

from collections.abc import Sequence
from dataclasses import replace

from pipeline.reading.labels.cells import NO_LABEL, Cell, LabelError, LabelRules, ParsedLabels, switches, unquoted_list
from pipeline.reading.labels.declared import DeclaredReader
from pipeline.reading.labels.several import SeveralLabelsError, look_like_tags, look_one_hot, marked_labels
from pipeline.reading.labels.undeclared import parse_undeclared
from pipeline.tree.taxonomy import SEPARATOR, Taxonomy, prefixes


def parse_labels(cells: Sequence[Cell | LabelError], rules: LabelRules) -> ParsedLabels:
    """Read the distinct labels of one input.

    Raises InputError where the path separator is in doubt. Any other fault belongs to a cell, and is returned.
    """
    if rules.separator_is_recalled and any(isinstance(cell, Cell) and SEPARATOR in str(cell.items) for cell in cells):
        rules = replace(rules, path_separator=None)
    reader = None if rules.taxonomy is None else DeclaredReader(rules.taxonomy, rules)
    cells = _unquoted_lists(cells, reader)
    columns = _one_hot_columns(cells, rules, reader)
    if columns:
        cells = [_switched_on(cell, rules) for cell in cells]
    elif rules.multi_label:
        cells = _columns_as_sets(cells, rules.label_separator)
    usable = _marked_as_sets([NO_LABEL if isinstance(cell, LabelError) else cell for cell in cells])
    usable += [Cell("set", (name,)) for name in columns]
    parsed = parse_undeclared(usable, rules) if reader is None else reader.parse(usable)

    n_cells = len(cells)
    faults = {position: fault for position, fault in parsed.faults.items() if position < n_cells}
    faults |= {position: cell for position, cell in enumerate(cells) if isinstance(cell, LabelError)}
    categories = [paths[0] if paths else () for paths in parsed.sets[n_cells:]]
    parsed = replace(parsed, sets=parsed.sets[:n_cells], faults=faults, one_hot_columns=categories)
    if not rules.multi_label:
        _keep_one_label(parsed, rules.taxonomy)
    return parsed


def _unquoted_lists(cells: Sequence[Cell | LabelError], reader: DeclaredReader | None) -> Sequence[Cell | LabelError]:
    """Read texts such as "{a,b}", "[a, b]" or "0 1 0" as lists, if every text is of that form and some are long."""
    texts = [cell.items[0] for cell in cells if isinstance(cell, Cell) and cell.kind == "text"]
    lists = {text: unquoted_list(text) for text in texts} if texts and unquoted_list(texts[0]) else {}
    if not all(lists.values()) or all(len(names) < 2 for names in lists.values()):
        return cells
    if reader is not None and any(map(reader.knows, texts)):
        return cells
    return [
        Cell("list", lists[cell.items[0]]) if isinstance(cell, Cell) and cell.kind == "text" else cell for cell in cells
    ]


def _may_be_switches(cell: Cell | LabelError) -> bool:
    return isinstance(cell, Cell) and (cell.kind == "list" or bool(cell.header))


def _column_names(cell: Cell) -> Sequence[str]:
    return cell.header or [str(position) for position in range(len(cell.items))]


def _one_hot_columns(
    cells: Sequence[Cell | LabelError], rules: LabelRules, reader: DeclaredReader | None
) -> Sequence[str]:
    """Name the columns, if the cells are rows of switches. Those of a list are named by their positions."""
    rows = [cell for cell in cells if isinstance(cell, Cell) and _may_be_switches(cell)]
    if rows and rows[0].kind == "set":  # the ones were picked out beforehand
        return rows[0].header
    if not look_one_hot([cell.items for cell in rows], multi_label=rules.multi_label):
        return []
    if reader is not None and any(reader.knows(cell.items) for cell in rows):
        return []
    return _column_names(rows[0])


def _switched_on(cell: Cell | LabelError, rules: LabelRules) -> Cell | LabelError:
    if isinstance(cell, LabelError) or cell.kind == "set" or not _may_be_switches(cell):
        return cell
    if not rules.multi_label:
        return SeveralLabelsError("is one-hot, which is a way to give several labels")
    chosen = zip(_column_names(cell), switches(cell.items) or (), strict=True)
    return Cell("set", tuple(name for name, is_on in chosen if is_on))


def _columns_as_sets(cells: Sequence[Cell | LabelError], separator: str | None) -> list[Cell | LabelError]:
    """With several labels, the columns of a table may hold a label each, or a level each of several paths."""
    rows = [list(filter(None, cell.items)) for cell in cells if isinstance(cell, Cell) and cell.header]
    hold_labels = look_like_tags(rows) or any(SEPARATOR in names[0] for names in rows if names)

    def as_set(cell: Cell) -> Cell | LabelError:
        if hold_labels:
            return Cell("set", tuple(filter(None, cell.items)))
        levels = [[name.strip() for name in names.split(separator)] if separator else [names] for names in cell.items]
        n_paths = max(map(len, levels))
        if any(1 < len(names) < n_paths for names in levels):
            return LabelError("has unequal numbers of names in its levels", "give whole paths in one column")
        return Cell("set", tuple(zip(*(names * (n_paths // len(names)) for names in levels), strict=True)))

    return [as_set(cell) if isinstance(cell, Cell) and cell.header else cell for cell in cells]


def _marked_as_sets(cells: Sequence[Cell]) -> list[Cell]:
    """Split the texts whose labels announce themselves. fastText's mark is part of the name if no cell has two."""
    labels = [marked_labels(cell.items[0]) if cell.kind == "text" else [] for cell in cells]
    if all(len(found) < 2 for found in labels):
        return list(cells)
    return [
        Cell("set" if len(found) > 1 else "text", tuple(found)) if found else cell
        for cell, found in zip(cells, labels, strict=True)
    ]


def _keep_one_label(parsed: ParsedLabels, tree: Taxonomy | None) -> None:
    """A path that is listed with its own ancestors is that path. Any other set is a fault."""
    ancestors_of = prefixes if tree is None else tree.ancestors_of
    for position, paths in enumerate(parsed.sets):
        if len(paths) > 1:
            lowest = [path for path in paths if set(paths) <= set(ancestors_of(path))]
            parsed.sets[position] = tuple(lowest)
            if not lowest:
                parsed.faults[position] = SeveralLabelsError()
