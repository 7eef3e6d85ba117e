"""Saying how the input was read, so that a wrong reading does not pass in silence."""

import re
from collections.abc import Sequence

from pipeline.reading.column_names import TEXTS, unqualified
from pipeline.reading.columns import listed
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.separators import ARROWS
from pipeline.reading.parts import Labels, TablePart
from pipeline.tree.taxonomy import LabelPath

_MAX_LAYOUTS = 3
_MIN_WORDS = 3
_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]{2}|(?:^|(?<=[\s>]))[^\W\d_]{2,}")


def understand(parts: Sequence[TablePart]) -> list[str]:
    """Describe the columns of each kind of table among the parts, and how the labels were split."""
    kinds: dict[tuple[str, ...], TablePart] = {}
    for part in (part for part in parts if part.layout.texts):
        kinds.setdefault((*part.table.names, part.table.encoding), part)
    findings: dict[tuple[str, ...], str] = {}
    for part in list(kinds.values())[:_MAX_LAYOUTS]:
        findings.setdefault(tuple(_column_lines(part)), part.name)
    lines = [f"{name}: {line}" if len(findings) > 1 else line for found, name in findings.items() for line in found]
    labelled = next((part for part in parts if part.layout.labels), None)
    return lines + (_label_lines(labelled.labels, labelled) if labelled and labelled.labels else [])


def _column_lines(part: TablePart) -> list[str]:
    table, layout = part.table, part.layout
    encoding = table.encoding and f"; encoding {table.encoding}"
    if table.description:
        return [table.description + encoding]
    label = f"label from {listed(table.names, layout.labels)}" if layout.labels else "no label column"
    ids = "rows numbered as ids" if layout.id is None else f"id from {listed(table.names, [layout.id])}"
    lines = [f"text from {listed(table.names, layout.texts)}; {label}; {ids}{encoding}"]
    if left_out := _text_like_columns(part):
        lines.append(f"left out, though like text: {listed(table.names, left_out)} (repeat --text-column to read more)")
    return lines


def _text_like_columns(part: TablePart) -> list[int]:
    """Find the unread columns whose first cells are phrases that vary, or that hold words and have a text's name."""
    table, layout = part.table, part.layout
    used = {*layout.texts, *layout.labels, layout.id}
    tops = {table.names[column].partition(".")[0] for column in layout.texts + layout.labels}  # of nested fields
    unread = [at for at, name in enumerate(table.own_names) if at not in used and name not in tops]
    found = []
    for column, cells in table.first_texts(unread).items():
        n_words = sum(len(_WORD.findall(cell[:200])) for cell in cells)
        are_phrases = n_words >= _MIN_WORDS * len(cells) and 2 * len(set(cells)) > len(cells)
        if n_words and (are_phrases or unqualified(table.names[column]) in TEXTS):
            found.append(column)
    return found


def _label_lines(labels: Labels, part: TablePart) -> list[str]:
    if labels.example is None:
        return []
    written, paths = labels.example
    line = f"the label {quoted(written)} is {' and '.join(map(_names, paths[:3]))}{' and more' * (len(paths) > 3)}"
    first, *others = part.layout.labels
    is_joined = len(paths[0]) > 1 and not others and not part.table.holds_lists(first)
    arrow = ARROWS.search(written) if is_joined else None
    separators = {"names": labels.path_separator or (arrow and arrow[0]), "labels": labels.label_separator}
    found = [f"{quoted(separator)} separates {what}" for what, separator in separators.items() if separator]
    return ["; ".join([line, *found])]


def _names(path: LabelPath) -> str:
    return f"[{', '.join(map(quoted, path))}]"
