"""Reading labels against a declared taxonomy. A label names its category by any route, by a code or by a former one.

The taxonomy also shows where one label ends and the next begins. The cells of ``--within-column`` are read alike.
"""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache, lru_cache, partial

import numpy as np
import pyarrow as pa

from pipeline.errors import NOTICE, InputError
from pipeline.reading.labels import separators
from pipeline.reading.labels.cells import (
    Cell,
    LabelError,
    LabelRules,
    ParsedLabels,
    cell_of,
    parse_each,
    quoted,
    trimmed,
)
from pipeline.reading.labels.separators import MARKS, RARE_MARKS, checked_path, cover, pieces_of, split, unescaped
from pipeline.reading.labels.undeclared import parse_undeclared
from pipeline.tree.taxonomy import Label, LabelPath, Taxonomy, as_path, joined

log = logging.getLogger(__name__)

_MAX_NEW_SHOWN = 10
NO_LIMIT = -1
NO_LEAF = -2  # a declared category, below which the model has no leaf

_MAX_NODES_FOR_HINT = 5_000  # the search for the nearest name takes seconds in a larger tree


class _UnknownLabelError(LabelError):
    """A label that is not in the tree."""


def _loosely(name: str) -> str:
    """A name without the differences that exports and typists make: case, width, and the marks between its words."""
    return re.sub(r"[\s\-–—_/\\]+", " ", unicodedata.normalize("NFKC", name).casefold())


def _name_index(tree: Taxonomy, spelling: Callable[[str], str]) -> dict[tuple[LabelPath | None, str], set[LabelPath]]:
    """Index the categories by each parent, or None for any, and by the name as ``spelling`` writes it."""
    index = defaultdict(set)
    for node in filter(None, tree.node_numbers):
        name = spelling(node[-1])
        for parent in (None, node[:-1], *tree.other_parents.get(node, ())):
            index[parent, name].add(node)
    return index


class DeclaredReader:
    """Reads the cells of one input."""

    def __init__(self, tree: Taxonomy, rules: LabelRules) -> None:
        self._tree = tree
        self._rules = rules
        self._find = cache(self._look_up)
        self._respelt: set[tuple[str, str]] = set()  # names that were found only by a loose spelling, and as declared
        self._bars_part_labels = False
        self._mark = rules.label_separator  # or else the first that is found between labels
        self._index = cache(partial(_name_index, tree))
        self._coded = tree.path_of_code
        self._formerly_named: dict[str, set[LabelPath]] = defaultdict(set)
        for old, node in tree.former.items():
            self._formerly_named[as_path(old)[-1]].add(node)

    def parse(self, cells: Sequence[Cell]) -> ParsedLabels:
        texts = (cell.items[0] for cell in cells if cell.kind == "text")
        self._bars_part_labels = "|" in separators.label_marks(texts, self._rules)
        parsed = parse_each(cells, self.paths_in)
        parsed.path_separator = self._rules.path_separator
        parsed.label_separator = self._mark
        if self._rules.allow_unknown:
            self._admit_new_categories(parsed, cells)
        if self._respelt:
            example = " is read as ".join(map(quoted, min(self._respelt)))
            cause = f"differs only in case or punctuation ({len(self._respelt):,} such names in all)"
            log.warning("%s: %s, which %s", self._rules.where, example, cause)
        return parsed

    def paths_in(self, cell: Cell) -> list[LabelPath]:
        if cell.fault:
            raise cell.fault
        labels = self._labels_in(*cell.items) if cell.kind == "text" else cell.items
        if cell.kind == "list":  # it is tried first as what the user has said that it is, and then as the other
            is_path, are_labels = self.knows(cell.items), all(map(self.knows, cell.items))
            labels = labels if (self._rules.multi_label if is_path == are_labels else are_labels) else [cell.items]
        return list(map(self._find, labels))

    def knows(self, label: Label) -> bool:
        """Whether a label names exactly one category."""
        try:
            return bool(self._find(label))
        except LabelError:
            return False

    def _labels_in(self, text: str) -> Sequence[Label]:
        # The finder would take "Food|Fruit" for a path.
        if self.knows(text) and not (self._bars_part_labels and cover(text, "|", self.knows)):
            return [text]
        given, bare = self._rules.label_separator, unescaped(text)
        marks = [mark for mark in ([given] if given else MARKS) if mark in bare]
        for mark in marks:
            if labels := cover(bare, mark, self.knows):
                self._mark = self._mark or mark
                return labels
        for mark in "" if given else RARE_MARKS:
            if mark in bare and all(map(self.knows, pieces := bare.split(mark))):
                return pieces
        # Split all the same where that brings out the label at fault.
        splits = (pieces_of(bare, mark) for mark in marks if self._rules.multi_label)
        return next((pieces for pieces in splits if given or any(map(self.knows, pieces))), [text])

    def _admit_new_categories(self, parsed: ParsedLabels, cells: Sequence[Cell]) -> None:
        """Read the unknown labels as if nothing were declared. A code that the tree lacks is still a mistake."""
        unknown = [position for position, fault in parsed.faults.items() if isinstance(fault, _UnknownLabelError)]
        undeclared = parse_undeclared(cells, self._rules).sets if unknown else []
        admitted = []
        for position in unknown:
            paths = undeclared[position]
            new = [path for path in paths if not self.knows(path)]
            if paths and not (self._tree.codes and any(len(path) == 1 and re.search(r"\d", path[0]) for path in new)):
                parsed.sets[position] = tuple(dict.fromkeys(p if p in new else self._find(p) for p in paths))
                del parsed.faults[position]
                admitted += new
        if admitted:
            names = ", ".join(quoted(joined(path)) for path in list(dict.fromkeys(admitted))[:_MAX_NEW_SHOWN])
            title = self._rules.taxonomy_title
            log.log(NOTICE, "%s: labels not in %s are read as new categories: %s", self._rules.where, title, names)

    def _look_up(self, label: Label, *, is_bare: bool = False) -> LabelPath:
        """Return the category that a text or a tuple of names stands for. An empty label gives an empty path."""
        label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
        if not next(self._readings(label)):
            return ()
        for way in (self._present, self._former, self._rewritten, self._loose):
            for reading in self._readings(label):
                nodes = sorted(way(reading))
                if len(nodes) == 1:
                    return nodes[0]
                if nodes:
                    choices = " or ".join(repr(joined(node)) for node in nodes[:3])
                    cause = f"is ambiguous in {self._rules.taxonomy_title}, where it could be {choices}"
                    raise LabelError(cause, "give the whole path")
        if isinstance(label, str):
            checked_path(split(label, self._rules.path_separator))  # a gap is a better cause than an unknown name
            if (bare := unescaped(label).removeprefix(separators.FASTTEXT_MARK)) != label and not is_bare:
                return self._look_up(bare, is_bare=True)
        remedy = "correct it, or declare it there (as `was`, if it is a former name)"
        raise _UnknownLabelError(f"is not in {self._rules.taxonomy_title}", remedy, partial(self._nearest, label))

    def _nearest(self, label: Label) -> str:
        """Point to the name, code or path that is spelt most like a label."""
        reading = max(self._readings(label), key=len)
        endings = {joined(node[-len(reading) :]) for node in self._tree.node_numbers if node}
        names = {name.casefold(): name for name in sorted(endings.union(self._coded if len(reading) == 1 else ()))}
        wanted = joined(reading).casefold()[:200]
        (nearest,) = get_close_matches(wanted, names, 1, 0.8) or get_close_matches(wanted, names, 1, 0)
        return f", where the nearest is {names[nearest]!r}"

    def _readings(self, label: Label) -> Iterator[LabelPath]:
        yield checked_path([trimmed(label)] if isinstance(label, str) else label)
        if isinstance(label, str):
            # The usual arrow is always tried, as corrections and former paths are written with it.
            given = self._rules.path_separator
            for separator in (given, " > ", *(() if given else separators.candidates([label]))):
                with suppress(LabelError):
                    yield from filter(None, [checked_path(split(label, separator))])

    def _present(self, reading: LabelPath) -> set[LabelPath]:
        nodes = self._named(reading, trimmed)
        if len(reading) == 1 and reading[0] in self._coded:
            return nodes | {self._coded[reading[0]]}
        return nodes

    def _former(self, reading: LabelPath) -> set[LabelPath]:
        if successor := self._tree.successor(reading):
            return {successor}
        return self._formerly_named.get(reading[0], set()) if len(reading) == 1 else set()

    def _rewritten(self, reading: LabelPath) -> set[LabelPath]:
        """Try a code as a float, a URI in brackets, a code followed by its name, and a path of codes."""
        if len(reading) > 1 and all(name in self._coded for name in reading):
            last = self._coded[reading[-1]]
            return {last} if self._tree.ancestors_of(last).issuperset(map(self._coded.get, reading)) else set()
        if match := re.fullmatch(r"(\S++)\s++(?:[-:–]\s++)?(.+)", reading[0]):
            return {self._coded.get(match[1], ())} & self._present((match[2], *reading[1:]))
        if len(reading) == 1 and (match := re.fullmatch(r"(\d+)\.0|<(.+)>", reading[0])):
            bare = (match[1] or match[2],)
            return self._present(bare) or self._former(bare)
        return set()

    def _loose(self, reading: LabelPath) -> set[LabelPath]:
        nodes = self._named(reading, _loosely)
        if len(nodes) == 1:
            pairs = zip(reversed(reading), reversed(min(nodes)), strict=False)
            self._respelt.update((written, declared) for written, declared in pairs if written != declared)
        return nodes

    def _named(self, reading: LabelPath, spelling: Callable[[str], str]) -> set[LabelPath]:
        """Follow names down from the top, or else from any category that has the first of them."""
        index = self._index(spelling)
        # A whole path is the only way to name its category, so it is never taken for the end of a longer one.
        for start in ((), None):
            nodes = index.get((start, spelling(reading[0])), set())
            for name in map(spelling, reading[1:]):
                nodes = {child for node in nodes for child in index.get((node, name), ())}
            if nodes:
                break
        return {reading} if reading in nodes else nodes


def within_nodes(
    cells: pa.Array, taxonomy: Taxonomy, declared: Taxonomy | None, separator: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Number each cell's category as ``taxonomy.branch_numbers`` does, in int32. An empty cell sets no limit.

    A cell is read as a label is, and may name any level. ``place`` gives the file and row of a position in ``cells``,
    for the InputError about a value that is not exactly one category.
    """
    reader, tree = _reader(taxonomy, declared, separator)
    encoded = cells.dictionary_encode(null_encoding="encode")
    positions = encoded.indices.to_numpy()
    numbers = np.empty(len(encoded.dictionary), np.int32)
    for position, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            paths = set(filter(None, reader.paths_in(cell_of(text))))
            lowest = next((path for path in paths if len(paths) == 1 or paths <= tree.ancestors_of(path)), None)
            if paths and lowest is None:
                raise LabelError("holds several categories", "give one")
        except LabelError as error:
            cause = error.cause + (error.hint() if tree.n_nodes <= _MAX_NODES_FOR_HINT else "")
            raise InputError(
                f"{place(int((positions == position).argmax()))}: the value {quoted(text)} {cause}: "
                "give one category's path or code, or leave it empty for no limit"
            ) from None
        numbers[position] = NO_LIMIT if lowest is None else taxonomy.branch_numbers.get(lowest, NO_LEAF)
    return numbers[positions]


@lru_cache(maxsize=1)
def _reader(taxonomy: Taxonomy, declared: Taxonomy | None, separator: str | None) -> tuple[DeclaredReader, Taxonomy]:
    """Index a model's categories once for all its batches. An update may have added some that were not declared."""
    tree = declared or taxonomy
    if not all(path in tree.node_numbers for path in taxonomy.leaf_paths):
        tree = tree.with_leaves([*tree.leaf_paths, *taxonomy.leaf_paths])
    return DeclaredReader(tree, LabelRules(path_separator=separator, taxonomy_title="the model's taxonomy")), tree
