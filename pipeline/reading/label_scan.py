"""One pass over the labels and ids of the whole input, before any work is spent on its texts."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.labels.parser import LabelError, LabelReader, detect_separator, label_keys, shown
from pipeline.labels.taxonomy import LabelPath
from pipeline.limits import MAX_CATEGORIES
from pipeline.reading.columns import Layout, is_level_name
from pipeline.reading.label_warnings import label_warnings
from pipeline.reading.options import ReadOptions
from pipeline.reading.repeats import hashes_of, repeat_counter
from pipeline.reading.table import Chunk, Table
from pipeline.reading.taxonomies.declared import declared_tree
from pipeline.runtime.arrow import as_strings, numbers_as_text, path_array, string_array, string_scalar

log = logging.getLogger(__name__)

Places = dict[str, tuple[Table, int]]  # each distinct label's key, with the table and row where it first stands


@dataclass(frozen=True)
class Source:
    """A table, its name in the output and the columns to read from it."""

    name: str
    table: Table
    layout: Layout

    def keys(self, chunk: Chunk) -> pa.Array:
        """Each row's label, as one string."""
        labels = self.layout.labels
        levels = len(labels) > 1 or is_level_name(self.table.names[labels[0]])
        return label_keys([chunk.columns[column] for column in labels], levels=levels)

    def ids(self, chunk: Chunk) -> pa.Array:
        """Each row's id as given, or else its number."""
        numbers = numbers_as_text(chunk.rows)
        if self.layout.id is None:
            return numbers
        empty = string_scalar("")
        given = as_strings(chunk.columns[self.layout.id]).fill_null(empty)
        return pc.if_else(pc.equal(given, empty), numbers, given)


@dataclass(frozen=True)
class Labels:
    """The path of every distinct label in the input."""

    keys: pa.Array
    paths: pa.Array


def scan_labels(sources: Sequence[Source]) -> Places:
    """Collect the distinct labels, stopping just past their limit, and warn of repeated ids."""
    places: Places = {}
    with repeat_counter() as counter:
        for source in sources:
            ids = [] if source.layout.id is None else [source.layout.id]
            columns = [*source.layout.labels, *ids]
            for chunk in source.table.chunks(columns) if columns else ():
                try:
                    if ids:
                        counter.add(source.ids(chunk))
                    if source.layout.labels and len(places) <= MAX_CATEGORIES + 1:
                        _note_labels(places, source, chunk)
                except pa.ArrowException as error:
                    raise unusable_column(source.table, error) from None
        n_repeats, examples = counter.repeats()
    if n_repeats:
        _warn_of_repeats(sources, n_repeats, examples)
    return places


survey = scan_labels


def unusable_column(table: Table, error: Exception) -> InputError:
    """The error for a column that Arrow cannot write as strings, such as one of bytes that are not UTF-8."""
    return InputError(f"{table.path}: a column cannot be read as text ({error}): store it as UTF-8 strings")


def _note_labels(places: Places, source: Source, chunk: Chunk) -> None:
    keys = source.keys(chunk)
    if any(key not in places for key in pc.unique(keys).to_pylist()):
        for key, row in zip(keys.to_pylist(), chunk.rows.tolist(), strict=True):
            places.setdefault(key, (source.table, row))


def _warn_of_repeats(sources: Sequence[Source], n_repeats: int, examples: np.ndarray) -> None:
    """Read on to the second row with one of these ids, to name it."""
    seen = set()
    for source in sources:
        for chunk in source.table.chunks([source.layout.id]) if source.layout.id is not None else ():
            ids = source.ids(chunk)
            for at in np.flatnonzero(np.isin(hashes_of(ids), examples)):
                value = ids[at].as_py()
                if value in seen:
                    where = f"{source.table.path}, row {chunk.rows[at]:,}"
                    log.warning("%s: duplicate id %r (%d in all); every row is kept", where, value[:80], n_repeats)
                    return
                seen.add(value)


def read_labels(places: Places, options: ReadOptions, *, strict: bool) -> Labels | None:
    """Read each distinct label. Unless ``strict``, a fault is a warning, and leaves its rows without a label."""
    tree = declared_tree(options)
    if not places:
        return None
    where = next(iter(places.values()))[0].path
    try:
        if len(places) > MAX_CATEGORIES + 1:  # one more for the empty label
            raise InputError(f"{where}: over the limit of {MAX_CATEGORIES:,} categories: check --label-column")
        reader = tree or LabelReader(places, options.path_separator or detect_separator(places, where))
    except InputError as error:
        if strict:
            raise
        log.warning("%s. Its labels are left out", error)
        return None
    paths: list[LabelPath] = []
    faults = []
    for key in places:
        try:
            paths.append(reader.path(key))
        except LabelError as error:
            paths.append(())
            faults.append((key, error))
    if faults:
        key, fault = faults[0]
        others = f" ({len(faults) - 1:,} more labels have faults)" if len(faults) > 1 else ""
        message = f"{_place(places, key)}: the label {shown(key)} {fault}{others}"
        if strict:
            raise InputError(message)
        log.warning("%s. Such rows are predicted, with no true_path", message)
    keys = list(places)
    for position, remark in label_warnings(paths) if strict and tree is None else ():
        log.warning("%s: %s", _place(places, keys[position]), remark)
    return Labels(string_array(keys), path_array(paths))


def _place(places: Places, key: str) -> str:
    table, row = places[key]
    return f"{table.path}, row {row:,}"
