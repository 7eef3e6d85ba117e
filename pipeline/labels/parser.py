"""Reading labels as paths: lists, one column a level, or names joined by a separator."""

import ast
import json
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, joined
from pipeline.limits import MAX_DEPTH
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_scalar

log = logging.getLogger(__name__)

# A row's label travels as one string, its key. A key that holds _STEP is already split into names.
_STEP = "\x1f"
_ARROW = r"(?:[-=]?>{1,3}|[＞›»→])"
_ARROWS = re.compile(_ARROW)
_SPACED_ARROWS = re.compile(rf"(?<=\s){_ARROW}(?=\s|$)")
_LOOSE_ARROWS = re.compile(rf"{_ARROW}(?![\d=>])")  # not the comparison in "Screens >50in"
OTHER_SEPARATORS = ("::", "/", "\\", "|", "／")
_BETWEEN_LABELS = re.compile(r"[;|,\n；，、]")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_SPACES = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")


class LabelError(Exception):
    """A label that cannot be used. Whoever catches it knows the file and the row."""


def label_keys(columns: Sequence[pa.Array], *, levels: bool) -> pa.Array:
    """Reduce a chunk's label columns to one string a row, so that each distinct label is parsed only once."""
    step, empty = string_scalar(_STEP), string_scalar("")
    if levels:
        names = [as_strings(column).fill_null(empty) for column in columns]
        return pc.binary_join_element_wise(*names, empty, step)
    (column,) = columns
    if is_flat_list(column):
        return pc.binary_join_element_wise(joined_lists(column, _STEP), empty, step).fill_null(empty)
    return as_strings(column).fill_null(empty)


def shown(key: str) -> str:
    """Quote a label for a message."""
    text = joined(key.rstrip(_STEP).split(_STEP))
    return repr(text if len(text) <= 80 else text[:80] + "…")


def trimmed(name: str) -> str:
    """A name without the spaces around it, visible or not, and with accents composed: macOS takes them apart."""
    return unicodedata.normalize("NFC", _SPACES.sub("", name))


def listed_names(key: str) -> list[str] | None:
    """Return the names of a label that came as a list or as level columns; None for a joined one."""
    if _STEP in key:
        return key.split(_STEP)[:-1]
    text = trimmed(key)
    if text.startswith('{"'):
        raise LabelError("is an object: give a list of names, or a string such as 'Food > Fruit'")
    if text[:1] + text[-1:] not in ("[]", "()"):
        return None
    try:
        names = json.loads(text, parse_int=str, parse_float=str, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        names = _python_list(text)
    if names is None:
        return None
    if len(names) == 1 and isinstance(names[0], list | tuple):
        names = names[0]
    if any(isinstance(name, list | tuple | dict) for name in names):
        raise _several()
    return ["" if name is None else str(name) for name in names]


def _python_list(text: str) -> list[object] | None:
    """Read what pandas writes to CSV for a list, a tuple or a NumPy array, which has no commas."""
    if not re.match(r"""[\[(]+\s*['"]""", text):
        return None
    try:
        value = ast.literal_eval(re.sub(rf"({_QUOTED})\s*,?", r"\1,", text))
    except (ValueError, SyntaxError, RecursionError):
        return None
    return list(value) if isinstance(value, list | tuple) else None


def split(label: str, separator: str | None) -> list[str]:
    """Split a joined label. No separator means arrows with spaces around them, and ">" any arrows."""
    if separator not in (None, ">"):
        return label.split(separator)
    if "<" in label:  # the brackets of "vector<int>"
        return _SPACED_ARROWS.split(label)
    return (_ARROWS if separator else _LOOSE_ARROWS).split(label)


def as_label_path(key: str, separator: str | None) -> LabelPath:
    """Read a key as a path; an empty one is no label."""
    names = listed_names(key)
    if names is None:
        names = split(trimmed(key).removeprefix(separator or ">"), separator)
    elif len(names) == 1 and " > " in names[0]:
        names = split(names[0], None)
    elif len(names) > 1 and all(" > " in name for name in names):
        raise _several()
    names = [trimmed(name) for name in names]
    while names and not names[-1]:
        names.pop()
    if "" in names:
        raise LabelError(f"has no name at level {names.index('') + 1}: fill in every level above the last")
    if len(names) > MAX_DEPTH:
        raise LabelError(f"is over the limit of {MAX_DEPTH} levels: shorten it, or check --path-separator")
    return tuple(names)


def detect_separator(keys: Collection[str], where: object) -> str | None:
    """Tell what joins the names from all the distinct labels together; the result is for ``split``."""
    labels = {trimmed(key) for key in keys if _STEP not in key and not key.lstrip().startswith(("[", "('"))} - {""}
    if any(_SPACED_ARROWS.search(label) for label in labels):
        return None
    return next((separator for separator in (">", *OTHER_SEPARATORS) if _separates(separator, labels, where)), None)


def _separates(separator: str, labels: Collection[str], where: object) -> bool:
    """A separator is in most labels, and labels share what stands before it; a mark inside names is neither."""
    paths = [tuple(map(trimmed, split(label, separator))) for label in sorted(labels)]
    deep = [path for path in paths if len(path) > 1]
    if not deep:
        return False
    tops = Counter(path[0] for path in paths)
    shared = len(deep) == len(paths) or any(tops[path[0]] > 1 or len(path) > 2 for path in deep)
    most = 2 * len(deep) >= len(paths)
    if separator == ">" and (shared or not any(re.match(r"[\d=]", path[1]) for path in deep)):
        return True
    example = shown(separator.join(deep[0]))
    remedy = f"pass --path-separator '{separator}' for a path, or --path-separator ' > ' for a name"
    if not shared and not most:
        log.warning("%s: the label %s is read as a single name: %s", where, example, remedy)
        return False
    like_tags = separator == "|" and any(name in tops and name != path[0] for path in deep for name in path)
    if like_tags or not (shared and most):
        raise InputError(f"{where}: the label {example} could be a path, a single name or several labels: {remedy}")
    log.info("%s: the label %s is read as a path: %s", where, example, remedy)
    return True


class LabelReader:
    """Reads the labels of one input, which between them show what a single label looks like."""

    def __init__(self, keys: Collection[str], separator: str | None) -> None:
        self.separator = separator
        simple = [self._names(key) for key in keys if _STEP not in key]
        self._tops = {names[0] for names in simple if len(names) > 1}
        self._whole = set(simple)

    def _names(self, label: str) -> LabelPath:
        return tuple(map(trimmed, split(label, self.separator)))

    def path(self, key: str) -> LabelPath:
        """Read one label."""
        if listed_names(key) is None and self._is_several(key):
            raise _several()
        return as_label_path(key, self.separator)

    def _is_several(self, label: str) -> bool:
        """Names hold commas and semicolons too, so the other labels must show that the pieces are labels."""
        for mark in set(_BETWEEN_LABELS.findall(label)) - set(self.separator or ""):
            pieces = [self._names(piece) for piece in label.split(mark) if piece.strip()]
            if len(pieces) < 2:
                continue
            if all(names in self._whole or (len(names) > 1 and names[0] in self._tops) for names in pieces):
                return True
            if all(len(names) > 1 for names in pieces) and (
                mark in "|\n" or (mark in ";；" and pieces[0] in self._whole)
            ):
                return True
        return False


def _several() -> LabelError:
    return LabelError("holds several labels: give each row one; if it is a single name, declare it with --taxonomy")
