"""Reading labels without a taxonomy, by what they show of one another."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pipeline.reading.labels.cells import Cell, LabelRules, ParsedLabels, parse_each
from pipeline.reading.labels.separators import checked_path, detect_separator, evident_separator, split, unescaper
from pipeline.reading.labels.several import (
    RARE_MARKS,
    LabelEvidence,
    label_marks,
    look_like_tags,
    parted_at_rare_marks,
    pieces_of,
)
from pipeline.tree.taxonomy import SEPARATOR, Label, LabelPath, LabelSet, joined


def parse_undeclared(cells: Sequence[Cell], rules: LabelRules) -> ParsedLabels:
    """Detect what the rules leave open, and read each cell."""
    cells = _lists_as_sets(cells, rules)
    unescape = unescaper(_texts(cells, "text", "set"))
    cells = [
        Cell(cell.kind, tuple(unescape(item) if isinstance(item, str) else item for item in cell.items))
        for cell in cells
    ]
    separator = unescape(rules.path_separator) if rules.path_separator else _detected_separator(cells, rules)
    sets = [cell.items for cell in cells if cell.kind == "set"]
    evidence = LabelEvidence(_texts(cells, "text"), (label for items in sets for label in items), separator)
    mark = rules.label_separator
    if rules.multi_label and not mark:
        mark = evidence.label_separator(guess=all(len(items) < 2 for items in sets))

    def labels_in(cell: Cell) -> Sequence[Label]:
        if cell.kind == "set" or (rules.multi_label and not mark):
            return cell.items
        (text,) = cell.items
        if rules.label_separator:
            return pieces_of(text, rules.label_separator)
        return evidence.labels_at(text, mark) if mark else evidence.labels_in(text)

    parsed = parse_each(cells, lambda cell: [checked_path(evidence.names(label)) for label in labels_in(cell)])
    marked = re.compile(f"[{re.escape(RARE_MARKS)}]").search
    if positions := [at for at, cell in enumerate(cells) if cell.kind == "text" and marked(cell.items[0])]:
        known = {} if rules.label_separator else {joined(path): path for paths in parsed.sets for path in paths}
        for at in positions:
            parted = (each for path in parsed.sets[at] for each in parted_at_rare_marks(path, known))
            parsed.sets[at] = tuple(dict.fromkeys(parted))
    return ParsedLabels(_float_codes_merged(parsed.sets), parsed.faults, separator, mark)


def _texts(cells: Iterable[Cell], *kinds: str) -> list[str]:
    return [item for cell in cells if cell.kind in kinds for item in cell.items if isinstance(item, str)]


def _lists_as_sets(cells: Sequence[Cell], rules: LabelRules) -> list[Cell]:
    """Make each list a set of labels, a set of the one path that its names form, or the text that it only wraps."""
    lists = [cell.items for cell in cells if cell.kind == "list"]
    separator = rules.path_separator or evident_separator(_texts(cells, "list"))
    alone = [split(names[0], separator) for names in lists if len(names) == 1]
    tops = {path[0] for path in alone if len(path) > 1}
    are_tags = rules.multi_label or look_like_tags(lists + [cell.items for cell in cells if cell.kind == "text"])

    def holds_labels(cell: Cell) -> bool:
        if len(cell.items) > 1 and all(SEPARATOR in name for name in cell.items):
            return True
        if cell.kind == "path":
            return False
        if are_tags:
            return True
        if len(cell.items) < 2 or not (separator or any(SEPARATOR in name for name in cell.items)):
            return False
        paths = [split(name, separator) for name in cell.items]
        return any(len(path) > 1 and (path[0] in tops or path[:-1] in paths) for path in paths)

    def as_set(cell: Cell) -> Cell:
        return Cell("set", cell.items if holds_labels(cell) else (cell.items,))

    return _unwrapped([as_set(cell) if cell.kind in ("list", "path") else cell for cell in cells], separator)


def _unwrapped(cells: Sequence[Cell], separator: str | None) -> list[Cell]:
    """Take a joined label out of a list that holds nothing else. If any list is a longer path, only arrows join."""
    has_paths = any(isinstance(label, tuple) and len(label) > 1 for cell in cells for label in cell.items)
    marks = [SEPARATOR] if has_paths or separator is None else [SEPARATOR, separator]

    def is_wrapper(label: Label) -> bool:
        return isinstance(label, tuple) and len(label) == 1 and any(mark in label[0] for mark in marks)

    def unwrapped(cell: Cell) -> Cell:
        labels = tuple(label[0] if is_wrapper(label) else label for label in cell.items)
        return cell if labels == cell.items else Cell("text" if len(labels) == 1 else "set", labels)

    return list(map(unwrapped, cells))


def _detected_separator(cells: Sequence[Cell], rules: LabelRules) -> str | None:
    if not rules.detect:
        return None
    labels = _texts(cells, "text")
    if marks := label_marks(labels, rules):
        between = re.compile("|".join(map(re.escape, marks)))
        labels = [piece.strip() for label in labels for piece in between.split(label)]
    return detect_separator(labels + _texts(cells, "set"), rules.where)


def _float_codes_merged(sets: list[LabelSet]) -> list[LabelSet]:
    """Read 1110.0 as 1110 at a level that has both, unless a code such as 1.1 shows that decimals mean something."""
    names: dict[int, set[str]] = defaultdict(set)
    for path in (path for paths in sets for path in paths):
        for level, name in enumerate(path):
            names[level].add(name)
    whole = {}
    for level, found in names.items():
        decimals = [name.split(".") for name in found if re.fullmatch(r"-?\d+\.\d+", name)]
        if all(not digits.strip("0") for _, digits in decimals) and any(number in found for number, _ in decimals):
            whole.update({(level, f"{number}.{digits}"): number for number, digits in decimals})
    if not whole:
        return sets

    def merged(path: LabelPath) -> LabelPath:
        return tuple(whole.get((level, name), name) for level, name in enumerate(path))

    return [tuple(dict.fromkeys(map(merged, paths))) for paths in sets]
