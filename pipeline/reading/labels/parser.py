"""The one label parser, for files and for Python: the distinct cells of an input in, their paths out.

The cells are read together, as each is evidence of how the others are meant. Where a taxonomy is declared, it is the
evidence instead.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, count

from pipeline.reading.labels.cells import Cell, LabelError, LabelRules, ParsedLabels, switches, trimmed
from pipeline.reading.labels.declared import DeclaredReader
from pipeline.reading.labels.separators import FASTTEXT_MARK, URI
from pipeline.reading.labels.undeclared import look_like_tags, parse_undeclared
from pipeline.tree.taxonomy import SEPARATOR, prefixes

_ONE_EACH = "pass --multi-label, or give each row one; if it is a single category, declare it with --taxonomy"


def parse_labels(given: Sequence[Cell], rules: LabelRules) -> ParsedLabels:
    """Read the distinct labels of one input.

    Raises InputError where the path separator is in doubt. Any other fault belongs to a cell, and is returned.
    """
    if rules.separator_is_recalled and any(SEPARATOR in str(cell.items) for cell in given):
        rules = replace(rules, path_separator=None)
    reader = None if rules.taxonomy is None else DeclaredReader(rules.taxonomy, rules)
    cells = _marked_as_sets(_bare_lists(list(given), reader))
    if columns := _one_hot_columns(cells, rules, reader):
        cells = [_switched_on(cell, rules) for cell in cells] + [Cell("set", (name,)) for name in columns]
    cells = _columns_as_sets(cells, rules)
    parsed = parse_undeclared(cells, rules) if reader is None else reader.parse(cells)
    parsed.one_hot_columns = [paths[0] if paths else () for paths in parsed.sets[len(given) :]]
    parsed.sets = parsed.sets[: len(given)]
    parsed.faults = {at: fault for at, fault in parsed.faults.items() if at < len(given)}
    ancestors_of = prefixes if rules.taxonomy is None else rules.taxonomy.ancestors_of
    for position, paths in enumerate(parsed.sets):
        if len(paths) > 1 and not rules.multi_label:  # a path that is listed with its own ancestors is that path
            parsed.sets[position] = tuple(path for path in paths if set(paths) <= set(ancestors_of(path)))
            if not parsed.sets[position]:
                parsed.faults[position] = LabelError("holds several labels", _ONE_EACH)
    return parsed


def _bare_lists(cells: list[Cell], reader: DeclaredReader | None) -> list[Cell]:
    """Read texts such as "{a,b}", "[a, b]" or "0 1 0" as lists, if every text is of that form and some are long."""
    lists = {}
    for text in (cell.items[0] for cell in cells if cell.kind == "text"):
        if re.fullmatch(r"[01](?:[,; ] ?[01]){2,}", text):
            lists[text] = re.findall("[01]", text)
        elif text[:1] + text[-1:] in ("[]", "{}"):
            lists[text] = [inner or bare for inner, bare in re.findall(r'\s*(?:"([^"]*)"|([^,]+))', text[1:-1])]
        if not lists.get(text) or (reader and reader.knows(text)):
            return cells
    if all(len(names) < 2 for names in lists.values()):
        return cells
    return [Cell("list", tuple(map(trimmed, lists[cell.items[0]]))) if cell.kind == "text" else cell for cell in cells]


def _marked_as_sets(cells: list[Cell]) -> list[Cell]:
    """Split the texts whose labels announce themselves. fastText's mark is part of the name if no cell has two."""

    def split(cell: Cell) -> Cell:
        text = cell.items[0] if cell.kind == "text" else ""
        if FASTTEXT_MARK in text:
            labels = [name for piece in text.split(FASTTEXT_MARK) if (name := piece.strip(" \t,;|"))]
        else:
            labels = re.split(r"(?<![\s,;|])[\s,;|]++(?=<?\w+://)|(?<=>)(?=<)", text) if "://" in text else []
            labels = labels if all(map(URI.fullmatch, labels)) else []
        return Cell("set" if len(labels) > 1 else "text", tuple(labels)) if labels else cell

    marked = list(map(split, cells))
    return marked if any(new.kind != old.kind for new, old in zip(marked, cells, strict=True)) else cells


def _one_hot_columns(cells: list[Cell], rules: LabelRules, reader: DeclaredReader | None) -> Sequence[str]:
    """Name the columns, if the lists are rows of switches. Those without a header are named by their positions."""
    rows = [cell for cell in cells if cell.kind == "list" or cell.header]
    if not rows or rows[0].kind == "set":  # the ones of a matrix were picked out beforehand
        return rows[0].header if rows else ()
    width = len(rows[0].items)
    if width < 2 or any(len(row.items) not in (width, len(row.header)) or not switches(row.items) for row in rows):
        return ()
    n_on = [sum(switches(row.items)) for row in rows]
    # The paths of a binary tree are half ones, and most of them occur.
    may_be_paths = set(n_on) != {1} and 2 * sum(n_on) >= width * len(rows) and 2**width <= 2 * len(rows)
    if (may_be_paths and not rules.multi_label) or (reader and any(reader.knows(row.items) for row in rows)):
        return ()
    return rows[0].header or list(map(str, range(width)))


def _switched_on(cell: Cell, rules: LabelRules) -> Cell:
    """Name a row's ones by its own header, as another file may have the columns in another order."""
    if cell.kind != "list":
        return cell._replace(header=())
    if not rules.multi_label:
        return Cell("set", (), fault=LabelError("is one-hot, which is a way to give several labels", _ONE_EACH))
    return Cell("set", tuple(compress(cell.header or map(str, count()), switches(cell.items))))


def _columns_as_sets(cells: list[Cell], rules: LabelRules) -> list[Cell]:
    """The columns of a table hold a level each. With several labels, they may hold a label each instead."""
    rows = [list(filter(None, cell.items)) for cell in cells if cell.header and rules.multi_label]
    hold_labels = look_like_tags(rows) or any(SEPARATOR in names[0] for names in rows if names)
    return [Cell("set", cell.items if hold_labels else (cell.items,)) if cell.header else cell for cell in cells]
