"""Reading labels against a declared taxonomy, which shows where one label ends and the next begins."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from pipeline.errors import NOTICE
from pipeline.reading.labels.cells import Cell, LabelError, LabelRules, ParsedLabels, parse_each, quoted
from pipeline.reading.labels.finder import CategoryFinder, UnknownLabelError
from pipeline.reading.labels.separators import (
    FASTTEXT_MARK,
    MARKS,
    RARE_MARKS,
    cover,
    label_marks,
    pieces_of,
    unescaper,
)
from pipeline.reading.labels.undeclared import parse_undeclared
from pipeline.tree.taxonomy import Label, LabelPath, Taxonomy, joined

log = logging.getLogger(__name__)

_MAX_NEW_SHOWN = 10
_unescape = unescaper([])


class DeclaredReader:
    """Reads the cells of one input."""

    def __init__(self, tree: Taxonomy, rules: LabelRules) -> None:
        self._rules = rules
        self._finder = CategoryFinder(tree, rules.taxonomy_title, rules.path_separator)
        self._found: dict[Label, LabelPath] = {}
        self._label_separator = rules.label_separator
        self._bars_part_labels = False

    def parse(self, cells: Sequence[Cell]) -> ParsedLabels:
        """Find the categories that each cell names."""
        texts = (cell.items[0] for cell in cells if cell.kind == "text")
        self._bars_part_labels = "|" in label_marks(texts, self._rules)
        parsed = parse_each(cells, self.paths_in)
        parsed.path_separator = self._rules.path_separator
        parsed.label_separator = self._label_separator
        if self._rules.allow_unknown:
            self._admit_new_categories(parsed, cells)
        self._warn_of_loose_matches()
        return parsed

    def paths_in(self, cell: Cell) -> list[LabelPath]:
        """Find the categories that one cell names."""
        return list(map(self._find, self._labels_in(cell)))

    def knows(self, label: Label) -> bool:
        """Whether a label names exactly one category."""
        try:
            return bool(self._find(label))
        except LabelError:
            return False

    def _find(self, label: Label) -> LabelPath:
        if not isinstance(label, str) and len(label) == 1:
            (label,) = label
        if label not in self._found:
            try:
                self._found[label] = self._finder.find(label)
            except UnknownLabelError:
                bare = _unescape(label).removeprefix(FASTTEXT_MARK) if isinstance(label, str) else label
                if bare == label:
                    raise
                self._found[label] = self._finder.find(bare)
        return self._found[label]

    def _labels_in(self, cell: Cell) -> Sequence[Label]:
        if cell.kind == "set":
            return cell.items
        if cell.kind == "text":
            return self._labels_in_text(*cell.items)
        # A list is tried first as what the user has said that it is, and then as the other.
        are_labels = all(map(self.knows, cell.items))
        if self._rules.multi_label:
            return cell.items if are_labels or not self.knows(cell.items) else [cell.items]
        return cell.items if are_labels and not self.knows(cell.items) else [cell.items]

    def _labels_in_text(self, text: str) -> Sequence[str]:
        # The finder would take "Food|Fruit" for a path.
        if self.knows(text) and not (self._bars_part_labels and cover(text, "|", self.knows)):
            return [text]
        given = self._rules.label_separator
        bare = _unescape(text)
        marks = [mark for mark in ([given] if given else MARKS) if mark in bare]
        for mark in marks:
            if labels := cover(bare, mark, self.knows):
                self._label_separator = self._label_separator or mark
                return labels
        for mark in "" if given else RARE_MARKS:
            if mark in bare and all(map(self.knows, pieces := bare.split(mark))):
                return pieces
        # Split all the same where that brings out the label at fault.
        splits = (pieces_of(bare, mark) for mark in marks if self._rules.multi_label)
        return next((pieces for pieces in splits if given or any(map(self.knows, pieces))), [text])

    def _warn_of_loose_matches(self) -> None:
        respelt = {
            written: declared
            for label, path in self._finder.loosely_matched.items()
            for written, declared in zip(reversed(label), reversed(path), strict=False)
            if written != declared
        }
        if respelt:
            example = " is read as ".join(map(quoted, min(respelt.items())))
            cause = f"differs only in case or punctuation ({len(respelt):,} such names in all)"
            log.warning("%s: %s, which %s", self._rules.where, example, cause)

    def _admit_new_categories(self, parsed: ParsedLabels, cells: Sequence[Cell]) -> None:
        """Read the unknown labels as if nothing were declared."""
        unknown = [position for position, fault in parsed.faults.items() if isinstance(fault, UnknownLabelError)]
        if not unknown:
            return
        undeclared = parse_undeclared(cells, replace(self._rules, taxonomy=None))
        admitted = []
        for position in unknown:
            paths = undeclared.sets[position]
            new = [path for path in paths if not self.knows(path)]
            if paths and not any(map(self._may_be_a_code, new)):
                parsed.sets[position] = tuple(dict.fromkeys(p if p in new else self._find(p) for p in paths))
                del parsed.faults[position]
                admitted += new
        if admitted:
            names = ", ".join(quoted(joined(path)) for path in list(dict.fromkeys(admitted))[:_MAX_NEW_SHOWN])
            title = self._rules.taxonomy_title
            log.log(NOTICE, "%s: labels not in %s are read as new categories: %s", self._rules.where, title, names)

    def _may_be_a_code(self, path: LabelPath) -> bool:
        """A code that the tree lacks is a mistake, and never the name of a new category."""
        return len(path) == 1 and bool(self._finder.tree.codes) and bool(re.search(r"\d", path[0]))
