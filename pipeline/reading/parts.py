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
from pipeline.reading.added_columns import open_file
from pipeline.reading.columns import choose_layout
from pipeline.reading.files import InputFile
from pipeline.reading.label_scan import Labels, Source, read_labels, scan_labels, unusable_column
from pipeline.reading.options import ReadOptions
from pipeline.reading.table import BATCH_CHARACTERS, BATCH_ROWS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table
from pipeline.runtime.arrow import as_strings, is_flat_list, joined_lists, string_buffers
from pipeline.runtime.documents import LABEL_SET_TYPE, Documents

# Signs that a backslash is itself: a Windows path, TeX, or any other use than \n, \r\n and \, .
_REAL_BACKSLASH = r"\b[A-Za-z]:\\|\\n(?:u|eq?|abla)\b|\\[^nr,]|\\r[^\\]"


@dataclass(frozen=True)
class TablePart:
    """A table whose labels have been checked, or a piece of one."""

    source: Source
    labels: Labels | None
    keep_types: bool
    split: str | None  # "train" or "test"; None where labels are neither learnt nor scored

    @property
    def kept_types(self) -> dict[str, pa.DataType]:
        """The types of the batches' kept columns."""
        table, kept = self.source.table, self.source.layout.kept
        return {name: table.type_of(column) if self.keep_types else pa.string() for name, column in kept.items()}

    def batches(self) -> Iterator[Documents]:
        """Read the documents."""
        table, layout = self.source.table, self.source.layout
        labels = layout.labels if self.labels else ()
        wanted = (*layout.texts, *labels, *layout.kept.values(), layout.id, layout.within)
        for chunk in table.chunks([column for column in wanted if column is not None]) if layout.texts else ():
            try:
                batch = self._batch(chunk)
            except pa.ArrowException as error:
                raise unusable_column(table, error) from None
            batch = without_empty_labels(batch) if self.split else batch
            yield from bounded(batch, table.path if self.split == "train" else None)

    def _batch(self, chunk: Chunk) -> Documents:
        source, layout = self.source, self.source.layout
        texts = reduce(_followed_by, (_text(chunk.columns[column], source.table) for column in layout.texts))
        if texts.nbytes > MAX_ROW_LENGTH and (overlong := pc.utf8_length(texts).to_numpy() > MAX_ROW_LENGTH).any():
            raise InputError(f"{source.table.path}, row {chunk.rows[overlong][0]:,}: {ROW_TOO_LONG}")
        labels = self.labels.of(source, chunk) if self.labels else pa.nulls(len(texts), LABEL_SET_TYPE)
        kept = {name: _kept(chunk.columns[layout.kept[name]], kind) for name, kind in self.kept_types.items()}
        within = None if layout.within is None else as_strings(chunk.columns[layout.within])
        return Documents(source.name, chunk.rows, source.ids(chunk), texts, labels, kept, within=within)


def without_empty_labels(batch: Documents) -> Documents:
    """Take the label from each row that has no text, so that it is neither learnt nor scored, but still predicted."""
    empty = is_empty(batch.texts)
    return replace(batch, labels=pc.if_else(empty, None, batch.labels)) if empty.true_count else batch


def is_empty(texts: pa.Array) -> pa.Array:
    """Whether each text is nothing but white space."""
    return pc.or_(pc.equal(texts, ""), pc.utf8_is_space(texts))


def _text(column: pa.Array, table: Table) -> pa.Array:
    strings = joined_lists(column, " ") if is_flat_list(column) else as_strings(column)  # sentences, or tokens
    strings = strings.fill_null("")
    utf8, offsets = string_buffers(strings)  # these are many times as fast to search as each string
    if table.escapes_line_breaks and b"\\n" in utf8[offsets[0] : offsets[-1]].tobytes():
        unescaped = pc.replace_substring_regex(strings, r"(?:\\r)?\\n", "\n")
        return pc.if_else(pc.match_substring_regex(strings, _REAL_BACKSLASH), strings, unescaped)
    return strings


def _followed_by(first: pa.Array, second: pa.Array) -> pa.Array:
    either_empty = pc.or_(pc.equal(first, ""), pc.equal(second, ""))
    return pc.binary_join_element_wise(first, second, pc.if_else(either_empty, "", "\n"))


def _kept(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Strings are null where empty, so that files of all formats give the same values."""
    if kind != pa.string():
        return column
    strings = as_strings(column)
    return pc.if_else(pc.equal(strings, ""), None, strings)


def bounded(batch: Documents, refuse_in: Path | str | None) -> Iterator[Documents]:
    """Split a batch by its rows and characters, and cut overlong texts, or refuse the labelled ones in a named file."""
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
    firsts = np.unique(starts // BATCH_CHARACTERS + np.arange(len(batch)) // BATCH_ROWS, return_index=True)[1].tolist()
    for rows in map(slice, firsts, [*firsts[1:], len(batch)]):
        yield replace(batch.slice(rows), texts=texts[rows], n_cut=int(overlong[rows].sum()))


def open_parts(files: Sequence[InputFile], options: ReadOptions) -> list[TablePart]:
    """Check some files that are to be predicted, and return their parts: at least one for each.

    A bad label is only a warning here, and an overlong text is cut.
    """
    sources = [source_of(file.source, open_file(file, options), options, strict=False) for file in files]
    return parts_of(sources, read_labels(scan_labels(sources, options), options, strict=False), options)


def source_of(name: str, table: Table, options: ReadOptions, *, strict: bool) -> Source:
    """Choose a table's columns."""
    return Source(name, table, choose_layout(table, options, strict=strict))


def parts_of(
    sources: Iterable[Source], labels: Labels | None, options: ReadOptions, split: str | None = None
) -> list[TablePart]:
    """Split tables whose labels have been checked into parts."""
    pieces = (replace(source, table=piece) for source in sources for piece in source.table.pieces())
    return [TablePart(piece, labels, options.keep_types, split) for piece in pieces]
