"""What stands between the names of a path, or between several labels, and how a name escapes it."""

import html
import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from pipeline.errors import NOTICE, InputError
from pipeline.limits import MAX_DEPTH
from pipeline.reading.labels.cells import LabelError, LabelRules, quoted, trimmed
from pipeline.tree.taxonomy import LabelPath

log = logging.getLogger(__name__)

FASTTEXT_MARK = "__label__"
STRONG_MARKS = "\n|;；"  # between labels, and rare in a name
MARKS = STRONG_MARKS + ",，、"
RARE_MARKS = "#+~^\t"  # these part labels only where each piece is the label of another row
URI = re.compile(r"<?(?:[a-zA-Z][\w+.-]{1,30}://|urn:)[^\s<>]+>?")

_MAX_PIECES_PER_NAME = 8
_SINGLE_SEPARATORS = ("/", "\\", "|", "／")
_ARROW = r"(?:(?:--?|==?)?>{1,3}|[＞›»→])"
ARROWS = re.compile(_ARROW)
_SPACED_ARROWS = re.compile(rf"(?<=\s){_ARROW}(?=\s|$)")
_LOOSE_ARROWS = re.compile(rf"{_ARROW}(?![\d=>])")  # not the comparison in "Screens >50in"
_RUNS = re.compile(r"([#\-_:/\\|~^@=$%&—])\1{1,3}")  # such as ## and ::, but not the ++ of C++
_ENTITY = re.compile(r"&(?:amp;)?([a-z]{2,8}|#\d{1,7}|#x[\da-fA-F]{1,6});")

# While a label is split, an escaped mark is held as one of Unicode's noncharacters, which no text may contain.
_STAND_INS = {mark: chr(0xFDD0 + position) for position, mark in enumerate(",;|/>")}
_ESCAPED = re.compile(r"\\([,;|/>])")
_RESTORED = str.maketrans({stand_in: mark for mark, stand_in in _STAND_INS.items()})


class DoubtfulSeparatorError(InputError):
    """The labels do not show whether a mark joins the names of a path."""


def unescaped(label: str, *, is_html: bool = True) -> str:
    r"""Undo the escapes in a label: ``\,``, ``&gt;`` and their like."""
    label = _ENTITY.sub(lambda match: html.unescape(f"&{match[1]};"), label) if is_html else label.replace("&gt;", ">")
    return _ESCAPED.sub(lambda match: _STAND_INS[match[1]], label)


def may_be_html(labels: Iterable[str]) -> bool:
    """A bare ampersand in any label shows that the input is not HTML, so that ``&amp;`` is meant as it stands."""
    return not any("&" in _ENTITY.sub("", label) for label in labels if "&" in label)


def split(label: str, separator: str | None) -> LabelPath:
    """Split a joined label into names. No separator means arrows that are no comparison, and ">" any arrows."""
    label = trimmed(label)
    if separator in (None, ">", "/", "//") and URI.fullmatch(label):
        names = [label]
    elif separator not in (None, ">"):
        names = label.removeprefix(separator).split(separator)
    elif "<" in label:  # the brackets of "vector<int>"
        names = _SPACED_ARROWS.split(label)
    elif re.fullmatch(r">[\d=][^>]*", label):  # the comparison ">50K"
        names = [label]
    else:
        names = (ARROWS if separator else _LOOSE_ARROWS).split(label.removeprefix(">"))
    return tuple(trimmed(name).translate(_RESTORED) for name in names)


def checked_path(names: Sequence[str]) -> LabelPath:
    """Drop the empty names that pad a path, and refuse a gap. An empty path is no label."""
    path = list(names)
    while path and not path[-1]:
        path.pop()
    if "" in path:
        raise LabelError(f"has no name at level {path.index('') + 1}", "fill in every level above the last")
    if len(path) > MAX_DEPTH:
        raise LabelError(f"is over the limit of {MAX_DEPTH} levels", "shorten it, or check --path-separator")
    return tuple(path)


def candidates(labels: Collection[str]) -> list[str]:
    """List what may join the names, in the order to try: arrows, the commonest runs of one mark, and single marks."""
    plain = (label for label in labels if not URI.fullmatch(label) and FASTTEXT_MARK not in label)
    counts = Counter(match[0] for label in plain for match in _RUNS.finditer(label))
    return [">", *sorted(counts, key=lambda run: (-counts[run], run))[:3], *_SINGLE_SEPARATORS]


def detect_separator(labels: Collection[str], where: object) -> str | None:
    """Tell what joins the names from all the distinct labels together; the result is for ``split``."""
    if any(map(_SPACED_ARROWS.search, labels)):
        return None
    labels = sorted({label for label in labels if label and not URI.fullmatch(label)})
    return next((separator for separator in candidates(labels) if _separates(separator, labels, where)), None)


def evident_separator(labels: Collection[str]) -> str | None:
    """Find a separator that is beyond doubt: labels share what precedes it, and most hold it, or all a single mark."""
    labels = {label for label in labels if label}
    for separator in candidates(labels):
        n_holding = sum(separator in label for label in labels)
        if 2 * n_holding >= len(labels) and (n_holding == len(labels) or separator not in _SINGLE_SEPARATORS):
            paths = [split(label, separator) for label in labels]
            if len({path[0] for path in paths}) < len(paths):
                return separator
    return None


def _separates(separator: str, labels: Sequence[str], where: object) -> bool:
    """A separator is in most labels, and labels share what stands before it; a mark inside names is neither."""
    paths = [split(label, separator) for label in labels] if separator == ">" or separator in "\n".join(labels) else []
    deep = [path for path in paths if len(path) > 1]
    if not deep:
        return False
    tops = Counter(path[0] for path in paths)
    is_dash = separator[0] in "-—"  # "Part 1--General" is an ordinary name, even where every label is like it
    shared = (len(deep) == len(paths) and not is_dash) or any(tops[path[0]] > 1 or len(path) > 2 for path in deep)
    most = 2 * len(deep) >= len(paths)
    if separator == ">" and (shared or not any(re.match(r"[\d=]", path[1]) for path in deep)):
        return True
    example = quoted(separator.join(deep[0]))
    remedy = f"pass --path-separator='{separator}' for a path, or --path-separator ' > ' for a name"
    if not shared and (is_dash or not most):
        if most or not is_dash:
            log.log(NOTICE, "%s: the label %s is read as a single name: %s", where, example, remedy)
        return False
    like_tags = separator[0] == "|" and any(name in tops and name != path[0] for path in deep for name in path)
    if like_tags or not (shared and most):
        cause = f"the label {example} could be a path, a single name or several labels"
        raise DoubtfulSeparatorError(f"{where}: {cause}: {remedy}, or --label-separator='{separator}' for several")
    log.info("%s: the label %s is read as a path: %s", where, example, remedy)
    return True


def label_marks(texts: Iterable[str], rules: LabelRules) -> list[str]:
    """The marks that may stand between labels. Beside semicolons, a bar is left to join the names of a path."""
    if rules.label_separator:
        return [rules.label_separator]
    path_mark = rules.path_separator or ("|" if any(";" in text for text in texts) else "")
    return [mark for mark in MARKS if rules.multi_label and mark not in path_mark]


def pieces_of(label: str, mark: str) -> list[str]:
    """Split a cell at a mark, leaving out the empty pieces."""
    return [piece for piece in label.split(mark) if piece.strip()]


def cover(label: str, mark: str, is_label: Callable[[str], bool]) -> list[str] | None:
    """Cut a cell at some of its marks into two or more labels, if that can be done. A name may hold the mark too."""
    pieces = pieces_of(label, mark)
    rests: dict[int, list[str]] = {len(pieces): []}  # the labels from each piece on, where the rest can be covered
    for start in reversed(range(len(pieces))):
        for end in range(start + 1, min(start + _MAX_PIECES_PER_NAME, len(pieces) - (start == 0)) + 1):
            if end in rests and is_label(label := mark.join(pieces[start:end])):
                rests[start] = [label, *rests[end]]
                break
        rests.pop(start + _MAX_PIECES_PER_NAME, None)  # out of reach from now on
    return rests.get(0) or None
