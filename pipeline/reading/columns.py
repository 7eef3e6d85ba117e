"""Choosing a table's text, label and id columns."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading import column_names as usual
from pipeline.reading.column_names import level_of, plain, unqualified
from pipeline.reading.labels.cells import switches
from pipeline.reading.options import ReadOptions
from pipeline.reading.review_cells import is_review
from pipeline.reading.table import Table

log = logging.getLogger(__name__)

_BYTES = (pa.binary(), pa.large_binary())
_INSTEAD = {
    "text": "name the columns to read with --text-column",
    "label": "name the labels' columns with --label-column",
    "id": "name another with --id-column, or '' to number the rows",
}


@dataclass(frozen=True)
class Layout:
    """The positions of the columns that are read."""

    texts: tuple[int, ...]
    labels: tuple[int, ...]  # one a level, or a single one that holds the whole path
    id: int | None
    kept: dict[str, int]
    within: int | None = None


def choose_layout(table: Table, options: ReadOptions, *, strict: bool) -> Layout:
    """Choose every column. Unless ``strict``, a label column that is absent or in doubt does not stop the work."""
    path, names = table.path, table.names
    if not names:
        return Layout((), (), None, {})
    if table.description:
        options = ReadOptions(keep_columns=options.keep_columns, within_column=options.within_column)
    if strict and is_review(names) and not options.given().label_columns:
        raise InputError(f"{path} is a review, and people's work is in its column correction: give it to --corrections")
    within = next(iter(_named(table, options, "within_column")), None)
    texts, ids = text_columns(table, options), id_column(table, options)
    kept = dict(zip(options.keep_columns, _named(table, options, "keep_columns"), strict=True))
    try:
        labels = label_columns(table, options, texts, within)
    except InputError as error:
        if strict:
            raise
        labels = ()
        if not options.label_columns or _among(names, set(map(plain, options.label_columns))):
            log.warning("%s. Its labels are left out", error)
    if labels[-1:] == (within,) and not options.given().label_columns:  # it may be an upper level, but not the label
        labels = ()
    return Layout(texts, labels, ids, kept, within)


def text_columns(table: Table, options: ReadOptions) -> tuple[int, ...]:
    """Take those that are named, or else a title and a body by their usual names."""
    if options.text_columns:
        return _named(table, options, "text_columns")
    taken = set(map(plain, (*options.label_columns, options.id_column or "", options.within_column or "")))
    free = ["" if plain(name) in taken else name for name in table.own_names]
    titles, bodies = _among(free, usual.TITLES), _among(free, {"text"})
    if not bodies:
        titles = titles or _among(free, usual.ITEM_NAMES) or _qualified(free, usual.TITLES | usual.ITEM_NAMES)
        bodies = _among(free, usual.BODIES) or _qualified(free, usual.BODIES)
    if not titles and not bodies:
        raise InputError(
            f"{table.path}: no text column among {listed(table.own_names)}: name it with --text-column (as a.b if it "
            "is nested, or by its number if the file has no header), or add a header row"
        )
    return (*_at_most_one(table, titles, "text"), *_at_most_one(table, bodies, "text"))


def id_column(table: Table, options: ReadOptions) -> int | None:
    """Choose the column of ids, if there is one."""
    if options.id_column is not None:
        return next(iter(_named(table, options, "id_column")), None)
    names = table.own_names
    found = _among(names, {"id"}) or _among(names, usual.IDS) or _among(names, usual.LESSER_IDS)
    return next(iter(_at_most_one(table, found, "id")), None)


def label_columns(table: Table, options: ReadOptions, texts: Sequence[int], within: int | None) -> tuple[int, ...]:
    """Choose any. A partition may give the label or complete its levels, but never casts doubt on the file's own."""
    if options.label_columns:
        return _named(table, options, "label_columns")
    taken = texts if within is None or within in _level_columns(table.path, table.names) else (*texts, within)
    free = ["" if position in taken else name for position, name in enumerate(table.names)]
    lists = _among(free, {"paths"})
    if len(lists) == 1 and table.holds_lists(lists[0]):
        return tuple(lists)
    try:
        labels = _usual_labels(table.path, free)
    except InputError:
        if not (labels := _usual_labels(table.path, free[: len(table.own_names)])):
            raise
    lists += _among(free, usual.LABEL_LISTS)
    return tuple(labels or (lists if options.multi_label and len(lists) == 1 else ()))


def one_hot_columns(table: Table, layout: Layout) -> tuple[int, ...]:
    """Find the columns whose first rows hold only 0 and 1, or true and false. One such column alone is not one-hot."""
    plain_columns = (at for at in range(len(table.names)) if not table.type_of(at).num_fields)
    free = [at for at in plain_columns if at not in (*layout.texts, layout.id) and table.type_of(at) not in _BYTES]
    chunk = next(table.chunks(free), None) if len(free) > 1 else None
    found = [at for at in free if chunk and switches(list(filter(None, chunk.strings(at).unique().to_pylist())))]
    return tuple(found) if len(found) > 1 else ()


def _usual_labels(path: Path, names: list[str]) -> list[int]:
    levels = _level_columns(path, names)
    whole = [position for position in _among(names, usual.LABELS) if position not in levels]
    if len(whole) + bool(levels) > 1:
        raise InputError(
            f"{path}: the label could be in {listed(names, whole + levels)}: choose with --label-column, "
            "repeated if there is one column a level"
        )
    return levels or whole


def _level_columns(path: Path, names: list[str]) -> list[int]:
    numbered = sorted((level, position) for position, name in enumerate(names) if (level := level_of(name)) is not None)
    if numbered:
        levels = [level for level, _ in numbered]
        positions = [position for _, position in numbered]
        if levels[0] > 1 or levels != list(range(levels[0], levels[0] + len(levels))):
            raise InputError(
                f"{path}: the columns {listed(names, positions)} skip or repeat a level: name those meant with "
                "--label-column, top level first"
            )
        return positions
    for ranks in usual.RANKS:
        found = [_among(names, {rank}) for rank in ranks]
        if all(found[:2]):
            return [positions[0] for positions in found if positions]
    return []


def _named(table: Table, options: ReadOptions, field: str) -> tuple[int, ...]:
    """Find the columns that an option names. One that training read is never replaced by a guess."""
    path, names, given, role = table.path, table.names, getattr(options, field), field.partition("_")[0]
    flag, positions = "--keep-columns" if role == "keep" else f"--{role}-column", []
    for wanted in [given] if given and isinstance(given, str) else given or ():
        found = [position for position, name in enumerate(names) if name == wanted] or _among(names, {plain(wanted)})
        if not found and field in options.recalled:
            raise InputError(
                f"{path}: the model was trained with the {role} column {wanted!r}, which is not among {listed(names)}: "
                f"add it, or {_INSTEAD[role]}"
            )
        if not found:
            near = get_close_matches(wanted, names, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the columns are {listed(names)}"
            raise InputError(f"{path}: there is no column {wanted!r}, which {flag} names: {hint}")
        if (n := len(found)) > 1:
            raise InputError(f"{path}: {n} columns are called {wanted!r}, which {flag} names: rename all but one")
        positions += found
    return tuple(positions)


def _at_most_one(table: Table, found: list[int], role: str) -> list[int]:
    if len(found) > 1:
        names = listed(table.names, found)
        raise InputError(f"{table.path}: {names} could each be the {role}: choose with --{role}-column")
    return found


def _qualified(names: list[str], wanted: Collection[str]) -> list[int]:
    """Find the only column that has a usual name with a remark after it."""
    found = [position for position, name in enumerate(names) if unqualified(name) in wanted]
    return found if len(found) == 1 else []


def _among(names: list[str], wanted: Collection[str]) -> list[int]:
    return [position for position, name in enumerate(names) if plain(name) in wanted]


def listed(names: Sequence[str], positions: Sequence[int] | None = None) -> str:
    """Quote some names, or those at some positions, for a message."""
    chosen = names if positions is None else [names[position] for position in positions]
    return ", ".join(repr(name[:40]) for name in chosen[:12]) + (", …" if len(chosen) > 12 else "")
