"""Choosing a table's text, label and id columns."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading import column_names as usual
from pipeline.reading.column_names import level_of, plain, unqualified
from pipeline.reading.options import ReadOptions
from pipeline.reading.review_cells import is_review
from pipeline.reading.table import Table

log = logging.getLogger(__name__)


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
    if strict and is_review(names) and not options.given().label_columns:
        raise InputError(f"{path} is a review, and people's work is in its column correction: give it to --corrections")
    within = position_of(path, names, options.within_column, "--within-column") if options.within_column else None
    texts = text_columns(table, options)
    _require_recalled(table, options, "id_column", "name another with --id-column, or '' to number the rows")
    ids = id_column(path, names if options.id_column else table.in_file.names, options.id_column)
    kept = {name: position_of(path, names, name, "--keep-columns") for name in options.keep_columns}
    try:
        _require_recalled(table, options, "label_columns", "name the labels' columns with --label-column")
        labels = _label_columns(table, options, texts, within)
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
    _require_recalled(table, options, "text_columns", "name the columns to read with --text-column")
    if options.text_columns:
        return tuple(position_of(table.path, table.names, name, "--text-column") for name in options.text_columns)
    path, names = table.path, table.in_file.names
    taken = set(map(plain, (*options.label_columns, options.id_column or "", options.within_column or "")))
    free = ["" if plain(name) in taken else name for name in names]
    if exact := _among(free, {"text"}):
        titles, bodies = _among(free, usual.TITLES), exact
    else:
        titles = _among(free, usual.TITLES) or _among(free, usual.ITEM_NAMES)
        titles = titles or _qualified(free, usual.TITLES | usual.ITEM_NAMES)
        bodies = _among(free, usual.BODIES) or _qualified(free, usual.BODIES)
    if not titles and not bodies:
        raise InputError(
            f"{path}: no text column among {listed(names)}: name it with --text-column (as a.b if it is nested, or by "
            "its number if the file has no header), or add a header row"
        )
    return (*_at_most_one(path, names, titles, "text"), *_at_most_one(path, names, bodies, "text"))


def _at_most_one(path: Path, names: list[str], found: list[int], role: str) -> list[int]:
    if len(found) > 1:
        raise InputError(f"{path}: {listed(names, found)} could each be the {role}: choose with --{role}-column")
    return found


def _require_recalled(table: Table, options: ReadOptions, field: str, remedy: str) -> None:
    """A column that training read is never replaced by a guess."""
    wanted = getattr(options, field) if field in options.recalled else ()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if not _among(table.names, {plain(name)}):
            raise InputError(
                f"{table.path}: the model was trained with the {field.partition('_')[0]} column {name!r}, which is "
                f"not among {listed(table.names)}: add it, or {remedy}"
            )


def _qualified(names: list[str], wanted: Collection[str]) -> list[int]:
    """Find the only column that has a usual name with a remark after it."""
    found = [position for position, name in enumerate(names) if unqualified(name) in wanted]
    return found if len(found) == 1 else []


def _label_columns(table: Table, options: ReadOptions, texts: tuple[int, ...], within: int | None) -> tuple[int, ...]:
    """A partition's folder may give the label or complete its levels, but never casts doubt on the file's own."""
    path, names, given = table.path, table.names, options.label_columns
    if within is not None and within not in _level_columns(path, names):
        texts = (*texts, within)
    lists = _among(names, {"paths"})
    if len(lists) == 1 and not given and lists[0] not in texts and table.holds_lists(lists[0]):
        return tuple(lists)
    try:
        labels = label_columns(path, names, given, texts)
    except InputError:
        labels = () if given else label_columns(path, table.in_file.names, given, texts)
        if not labels:
            raise
    lists += _among(names, usual.LABEL_LISTS)
    return labels or (tuple(lists) if options.multi_label and len(lists) == 1 else ())


def label_columns(path: Path, names: list[str], given: Sequence[str], taken: Collection[int] = ()) -> tuple[int, ...]:
    """Choose the columns that hold the label, if there are any."""
    if given:
        return tuple(position_of(path, names, name, "--label-column") for name in given)
    free = ["" if position in taken else name for position, name in enumerate(names)]
    levels = _level_columns(path, free)
    whole = [position for position in _among(free, usual.LABELS) if position not in levels]
    if len(whole) + bool(levels) > 1:
        raise InputError(
            f"{path}: the label could be in {listed(names, whole + levels)}: choose with --label-column, "
            "repeated if there is one column a level"
        )
    return tuple(levels or whole)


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


def id_column(path: Path, names: list[str], given: str | None) -> int | None:
    """Choose the column of ids, if there is one."""
    if given is not None:
        return position_of(path, names, given, "--id-column") if given else None
    found = _among(names, {"id"}) or _among(names, usual.IDS) or _among(names, usual.LESSER_IDS)
    return next(iter(_at_most_one(path, names, found, "id")), None)


def position_of(path: Path, names: list[str], wanted: str, flag: str) -> int:
    """Find a column that the user named."""
    found = [position for position, name in enumerate(names) if name == wanted] or _among(names, {plain(wanted)})
    if len(found) > 1:
        raise InputError(f"{path}: {len(found)} columns are called {wanted!r}, which {flag} names: rename all but one")
    if not found:
        near = get_close_matches(wanted, names, 1)
        hint = f"did you mean {near[0]!r}?" if near else f"the columns are {listed(names)}"
        raise InputError(f"{path}: there is no column {wanted!r}, which {flag} names: {hint}")
    return found[0]


def _among(names: list[str], wanted: Collection[str]) -> list[int]:
    return [position for position, name in enumerate(names) if plain(name) in wanted]


def listed(names: Sequence[str], positions: Sequence[int] | None = None) -> str:
    """Quote some names, or those at some positions, for a message."""
    chosen = names if positions is None else [names[position] for position in positions]
    return ", ".join(repr(name[:40]) for name in chosen[:12]) + (", …" if len(chosen) > 12 else "")
