"""Reading labels without a taxonomy, by what they show of one another."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property, partial
from itertools import chain

from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels import separators
from pipeline.reading.labels.cells import Cell, LabelError, LabelRules, ParsedLabels, parse_each
from pipeline.reading.labels.separators import MARKS, RARE_MARKS, STRONG_MARKS, checked_path, cover, pieces_of, split
from pipeline.tree.taxonomy import SEPARATOR, Label, LabelPath, LabelSet, as_path, joined, prefixes


def parse_undeclared(cells: Sequence[Cell], rules: LabelRules) -> ParsedLabels:
    """Detect what the rules leave open, and read each cell."""
    cells = _lists_as_sets(cells, rules)
    unescape = partial(separators.unescaped, is_html=separators.may_be_html(_texts(cells, "text", "set")))
    cells = [cell._replace(items=tuple(unescape(x) if isinstance(x, str) else x for x in cell.items)) for cell in cells]
    separator = unescape(rules.path_separator) if rules.path_separator else _detected_separator(cells, rules)
    evidence = _Evidence(cells, rules, separator)
    parsed = parse_each(cells, evidence.paths_in)
    return ParsedLabels(_float_codes_merged(parsed.sets), parsed.faults, separator, evidence.mark)


def look_like_tags(lists: Collection[Sequence[str]]) -> bool:
    """Whether lists of names are sets of labels, and not paths."""
    long = [names for names in lists if len(names) > 1]
    if any("" in names or len(set(names)) < len(names) for names in long):  # only a path is padded, or repeats a name
        return False
    alone = {names[0] for names in lists if len(names) == 1}
    return _change_places(lists) or 2 * sum(alone.issuperset(names) for names in long) >= max(len(long), 1)


def _change_places(lists: Collection[Sequence[str]]) -> bool:
    """Whether most names that stand later in a list stand first in another. In a tree, few do."""
    later = {name for names in lists for name in names[1:] if name != names[0] and not name.isdigit()}
    return 2 * len(later & {names[0] for names in lists if names}) > max(len(later), 2)


def _texts(cells: Iterable[Cell], *kinds: str) -> list[str]:
    return [item for cell in cells if cell.kind in kinds for item in cell.items if isinstance(item, str)]


def _lists_as_sets(cells: Sequence[Cell], rules: LabelRules) -> list[Cell]:
    """Make each list a set of labels, or a set of the one path that its names form."""
    lists = [cell.items for cell in cells if cell.kind == "list"]
    separator = rules.path_separator or separators.evident_separator(_texts(cells, "list"))
    tops = {path[0] for names in lists if len(names) == 1 and len(path := split(names[0], separator)) > 1}
    are_tags = rules.multi_label or look_like_tags([cell.items for cell in cells if cell.kind != "set"])

    def labels_in(names: LabelPath) -> Sequence[Label]:
        paths = [split(name, separator) for name in names if separator or SEPARATOR in "".join(names)]
        are_paths = any(len(path) > 1 and (path[0] in tops or path[:-1] in paths) for path in paths)
        return names if are_tags or (are_paths and len(names) > 1) else [names]

    sets = [labels_in(cell.items) if cell.kind == "list" else cell.items for cell in cells]
    # A path whose every name is joined only wraps labels. Beside a longer path, nothing but an arrow joins.
    has_paths = any(isinstance(label, tuple) and len(label) > 1 for labels in sets for label in labels)
    mark = SEPARATOR if has_paths else separator or SEPARATOR

    def unwrapped(label: Label) -> Sequence[Label]:
        is_wrapper = isinstance(label, tuple) and all(SEPARATOR in name or mark in name for name in label)
        return label if is_wrapper else [label]

    return [
        cell if cell.kind == "text" else cell._replace(kind="set", items=tuple(chain(*map(unwrapped, labels))))
        for cell, labels in zip(cells, sets, strict=True)
    ]


def _detected_separator(cells: Sequence[Cell], rules: LabelRules) -> str | None:
    labels = _texts(cells, "text")
    for mark in separators.label_marks(labels, rules):
        labels = [piece.strip() for label in labels for piece in label.split(mark)]
    return separators.detect_separator(labels + _texts(cells, "set"), rules.where) if rules.detect else None


def _float_codes_merged(sets: list[LabelSet]) -> list[LabelSet]:
    """Read 1110.0 as 1110 where both occur, unless a code such as 1.1 shows that decimals mean something."""
    names = {name for paths in sets for path in paths for name in path}
    whole = {name: name.rstrip("0").removesuffix(".") for name in names if re.fullmatch(r"-?\d+\.\d+", name)}
    if "." in "".join(whole.values()) or names.isdisjoint(whole.values()):
        return sets
    return [tuple(dict.fromkeys(tuple(whole.get(name, name) for name in path) for path in paths)) for paths in sets]


class _Evidence:
    """The texts and sets of one input, which between them show where one label ends and the next begins."""

    def __init__(self, cells: Sequence[Cell], rules: LabelRules, separator: str | None) -> None:
        self._rules = rules
        self._names = cache(lambda label: split(label, separator) if isinstance(label, str) else label)
        self._whole = {self._names(label) for cell in cells for label in cell.items}
        texts = set(_texts(cells, "text"))
        every = "".join(texts)
        self._marks = [mark for mark in MARKS if mark in every and mark not in (separator or "")]
        self._rare_marks = [mark for mark in RARE_MARKS if mark in every and not rules.label_separator]
        rows = {mark: [list(map(str.strip, pieces_of(text, mark))) for text in texts] for mark in self._marks}
        for mark in self._marks:
            self._whole.update(self._listed_with_ancestors(rows[mark]))
        self._tops = {names[0] for names in self._whole if len(names) > 1}
        self._tag_marks = [mark for mark in self._marks if _change_places(rows[mark])]
        self.mark = rules.label_separator  # between labels; the user has said that there is one, unless sets hold them
        if rules.multi_label and not self.mark:
            shown = (mark for mark in self._marks if any(self._shown_labels(text, mark) for text in texts))
            self.mark = next(shown, self._marks[0] if self._marks and all(len(c.items) < 2 for c in cells) else None)
        # Labels recur in different cells, as parts of names seldom do.
        pieces = [piece for row in rows.get(self.mark or "", ()) for piece in row]
        self._pieces_are_tags = not self._tops and len(set(pieces)) < len(pieces)

    def paths_in(self, cell: Cell) -> list[LabelPath]:
        if cell.fault:
            raise cell.fault
        if cell.kind == "set":
            return [checked_path(self._names(label)) for label in cell.items]
        paths = (checked_path(self._names(label)) for label in self._labels_in(*cell.items))
        return [each for path in paths if path for each in self._parted_at_rare_marks(path)]

    def _labels_in(self, text: str) -> list[str]:
        """Split a text where the evidence shows several labels. The mark that was chosen may not stay in doubt."""
        pieces = pieces_of(text, self.mark) if self.mark else [text]
        if self.mark and (self._rules.label_separator or self.mark in STRONG_MARKS or self._pieces_are_tags):
            return pieces
        for mark in [self.mark] if self.mark else self._marks:
            labels = self._shown_labels(text, mark)
            # Where a mark has split a cell, it counts as part of a name only if another row has that name.
            if labels and all(mark not in label or self._is_node(label) for label in labels):
                return labels
            if labels or (len(pieces) > 1 and any(len(self._names(piece)) < 2 for piece in pieces)):
                remedy = f"pass --label-separator {mark!r} to split at every such mark"
                raise LabelError("could be one label or several", f"{remedy}, or another mark to keep it whole")
        return pieces

    def _shown_labels(self, text: str, mark: str) -> list[str] | None:
        if mark not in text or len(pieces := pieces_of(text, mark)) < 2:
            return None
        if labels := cover(text, mark, self._is_like_a_label) or cover(text, mark, self._is_node):
            return labels
        all_paths = all(len(self._names(piece)) > 1 for piece in pieces)
        is_strong = mark in "|\n" or (mark in STRONG_MARKS and self._names(pieces[0]) in self._whole)
        return pieces if mark in self._tag_marks or (all_paths and is_strong) else None

    def _parted_at_rare_marks(self, path: LabelPath) -> list[LabelPath]:
        """Split a label such as "Fruit#Nuts", if its pieces are the labels of other rows, or siblings among them."""
        for mark in self._rare_marks:
            for above, text in (((), joined(path)), (path[:-1], path[-1])):
                paths = [(*above, *as_path(piece)) for piece in text.split(mark)]
                if len(set(paths)) > 1 and self._whole.issuperset(paths):
                    return paths
        return [path]

    @cached_property
    def _nodes(self) -> set[LabelPath]:
        return {node for names in self._whole if len(names) <= MAX_DEPTH for node in prefixes(names)}

    def _is_node(self, piece: str) -> bool:
        return self._names(piece) in self._nodes

    def _is_like_a_label(self, piece: str) -> bool:
        names = self._names(piece)
        return names in self._whole or (len(names) > 1 and names[0] in self._tops)

    def _listed_with_ancestors(self, rows: list[list[str]]) -> list[LabelPath]:
        """Find the pieces of cells such as "Food, Food > Fruit". One "Tea > Coffee, Tea" may well be a single path."""
        linked = []
        for paths in (list(map(self._names, pieces)) for pieces in rows if len(pieces) > 1):
            listed, parents = set(paths), {path[:-1] for path in paths}
            if all(path in parents or path[:-1] in listed for path in paths):
                linked.append(paths)
        return [path for paths in linked if len(linked) > 1 or len(paths[0]) < len(paths[-1]) for path in paths]
