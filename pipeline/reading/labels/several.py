"""Telling several labels from one, by what the other rows of the input show."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property

from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels.cells import LabelError, LabelRules, switches
from pipeline.reading.labels.separators import FASTTEXT_MARK, URI, split
from pipeline.tree.taxonomy import Label, LabelPath, joined, prefixes

STRONG_MARKS = "\n|;；"  # rare in a name
WEAK_MARKS = ",，、"  # common in a name
MARKS = STRONG_MARKS + WEAK_MARKS
RARE_MARKS = "#+~^\t"  # these part labels only where each piece is the label of another row
_MAX_PIECES_PER_NAME = 8


class SeveralLabelsError(LabelError):
    """A row has several labels, and only one is being read."""

    def __init__(self, cause: str = "holds several labels") -> None:
        remedy = "pass --multi-label, or give each row one; if it is a single category, declare it with --taxonomy"
        super().__init__(cause, remedy)


def _doubt(mark: str) -> LabelError:
    remedy = f"pass --label-separator {mark!r} to split at every such mark, or another mark to keep it whole"
    return LabelError("could be one label or several", remedy)


def label_marks(texts: Iterable[str], rules: LabelRules) -> list[str]:
    """The marks that may stand between labels. Beside semicolons, a bar is left to join the names of a path."""
    if rules.label_separator:
        return [rules.label_separator]
    if not rules.multi_label:
        return []
    path_mark = rules.path_separator or ("|" if any(";" in text for text in texts) else "")
    return [mark for mark in MARKS if mark not in path_mark]


def pieces_of(label: str, mark: str) -> list[str]:
    """Split a cell at a mark, leaving out the empty pieces."""
    return [piece for piece in label.split(mark) if piece.strip()]


def marked_labels(label: str) -> list[str]:
    """Split a cell in which each label announces itself: by fastText's mark, or by being a URI."""
    if FASTTEXT_MARK in label:
        return [name for piece in label.split(FASTTEXT_MARK) if (name := piece.strip(" \t,;|"))]
    if "://" in label:
        uris = re.split(r"(?<![\s,;|])[\s,;|]++(?=<?\w+://)|(?<=>)(?=<)", label)
        if all(map(URI.fullmatch, uris)):
            return uris
    return [label]


def cover(label: str, mark: str, is_label: Callable[[str], bool]) -> list[str] | None:
    """Cut a cell at some of its marks into two or more labels, if that can be done. A name may hold the mark too."""
    pieces = pieces_of(label, mark)
    ends = {len(pieces): len(pieces)}  # for each piece from which the rest can be covered, where its label ends
    for start in reversed(range(len(pieces))):
        last = min(start + _MAX_PIECES_PER_NAME, len(pieces) - (start == 0))
        for end in range(start + 1, last + 1):
            if end in ends and is_label(mark.join(pieces[start:end])):
                ends[start] = end
                break
    if not pieces or 0 not in ends:
        return None
    labels = []
    start = 0
    while start < len(pieces):
        labels.append(mark.join(pieces[start : ends[start]]))
        start = ends[start]
    return labels


def parted_at_rare_marks(path: LabelPath, known: Mapping[str, LabelPath]) -> list[LabelPath]:
    """Split a label such as "Fruit#Nuts", if its pieces are ``known`` joined labels, or are siblings among them."""
    for mark in RARE_MARKS:
        for above, text in (((), joined(path)), (path[:-1], path[-1])):
            labels = [joined((*above, piece.strip())) for piece in text.split(mark)]
            if len(set(labels)) > 1 and all(label in known for label in labels):
                return [known[label] for label in labels]
    return [path]


def shared_names(lists: Collection[Sequence[str]]) -> set[str]:
    """The names that stand both first and later in lists, if most of the later ones do. In a tree, few do."""
    later = {name for names in lists for name in names[1:] if name != names[0] and not name.isdigit()}
    both = later & {names[0] for names in lists if names}
    return both if len(both) > 1 and 2 * len(both) > len(later) else set()


def look_like_tags(lists: Collection[Sequence[str]]) -> bool:
    """Whether lists of names are sets of labels, and not paths."""
    long = [names for names in lists if len(names) > 1]
    if any("" in names or len(set(names)) < len(names) for names in long):  # only a path is padded, or repeats a name
        return False
    alone = {names[0] for names in lists if len(names) == 1}
    return bool(shared_names(lists)) or 2 * sum(alone.issuperset(names) for names in long) >= max(len(long), 1)


def look_one_hot(lists: Collection[Sequence[str]], *, multi_label: bool) -> bool:
    """Whether lists are rows of switches, one for each category. The paths of a binary tree have more ones."""
    widths = set(map(len, lists))
    if len(widths) != 1 or min(widths) < 2 or any(switches(names) is None for names in lists):
        return False
    n_on = [sum(switches(names) or ()) for names in lists]
    return (
        multi_label or set(n_on) == {1} or 2 * sum(n_on) < min(widths) * len(n_on) or 2 ** min(widths) > 2 * len(n_on)
    )


def _are_parents_and_children(paths: Collection[LabelPath]) -> bool:
    listed = set(paths)
    parents = {path[:-1] for path in paths}
    return bool(paths) and all(path in parents or path[:-1] in listed for path in paths)


class LabelEvidence:
    """The labels of one input, which between them show what a single label looks like.

    ``texts`` are cells that may hold several labels, and ``members`` are known to be one each.
    """

    def __init__(self, texts: Collection[str], members: Iterable[Label], separator: str | None) -> None:
        self.names = cache(lambda label: split(label, separator) if isinstance(label, str) else label)
        self._texts = texts
        self._marks = [mark for mark in MARKS if mark not in (separator or "") and any(mark in text for text in texts)]
        self._whole = set(map(self.names, [*members, *texts]))
        for mark in self._marks:
            self._whole.update(self._listed_with_ancestors(mark))
        self._tops = {names[0] for names in self._whole if len(names) > 1}
        self._tag_marks = [mark for mark in self._marks if self._parts_tags(mark)]

    def labels_in(self, text: str) -> list[str]:
        """Split a cell where the evidence shows several labels, and otherwise keep it whole."""
        for mark in self._marks:
            if labels := self._shown_labels(text, mark):
                return self._checked(labels, mark)
        return [text]

    def label_separator(self, *, guess: bool) -> str | None:
        """Choose the mark between labels. With ``guess``, the user has said that there is one."""
        shown = (mark for mark in self._marks if any(self._shown_labels(text, mark) for text in self._texts))
        return next(shown, self._marks[0] if guess and self._marks else None)

    def labels_at(self, text: str, mark: str) -> list[str]:
        """Split a cell at the mark that was chosen, unless it may well be part of a name there."""
        pieces = pieces_of(text, mark)
        if len(pieces) < 2 or mark in STRONG_MARKS or (not self._tops and mark in self._marks_between_repeats):
            return pieces
        if labels := self._shown_labels(text, mark):
            return self._checked(labels, mark)
        if all(len(self.names(piece)) > 1 for piece in pieces):
            return pieces
        raise _doubt(mark)

    def _checked(self, labels: list[str], mark: str) -> list[str]:
        """Where a mark has split a cell, it counts as part of a name only if another row has that name."""
        if any(mark in label and not self._is_node(label) for label in labels):
            raise _doubt(mark)
        return labels

    @cached_property
    def _nodes(self) -> set[LabelPath]:
        return {node for names in self._whole if len(names) <= MAX_DEPTH for node in prefixes(names)}

    @cached_property
    def _marks_between_repeats(self) -> list[str]:
        """The marks whose pieces recur in different cells, as labels do and parts of names seldom do."""
        pieces = {
            mark: [piece.strip() for text in set(self._texts) for piece in pieces_of(text, mark)] for mark in MARKS
        }
        return [mark for mark in self._marks if len(set(pieces[mark])) < len(pieces[mark])]

    def _shown_labels(self, text: str, mark: str) -> list[str] | None:
        if mark not in text or len(pieces := pieces_of(text, mark)) < 2:
            return None
        if labels := cover(text, mark, self._is_like_a_label) or cover(text, mark, self._is_node):
            return labels
        if mark in self._tag_marks:
            return pieces
        all_paths = all(len(self.names(piece)) > 1 for piece in pieces)
        if all_paths and (mark in "|\n" or (mark in STRONG_MARKS and self.names(pieces[0]) in self._whole)):
            return pieces
        return None

    def _is_node(self, piece: str) -> bool:
        return self.names(piece) in self._nodes

    def _is_like_a_label(self, piece: str) -> bool:
        names = self.names(piece)
        return names in self._whole or (len(names) > 1 and names[0] in self._tops)

    def _listed_with_ancestors(self, mark: str) -> list[LabelPath]:
        """Find the pieces of cells such as "Food, Food > Fruit". One "Tea > Coffee, Tea" may well be a single path."""
        cells = (list(map(self.names, pieces_of(text, mark))) for text in self._texts if mark in text)
        linked = [paths for paths in cells if _are_parents_and_children(paths)]
        return [path for paths in linked if len(linked) > 1 or len(paths[0]) < len(paths[-1]) for path in paths]

    def _parts_tags(self, mark: str) -> bool:
        return bool(shared_names([[piece.strip() for piece in pieces_of(text, mark)] for text in self._texts]))
