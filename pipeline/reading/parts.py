"""The one path from a table of any format to batches of documents."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.columns import Layout, choose_layout
from pipeline.reading.files import InputFile
from pipeline.reading.formats.detection import open_table
from pipeline.reading.formats.lines import LineTable
from pipeline.reading.label_scan import Labels, Places, Source, read_labels, scan_labels, unusable_column
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import BATCH_CHARACTERS, Chunk, Table
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_scalar
from pipeline.runtime.batch import PATH_TYPE, Batch, Part


@dataclass(frozen=True)
class TablePart:
    """A surveyed table, or a piece of one."""

    source: Source
    labels: Labels | None
    training: bool  # a labelled text over the limit is refused, not cut

    def batches(self) -> Iterator[Batch]:
        """Read the documents."""
        layout = self.source.layout
        if not layout.texts:  # an empty file
            return
        wanted = {*layout.texts, *layout.kept.values(), *(layout.labels if self.labels else ())}
        for chunk in self.source.table.chunks(sorted(wanted if layout.id is None else wanted | {layout.id})):
            try:
                texts, ids = self._texts(chunk), self.source.ids(chunk)
                unlabelled = pa.nulls(len(ids), PATH_TYPE), None
                paths, label_sets = self.labels.of(self.source, chunk) if self.labels else unlabelled
                kept = {name: _kept(chunk.columns[column]) for name, column in layout.kept.items()}
            except pa.ArrowException as error:
                raise unusable_column(self.source.table, error) from None
            whole = Batch(self.source.name, chunk.rows, ids, texts, paths, kept, label_sets=label_sets)
            yield from bounded(whole, self.source.table.path if self.training else None)

    def _texts(self, chunk: Chunk) -> pa.Array:
        empty = string_scalar("")
        columns = [_text(chunk.columns[column]).fill_null(empty) for column in self.source.layout.texts]

        def followed(first: pa.Array, second: pa.Array) -> pa.Array:
            either_empty = pc.or_(pc.equal(first, empty), pc.equal(second, empty))
            return pc.binary_join_element_wise(first, second, pc.if_else(either_empty, empty, string_scalar("\n")))

        return reduce(followed, columns)


def _text(column: pa.Array) -> pa.Array:
    if is_flat_list(column):  # sentences, or tokens
        return joined_lists(column, " ")
    return as_strings(column)


def _kept(column: pa.Array) -> pa.Array:
    """Kept columns are strings, null where empty, so that files of all formats give the same schema."""
    strings = as_strings(column)
    return pc.if_else(pc.equal(strings, string_scalar("")), pa.nulls(len(strings), pa.string()), strings)


def bounded(batch: Batch, refuse_in: Path | str | None) -> Iterator[Batch]:
    """Split a batch by its size in characters, and cut overlong texts, or refuse the labelled ones in a named file."""
    lengths = pc.utf8_length(batch.texts).to_numpy()
    overlong = lengths > MAX_TEXT_LENGTH
    texts = batch.texts
    if overlong.any():
        for at in np.flatnonzero(overlong) if refuse_in else ():
            if batch.paths[at].is_valid:
                raise InputError(
                    f"{refuse_in}, row {batch.rows[at]:,}: the text is over the limit of {MAX_TEXT_LENGTH:,} "
                    "characters: shorten it, or leave the row out"
                )
        texts = pc.utf8_slice_codeunits(texts, 0, MAX_TEXT_LENGTH)
    ends = np.cumsum(np.minimum(lengths, MAX_TEXT_LENGTH))
    start = 0
    while start < len(batch):
        before = ends[start - 1] if start else 0
        rows = slice(start, int(np.searchsorted(ends, before + BATCH_CHARACTERS)) + 1)
        n_cut = int(overlong[rows].sum())
        yield replace(batch.slice(rows), texts=texts[rows], n_cut=n_cut)
        start = rows.stop


def open_parts(files: Iterable[InputFile], options: ReadOptions, *, training: bool = False) -> list[Part]:
    """Check some files and return their parts, at least one for each.

    Training needs labels, and refuses a bad one or an overlong text. Prediction warns of the one and cuts the other.
    """
    sources = [as_source(file.source, open_table(file.path, options), options, training) for file in files]
    places = scan_labels(sources, options)
    labels = read_labels(places, options, strict=training)
    if training:
        require_labels(sources, places, labels)
    return parts_of(sources, labels, training=training)


def as_source(name: str, table: Table, options: ReadOptions, need_labels: bool) -> Source:
    """Choose a table's columns."""
    if not table.names:
        return Source(name, table, Layout((), (), None, {}))
    if table.own_names:
        options = ReadOptions(keep_columns=options.keep_columns)
    return Source(name, table, choose_layout(table.path, table.names, options, need_labels=need_labels))


def require_labels(sources: Sequence[Source], places: Places, labels: Labels | None) -> None:
    """Refuse to train on input that has no labelled row."""
    if not sources:
        raise InputError("there are no files to learn from: check the path, and that their names end as in .csv")
    where = str(sources[0].table.path) + (f" and {len(sources) - 1} more files" if len(sources) > 1 else "")
    if labels is None or not places:
        raise InputError(f"{where}: there are no rows to learn from: give a header and some labelled rows below it")
    if not labels.any_labelled(places):
        remedy = "fill in the label column, or name another with --label-column"
        if isinstance(sources[0].table, LineTable):
            remedy = "add a header row such as 'text,label', or begin each line as in '__label__Food'"
        raise InputError(f"{where}: no row has a label: {remedy}")


def parts_of(sources: Iterable[Source], labels: Labels | None, *, training: bool) -> list[Part]:
    """Split surveyed tables into parts."""
    return [
        TablePart(replace(source, table=piece), labels, training)
        for source in sources
        for piece in source.table.pieces()
    ]
