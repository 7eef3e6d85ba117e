"""One pass over the whole input, which checks its labels and ids before any work is spent on its texts."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from pipeline.errors import NOTICE, InputError
from pipeline.limits import MAX_CATEGORIES
from pipeline.reading.added_columns import open_file
from pipeline.reading.column_names import plain
from pipeline.reading.columns import choose_layout
from pipeline.reading.files import InputFile
from pipeline.reading.labels.cells import LabelRules
from pipeline.reading.labels.label_warnings import label_warnings
from pipeline.reading.labels.parser import parse_labels
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import Labels, TablePart, is_empty, written_label
from pipeline.reading.table import Table
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import label_set_array
from pipeline.tree.taxonomy import Taxonomy

log = logging.getLogger(__name__)

Places = dict[str, tuple[TablePart, int]]  # each distinct label's key, with the table and row where it first stands


def open_parts(files: Sequence[InputFile], options: ReadOptions) -> list[TablePart]:
    """Check some files that are to be predicted, and return their parts: at least one for each.

    A bad label is only a warning here, and an overlong text is cut.
    """
    tables = [part_of(file.source, open_file(file, options), options) for file in files]
    return in_pieces(tables, read_labels(scan(tables, options)[0], options, strict=False))


def part_of(name: str, table: Table, options: ReadOptions, split: str | None = None) -> TablePart:
    """Choose a table's columns."""
    return TablePart(name, table, choose_layout(table, options, strict=split == "train"), split, options.keep_types)


def in_pieces(tables: Iterable[TablePart], labels: Labels | None) -> list[TablePart]:
    """Give scanned tables their labels, and split them into parts that can be read independently."""
    return [replace(part, table=piece, labels=labels) for part in tables for piece in part.table.pieces()]


def scan(tables: Sequence[TablePart], options: ReadOptions) -> tuple[Places, list[str]]:
    """Collect the distinct labels, stopping just past their limit, and warn of repeated ids.

    In a corpus's split, also count the rows without text, and return a line for the summary if there are any.
    """
    places: Places = {}
    limit, hashes, n_rows, n_empty = _limit(_is_multi_label(tables, options)), [np.empty(0, np.int64)], 0, 0
    for part in tables:
        layout, texts = part.layout, part.layout.texts if part.split else ()
        columns = [*texts, *layout.labels, layout.id]
        for chunk in part.table.chunks(columns) if columns != [None] else ():
            if texts:
                n_rows, n_empty = n_rows + len(chunk.rows), n_empty + is_empty(part.texts(chunk)).true_count
            if layout.id is not None:
                hashes.append(np.fromiter(map(hash, part.ids(chunk).to_pylist()), np.int64))
            if layout.labels and len(places) <= limit:
                keys = part.keys(chunk)
                firsts = pc.index_in(pc.unique(keys), keys).to_numpy()
                for key, row in zip(keys.take(firsts).to_pylist(), chunk.rows[firsts].tolist(), strict=True):
                    places.setdefault(key, (part, row))
    ordered = np.sort(np.concatenate(hashes))
    if len(repeats := ordered[1:][ordered[1:] == ordered[:-1]]):
        _warn_of_repeats(tables, len(repeats), set(repeats[:1000].tolist()))
    if not n_empty:
        return places, []
    if n_empty == n_rows:
        raise InputError(f"{tables[0].table.path}: no row has a text: name the column of texts with --text-column")
    rows = "test rows" if tables[0].split == "test" else "rows"
    return places, [f"{n_empty:,} of {n_rows:,} {rows} have no text, and are neither learnt nor scored"]


def _warn_of_repeats(tables: Sequence[TablePart], n_repeats: int, examples: set[int]) -> None:
    """Read on to the second row with one of these ids, to name it."""
    seen = set()
    for part in tables:
        for chunk in part.table.chunks([part.layout.id]) if part.layout.id is not None else ():
            for row, value in zip(chunk.rows, part.ids(chunk).to_pylist(), strict=True):
                if value in seen:
                    where = f"{chunk.path}, row {row:,}"
                    log.warning("%s: duplicate id %r (%d in all); every row is kept", where, value[:80], n_repeats)
                    return
                if hash(value) in examples:
                    seen.add(value)


def read_labels(places: Places, options: ReadOptions, *, strict: bool) -> Labels | None:
    """Read each distinct label. Unless ``strict``, a fault is a warning, and leaves its rows without a label."""
    keys = list(places)
    tables = list({id(part): part for part, _ in places.values()}.values())
    where = tables[0].table.path if tables else None
    rules = label_rules(options, where, multi_label=_is_multi_label(tables, options))  # checks any taxonomy file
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
        part, row = places[keys[position]]
        return str(part.table.path), f"row {row:,}", written_label(keys[position])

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
    example = None if shown is None else (written_label(keys[shown]), parsed.sets[shown])
    separators = parsed.path_separator, parsed.label_separator if rules.multi_label else None
    return Labels(string_array(keys), label_set_array(parsed.sets), rules.multi_label, *separators, example)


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


def _is_multi_label(tables: Iterable[TablePart], options: ReadOptions) -> bool:
    has_paths = any(list(map(plain, part.label_names)) == ["paths"] for part in tables)
    return options.multi_label or options.label_separator is not None or has_paths


def _limit(multi_label: bool) -> int:
    """How many distinct cells there may be, the empty one among them. Sets of labels are more than their categories."""
    return MAX_CATEGORIES * (10 if multi_label else 1) + 1
