"""One pass over the labels and ids of the whole input, before any work is spent on its texts."""

import logging
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import NOTICE, InputError
from pipeline.limits import MAX_CATEGORIES
from pipeline.reading.column_names import is_level_name, plain
from pipeline.reading.columns import Layout
from pipeline.reading.labels.cells import Cell, LabelRules, cell_of, switches, trimmed
from pipeline.reading.labels.label_warnings import label_warnings
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import Chunk, Table
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_array
from pipeline.runtime.documents import LABEL_SET_TYPE, label_set_array
from pipeline.tree.taxonomy import LabelSet, Taxonomy, joined

log = logging.getLogger(__name__)

Places = dict[str, tuple["Source", int]]  # each distinct label's key, with the source and row where it first stands

_END = "\x1f"  # follows each name of a list, or of level columns, in a key
_TAG_LENGTH = 8


@dataclass(frozen=True)
class Source:
    """A table, its name in the output and the columns to read from it."""

    name: str
    table: Table
    layout: Layout

    @cached_property
    def label_names(self) -> tuple[str, ...]:
        """The names of the label columns."""
        return tuple(trimmed(self.table.names[column]) for column in self.layout.labels)

    def keys(self, chunk: Chunk) -> pa.Array:
        """Each row's label as one string, after a tag of the columns' names, on which its meaning depends."""
        names = self.label_names
        columns = [chunk.columns[column] for column in self.layout.labels]
        is_level = len(names) > 1 or is_level_name(names[0])
        is_list = not is_level and is_flat_list(columns[0])
        end = _END if is_level or is_list else ""
        cells = ((joined_lists(column, _END) if is_list else as_strings(column)).fill_null("") for column in columns)
        tag = f"{zlib.crc32(ascii(names).encode()):0{_TAG_LENGTH}x}"
        return pc.binary_join_element_wise(tag, *(part for cell in cells for part in (cell, end)), "")

    def cell(self, key: str, *, multi_label: bool) -> Cell:
        """Read a key. A list is known to be a path where it came from a column ``path``, or from several columns."""
        names, label = self.label_names, key[_TAG_LENGTH:]
        value = label.split(_END)[:-1] if _END in label else label
        if len(names) > 1:
            return cell_of(value, names, is_path=all(map(is_level_name, names)) and not multi_label)
        return cell_of(value, is_path=is_level_name(names[0]) or plain(names[0]).endswith("path"))

    def ids(self, chunk: Chunk) -> pa.Array:
        """Each row's id as given, or else its number."""
        numbers = pa.array(chunk.rows).cast(pa.string())
        if self.layout.id is None:
            return numbers
        given = as_strings(chunk.columns[self.layout.id]).fill_null("")
        return pc.if_else(pc.equal(given, ""), numbers, given)


@dataclass(frozen=True)
class Labels:
    """The paths of every distinct label in the input, and how they were read."""

    keys: pa.Array
    sets: pa.Array  # LABEL_SET_TYPE: the paths of each key
    multi_label: bool  # whether a row may have several
    path_separator: str | None  # None for arrows, and where no label is joined
    label_separator: str | None
    example: tuple[str, LabelSet] | None  # a label as it was written, and as it was read

    def of(self, source: Source, chunk: Chunk) -> pa.Array:
        """Return a chunk's labels, as ``Documents`` holds them."""
        if not source.layout.labels:
            return pa.nulls(len(chunk.rows), LABEL_SET_TYPE)
        positions = pc.index_in(source.keys(chunk), value_set=self.keys)
        if positions.null_count:
            raise InputError(f"{source.table.path}: the file changed while it was being read: run again")
        return self.sets.take(positions)

    def any_labelled(self, places: Places) -> bool:
        """Whether any of the scanned rows has a label."""
        return any(key in places for key in self.keys.filter(self.sets.is_valid()).to_pylist())


def one_hot_columns(table: Table, taken: Collection[int]) -> tuple[int, ...]:
    """Find the columns whose first rows hold only 0 and 1, or true and false. One such column alone is not one-hot."""
    free = [column for column in range(len(table.names)) if column not in taken]
    chunk = next(table.chunks(free), None) if len(free) > 1 else None
    if chunk is None:
        return ()

    def holds_switches(cells: pa.Array) -> bool:
        is_plain = not pa.types.is_nested(cells.type) and not pa.types.is_binary(cells.type)
        return is_plain and bool(switches(list(filter(None, pc.unique(as_strings(cells)).to_pylist()))))

    found = tuple(column for column in free if holds_switches(chunk.columns[column]))
    return found if len(found) > 1 else ()


def scan_labels(sources: Sequence[Source], options: ReadOptions) -> Places:
    """Collect the distinct labels, stopping just past their limit, and warn of repeated ids."""
    places: Places = {}
    limit = _limit(_is_multi_label(sources, options))
    hashes = [np.empty(0, np.int64)]
    for source in sources:
        ids = [] if source.layout.id is None else [source.layout.id]
        columns = [*source.layout.labels, *ids]
        for chunk in source.table.chunks(columns) if columns else ():
            try:
                if ids:
                    hashes.append(np.fromiter(map(hash, source.ids(chunk).to_pylist()), np.int64))
                if source.layout.labels and len(places) <= limit:
                    keys = source.keys(chunk)
                    firsts = pc.index_in(pc.unique(keys), keys).to_numpy()
                    for key, row in zip(keys.take(firsts).to_pylist(), chunk.rows[firsts].tolist(), strict=True):
                        places.setdefault(key, (source, row))
            except pa.ArrowException as error:
                raise unusable_column(source.table, error) from None
    ordered = np.sort(np.concatenate(hashes))
    if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
        _warn_of_repeats(sources, len(repeats), set(repeats[:1000].tolist()))
    return places


def unusable_column(table: Table, error: Exception) -> InputError:
    """The error for a column that Arrow cannot write as strings, such as one of bytes that are not UTF-8."""
    return InputError(f"{table.path}: a column cannot be read as text ({error}): store it as UTF-8 strings")


def _warn_of_repeats(sources: Sequence[Source], n_repeats: int, examples: set[int]) -> None:
    """Read on to the second row with one of these ids, to name it."""
    seen = set()
    for source in sources:
        for chunk in source.table.chunks([source.layout.id]) if source.layout.id is not None else ():
            for row, value in zip(chunk.rows, source.ids(chunk).to_pylist(), strict=True):
                if value in seen:
                    where = f"{source.table.path}, row {row:,}"
                    log.warning("%s: duplicate id %r (%d in all); every row is kept", where, value[:80], n_repeats)
                    return
                if hash(value) in examples:
                    seen.add(value)


def read_labels(places: Places, options: ReadOptions, *, strict: bool) -> Labels | None:
    """Read each distinct label. Unless ``strict``, a fault is a warning, and leaves its rows without a label."""
    keys = list(places)
    sources = list({id(source): source for source, _ in places.values()}.values())
    where = sources[0].table.path if sources else None
    rules = label_rules(options, where, multi_label=_is_multi_label(sources, options))  # checks any taxonomy file
    if not places:
        return None
    try:
        if len(places) > _limit(rules.multi_label):
            raise InputError(f"{rules.where}: over the limit of {MAX_CATEGORIES:,} categories: check --label-column")
        parsed = parse_labels([places[key][0].cell(key, multi_label=rules.multi_label) for key in keys], rules)
    except InputError as error:
        if strict:
            raise
        log.warning("%s. Its labels are left out", error)
        return None

    def cell_at(position: int) -> tuple[str, str, str]:
        source, row = places[keys[position]]
        return str(source.table.path), f"row {row:,}", written_label(keys[position])

    try:
        parsed.check(cell_at)
    except InputError as error:
        if strict:
            raise
        log.warning("%s. Such rows are predicted, with no true_path", error)
    for position, remark in label_warnings(parsed.sets) if strict and rules.taxonomy is None else ():
        log.log(NOTICE, "%s, %s: %s", *cell_at(position)[:2], remark)
    # The example is the first cell that shows most of how labels are read: several paths, or else several names.
    labelled = [position for position, paths in enumerate(parsed.sets) if paths]
    shown = max(labelled, key=lambda at: (len(parsed.sets[at]) > 1, len(parsed.sets[at][0]) > 1), default=None)
    return Labels(
        keys=string_array(keys),
        sets=label_set_array(parsed.sets),
        multi_label=rules.multi_label,
        path_separator=parsed.path_separator,
        label_separator=parsed.label_separator if rules.multi_label else None,
        example=None if shown is None else (cell_at(shown)[2], parsed.sets[shown]),
    )


def label_rules(options: ReadOptions, where: object, *, multi_label: bool) -> LabelRules:
    """What the options tell the parser. A taxonomy that is no file is the model's, which new labels may add to."""
    is_the_models = isinstance(options.taxonomy, Taxonomy)
    return LabelRules(
        where=where,
        path_separator=options.path_separator,
        separator_is_recalled="path_separator" in options.recalled,
        multi_label=multi_label,
        label_separator=options.label_separator,
        taxonomy=declared_taxonomy(options),
        taxonomy_title="the model's taxonomy" if is_the_models else options.taxonomy,
        allow_unknown=is_the_models,
    )


def written_label(key: str) -> str:
    """Write one of ``Source.keys`` as a person would recognise it."""
    return joined(key[_TAG_LENGTH:].rstrip(_END).split(_END))


def _is_multi_label(sources: Iterable[Source], options: ReadOptions) -> bool:
    has_paths = any(list(map(plain, source.label_names)) == ["paths"] for source in sources)
    return options.multi_label or options.label_separator is not None or has_paths


def _limit(multi_label: bool) -> int:
    """How many distinct cells there may be, the empty one among them. Sets of labels are more than their categories."""
    return MAX_CATEGORIES * (10 if multi_label else 1) + 1
