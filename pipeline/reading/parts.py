"""The one path from a table of any format to batches of documents."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.added_columns import open_file
from pipeline.reading.columns import Layout, choose_layout
from pipeline.reading.files import InputFile, Stamps
from pipeline.reading.label_scan import Labels, Source, read_labels, scan_labels, unusable_column
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import BATCH_CHARACTERS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_buffers, string_scalar
from pipeline.runtime.documents import LABEL_SET_TYPE, Documents
from pipeline.tree.taxonomy import SEPARATOR

# Signs that a backslash is itself: a Windows path, TeX, or any other use than \n, \r\n and \, .
_REAL_BACKSLASH = r"\b[A-Za-z]:\\|\\n(?:u|eq?|abla)\b|\\[^nr,]|\\r[^\\]"


@dataclass(frozen=True)
class TablePart:
    """A table whose labels have been checked, or a piece of one."""

    source: Source
    labels: Labels | None
    stamps: Stamps
    keep_types: bool
    split: str | None  # "train" or "test"; None where labels are neither learnt nor scored

    @property
    def kept_types(self) -> dict[str, pa.DataType]:
        """The types of the batches' kept columns."""
        table, kept = self.source.table, self.source.layout.kept
        return {name: table.type_of(column) if self.keep_types else pa.string() for name, column in kept.items()}

    def batches(self) -> Iterator[Documents]:
        """Read the documents. A file that has changed since it was opened is an ``InputError``."""
        with self.stamps.watching():
            layout = self.source.layout
            wanted = {*layout.texts, *layout.kept.values(), *(layout.labels if self.labels else ())}
            columns = sorted(wanted.union(column for column in (layout.id, layout.within) if column is not None))
            for chunk in self.source.table.chunks(columns) if columns else ():
                try:
                    batch = self._batch(chunk)
                except pa.ArrowException as error:
                    raise unusable_column(self.source.table, error) from None
                batch = without_empty_labels(batch) if self.split else batch
                yield from bounded(batch, self.source.table.path if self.split == "train" else None)

    def _batch(self, chunk: Chunk) -> Documents:
        source = self.source
        texts = _texts(source, chunk)
        if texts.nbytes > MAX_ROW_LENGTH and (overlong := pc.utf8_length(texts).to_numpy() > MAX_ROW_LENGTH).any():
            raise InputError(f"{source.table.path}, row {chunk.rows[overlong][0]:,}: {ROW_TOO_LONG}")
        labels = self.labels.of(source, chunk) if self.labels else pa.nulls(len(texts), LABEL_SET_TYPE)
        types = self.kept_types
        kept = {name: _kept(chunk.columns[column], types[name]) for name, column in source.layout.kept.items()}
        within = None
        if source.layout.within is not None:
            cells = as_strings(chunk.columns[source.layout.within]).dictionary_encode()
            within = pa.array(map(_within, cells.dictionary.to_pylist()), pa.string()).take(cells.indices)
        return Documents(source.name, chunk.rows, source.ids(chunk), texts, labels, kept, within=within)


def _within(cell: str) -> str | None:
    """A cell's text, with the names of a list joined; None if it is empty."""
    with suppress(ValueError, RecursionError):
        if cell.startswith("["):
            cell = SEPARATOR.join(str(name) for name in json.loads(cell, parse_int=str, parse_float=str) if name)
    return cell.strip() or None


def without_empty_labels(batch: Documents) -> Documents:
    """Take the label from each row that has no text, so that it is neither learnt nor scored, but still predicted."""
    is_empty = _is_empty(batch.texts)
    if not is_empty.true_count:
        return batch
    return replace(batch, labels=pc.if_else(is_empty, pa.nulls(len(batch), LABEL_SET_TYPE), batch.labels))


def count_empty(sources: Iterable[Source]) -> tuple[int, int]:
    """Count the rows without text, and all the rows."""
    n_empty = n_rows = 0
    for source in sources:
        for chunk in source.table.chunks(sorted(set(source.layout.texts))) if source.layout.texts else ():
            n_rows += len(chunk.rows)
            with suppress(pa.ArrowException):  # reading the rows will report it
                n_empty += _is_empty(_texts(source, chunk)).true_count
    return n_empty, n_rows


def _is_empty(texts: pa.Array) -> pa.Array:
    return pc.or_(pc.equal(texts, string_scalar("")), pc.utf8_is_space(texts))


def _texts(source: Source, chunk: Chunk) -> pa.Array:
    return reduce(_followed_by, (_text(chunk.columns[column], source.table) for column in source.layout.texts))


def _text(column: pa.Array, table: Table) -> pa.Array:
    strings = joined_lists(column, " ") if is_flat_list(column) else as_strings(column)  # sentences, or tokens
    strings = strings.fill_null(string_scalar(""))
    utf8, offsets = string_buffers(strings)  # these are many times as fast to search as each string
    if table.in_file.escapes_line_breaks and b"\\n" in utf8[offsets[0] : offsets[-1]].tobytes():
        unescaped = pc.replace_substring_regex(strings, r"(?:\\r)?\\n", "\n")
        return pc.if_else(pc.match_substring_regex(strings, _REAL_BACKSLASH), strings, unescaped)
    return strings


def _followed_by(first: pa.Array, second: pa.Array) -> pa.Array:
    empty = string_scalar("")
    either_empty = pc.or_(pc.equal(first, empty), pc.equal(second, empty))
    return pc.binary_join_element_wise(first, second, pc.if_else(either_empty, empty, string_scalar("\n")))


def _kept(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Strings are null where empty, so that files of all formats give the same values."""
    if kind != pa.string():
        return column
    strings = as_strings(column)
    return pc.if_else(pc.equal(strings, string_scalar("")), pa.nulls(len(strings), pa.string()), strings)


def bounded(batch: Documents, refuse_in: Path | str | None) -> Iterator[Documents]:
    """Split a batch by its size in characters, and cut overlong texts, or refuse the labelled ones in a named file."""
    lengths = pc.utf8_length(batch.texts).to_numpy()
    overlong = lengths > MAX_TEXT_LENGTH
    for at in np.flatnonzero(overlong) if refuse_in else ():
        if batch.labels[at].is_valid:
            raise InputError(
                f"{refuse_in}, row {batch.rows[at]:,}: the text is over the limit of {MAX_TEXT_LENGTH:,} "
                "characters: shorten it, or leave the row out"
            )
    texts = pc.utf8_slice_codeunits(batch.texts, 0, MAX_TEXT_LENGTH) if overlong.any() else batch.texts
    lengths = np.minimum(lengths, MAX_TEXT_LENGTH)
    starts = np.cumsum(lengths) - lengths
    firsts = np.unique(starts // BATCH_CHARACTERS, return_index=True)[1].tolist()
    for rows in map(slice, firsts, [*firsts[1:], len(batch)]):
        yield replace(batch.slice(rows), texts=texts[rows], n_cut=int(overlong[rows].sum()))


def open_parts(files: Sequence[InputFile], options: ReadOptions) -> list[TablePart]:
    """Check some files that are to be predicted, and return their parts: at least one for each.

    A bad label is only a warning here, and an overlong text is cut.
    """
    stamps = Stamps.of(file.path for file in files)
    with stamps.watching():
        sources = [source_of(file.source, open_file(file, options), options, strict=False) for file in files]
        labels = read_labels(scan_labels(sources, options), options, strict=False)
    return parts_of(sources, labels, stamps, options)


def source_of(name: str, table: Table, options: ReadOptions, *, strict: bool) -> Source:
    """Choose a table's columns."""
    if not table.names:
        return Source(name, table, Layout((), (), None, {}))
    if table.in_file.description:
        options = ReadOptions(keep_columns=options.keep_columns, within_column=options.within_column)
    return Source(name, table, choose_layout(table, options, strict=strict))


def parts_of(
    sources: Iterable[Source], labels: Labels | None, stamps: Stamps, options: ReadOptions, split: str | None = None
) -> list[TablePart]:
    """Split tables whose labels have been checked into parts. ``split`` is "train" or "test" for a corpus's."""
    return [
        TablePart(replace(source, table=piece), labels, stamps.only(piece.path), options.keep_types, split)
        for source in sources
        for piece in source.table.pieces()
    ]
