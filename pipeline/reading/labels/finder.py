"""Finding the category that a label names in a declared taxonomy: by any route, its name, its code or a former one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property

from pipeline.reading.labels.cells import LabelError, trimmed
from pipeline.reading.labels.separators import SINGLE_SEPARATORS, checked_path, runs_in, split
from pipeline.tree.taxonomy import Label, LabelPath, Taxonomy, as_path, joined


def _loosely(name: str) -> str:
    """A name without the differences that exports and typists make: case, width, and the marks between its words."""
    return re.sub(r"[\s\-–—_/\\]+", " ", unicodedata.normalize("NFKC", name).casefold())


class _NameIndex:
    """The categories by their names, as ``spelling`` writes them."""

    def __init__(self, tree: Taxonomy, spelling: Callable[[str], str]) -> None:
        self._spelling = spelling
        self._named: dict[str, set[LabelPath]] = defaultdict(set)
        self._children: dict[tuple[LabelPath, str], set[LabelPath]] = defaultdict(set)
        for node in filter(None, tree.node_numbers):
            name = spelling(node[-1])
            self._named[name].add(node)
            for parent in (node[:-1], *tree.other_parents.get(node, ())):
                self._children[parent, name].add(node)

    def find(self, reading: LabelPath) -> set[LabelPath]:
        """Follow names down from the top, or else from any category that has the first of them."""
        names = tuple(map(self._spelling, reading))
        # A whole path is the only way to name its category, so it is never taken for the end of a longer one.
        nodes = self._walk({()}, names) or self._walk(self._named.get(names[0], set()), names[1:])
        return {reading} if reading in nodes else nodes

    def _walk(self, nodes: set[LabelPath], names: LabelPath) -> set[LabelPath]:
        for name in names:
            nodes = {child for node in nodes for child in self._children.get((node, name), ())}
        return nodes


class CategoryFinder:
    """Every category of a taxonomy, by each way of naming it."""

    def __init__(self, tree: Taxonomy, title: object, separator: str | None) -> None:
        self.tree = tree
        self.title = title  # what messages call the taxonomy
        self.loosely_matched: dict[LabelPath, LabelPath] = {}  # labels that were found only by a loose spelling
        self._separator = separator
        self._names = _NameIndex(tree, trimmed)
        self._coded = {code: node for node, code in tree.codes.items()}
        self._formerly_named: dict[str, set[LabelPath]] = defaultdict(set)
        for old, node in tree.former.items():
            self._formerly_named[as_path(old)[-1]].add(node)

    def find(self, label: Label) -> LabelPath:
        """Return the category that a text or a tuple of names stands for. An empty label gives an empty path."""
        if not next(self._readings(label)):
            return ()
        for look_up in (self._present, self._former, self._respelt, self._loose):
            for reading in self._readings(label):
                nodes = sorted(look_up(reading))
                if len(nodes) == 1:
                    return nodes[0]
                if nodes:
                    choices = " or ".join(repr(joined(node)) for node in nodes[:3])
                    cause = f"is ambiguous in {self.title}, where it could be {choices}"
                    raise LabelError(cause, "give the whole path")
        if isinstance(label, str):
            checked_path(split(label, self._separator))  # a gap is a better cause than an unknown name
        raise UnknownLabelError(self, max(self._readings(label), key=len))

    def nearest(self, reading: LabelPath) -> str:
        """The name, code or path that is spelt most like a label."""
        endings = {joined(node[-len(reading) :]) for node in self.tree.node_numbers if node}
        names = {name.casefold(): name for name in sorted(endings.union(self._coded if len(reading) == 1 else ()))}
        wanted = joined(reading).casefold()[:200]
        return names[(get_close_matches(wanted, names, 1, 0.8) or get_close_matches(wanted, names, 1, 0))[0]]

    def _readings(self, label: Label) -> Iterator[LabelPath]:
        if not isinstance(label, str):
            yield checked_path(label)
            return
        yield checked_path([trimmed(label)])
        # The usual arrow is always tried, as corrections and former paths are written with it.
        others = [] if self._separator else [">", *runs_in([label]), *SINGLE_SEPARATORS]
        for separator in (self._separator, " > ", *others):
            with suppress(LabelError):
                if path := checked_path(split(label, separator)):
                    yield path

    def _present(self, reading: LabelPath) -> set[LabelPath]:
        nodes = self._names.find(reading)
        if len(reading) == 1 and reading[0] in self._coded:
            return nodes | {self._coded[reading[0]]}
        return nodes

    def _former(self, reading: LabelPath) -> set[LabelPath]:
        if successor := self.tree.successor(reading):
            return {successor}
        return self._formerly_named.get(reading[0], set()) if len(reading) == 1 else set()

    def _respelt(self, reading: LabelPath) -> set[LabelPath]:
        """Try a code as a float, a URI in brackets, a code followed by its name, and a path of codes."""
        if len(reading) > 1 and all(name in self._coded for name in reading):
            last = self._coded[reading[-1]]
            return {last} if self.tree.ancestors_of(last).issuperset(map(self._coded.get, reading)) else set()
        if match := re.fullmatch(r"(\S++)\s++(?:[-:–]\s++)?(.+)", reading[0]):
            return {self._coded.get(match[1], ())} & self._present((match[2], *reading[1:]))
        if len(reading) == 1 and (match := re.fullmatch(r"(\d+)\.0|<(.+)>", reading[0])):
            bare = (match[1] or match[2],)
            return self._present(bare) or self._former(bare)
        return set()

    def _loose(self, reading: LabelPath) -> set[LabelPath]:
        nodes = self._loose_names.find(reading)
        if len(nodes) == 1:
            self.loosely_matched[reading] = min(nodes)
        return nodes

    @cached_property
    def _loose_names(self) -> _NameIndex:
        return _NameIndex(self.tree, _loosely)


class UnknownLabelError(LabelError):
    """A label that is not in the tree. The search for its nearest name is slow, so it waits until it is shown."""

    def __init__(self, finder: CategoryFinder, reading: LabelPath) -> None:
        super().__init__(
            f"is not in {finder.title}", "correct it, or declare it there (as `was`, if it is a former name)"
        )
        self._finder = finder
        self._reading = reading

    def detailed(self) -> str:
        return f"{self.cause}, where the nearest is {self._finder.nearest(self._reading)!r}"
