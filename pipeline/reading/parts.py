"""The one path from a table of any format to batches of documents."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.column_names import is_level_name, plain
from pipeline.reading.columns import Layout
from pipeline.reading.labels.cells import Cell, cell_of, trimmed
from pipeline.reading.table import BATCH_CHARACTERS, BATCH_ROWS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table
from pipeline.runtime.arrow import is_flat_list, string_buffers
from pipeline.runtime.documents import LABEL_SET_TYPE, Documents, label_set_array
from pipeline.tree.taxonomy import LabelSet, joined

_END = "\x1f"  # follows each name of a list, or of level columns, in a label's key
_TAG_LENGTH = 8
# Signs that a backslash is itself: a Windows path, TeX, or any other use than \n, \r\n and \, .
_REAL_BACKSLASH = r"\b[A-Za-z]:\\|\\n(?:u|eq?|abla)\b|\\[^nr,]|\\r[^\\]"


@dataclass(frozen=True)
class Labels:
    """The paths of every distinct label in the input, and how they were read."""

    keys: pa.Array  # as ``TablePart.keys`` writes them
    sets: pa.Array  # LABEL_SET_TYPE: the paths of each key
    multi_label: bool  # whether a row may have several
    path_separator: str | None  # None for arrows, and where no label is joined
    label_separator: str | None
    example: tuple[str, LabelSet] | None  # a label as it was written, and as it was read


@dataclass(frozen=True)
class TablePart:
    """A table or a piece of one, its name in the output, and the columns to read from it."""

    name: str
    table: Table
    layout: Layout
    split: str | None = None  # "train" or "test"; None where labels are neither learnt nor scored
    keep_types: bool = True
    labels: Labels | None = None  # once they have been checked
    corrected: dict[int, LabelSet] = field(default_factory=dict)  # by row: labels that replace the table's own

    @property
    def kept_types(self) -> dict[str, pa.DataType]:
        kept = self.layout.kept
        return {name: self.table.type_of(column) if self.keep_types else pa.string() for name, column in kept.items()}

    @cached_property
    def label_names(self) -> tuple[str, ...]:
        return tuple(trimmed(self.table.names[column]) for column in self.layout.labels)

    def batches(self) -> Iterator[Documents]:
        layout = self.layout
        wanted = (*layout.texts, *(layout.labels if self.labels else ()), *layout.kept.values())
        for chunk in self.table.chunks([*wanted, layout.id, layout.within]) if layout.texts else ():
            kept = {name: _kept(chunk, layout.kept[name], kind) for name, kind in self.kept_types.items()}
            within = None if layout.within is None else _kept(chunk, layout.within, pa.string())
            ids, texts, labels = self.ids(chunk), self.texts(chunk), self._sets(chunk)
            if self.corrected and not self.corrected.keys().isdisjoint(chunk.rows.tolist()):
                labels = label_set_array(list(map(self.corrected.get, chunk.rows.tolist(), labels.to_pylist())))
            batch = Documents(self.name, chunk.rows, ids, texts, labels, kept, within=within)
            batch = without_empty_labels(batch) if self.split else batch
            yield from bounded(batch, chunk.path if self.split == "train" else None)

    def ids(self, chunk: Chunk) -> pa.Array:
        """Each row's id as given, or else its number."""
        numbers = pa.array(chunk.rows).cast(pa.string())
        given = numbers if self.layout.id is None else chunk.strings(self.layout.id)
        return pc.if_else(pc.equal(given, ""), numbers, given)

    def texts(self, chunk: Chunk) -> pa.Array:
        """Each row's text columns, joined by line breaks."""
        columns = (chunk.strings(column, " ") for column in self.layout.texts)  # a list is of sentences, or tokens
        texts = reduce(_followed_by, map(_with_line_breaks, columns) if self.table.escapes_line_breaks else columns)
        if texts.nbytes > MAX_ROW_LENGTH and (overlong := pc.utf8_length(texts).to_numpy() > MAX_ROW_LENGTH).any():
            raise InputError(f"{chunk.path}, row {chunk.rows[overlong][0]:,}: {ROW_TOO_LONG}")
        return texts

    def keys(self, chunk: Chunk) -> pa.Array:
        """Each row's label as one string, after a tag of the columns' names, on which its meaning depends."""
        names, columns = self.label_names, self.layout.labels
        is_level = len(names) > 1 or is_level_name(names[0])
        end = _END if is_level or is_flat_list(chunk.columns[columns[0]]) else ""
        cells = (chunk.strings(column, "" if is_level else _END) for column in columns)
        tag = f"{zlib.crc32(ascii(names).encode()):0{_TAG_LENGTH}x}"
        return pc.binary_join_element_wise(tag, *(part for cell in cells for part in (cell, end)), "")

    def cell(self, key: str, *, multi_label: bool) -> Cell:
        """Read a key. A list is known to be a path where it came from a column ``path``, or from several columns."""
        names, label = self.label_names, key[_TAG_LENGTH:]
        value = label.split(_END)[:-1] if _END in label else label
        if len(names) > 1:
            return cell_of(value, names, is_path=all(map(is_level_name, names)) and not multi_label)
        return cell_of(value, is_path=is_level_name(names[0]) or plain(names[0]).endswith("path"))

    def _sets(self, chunk: Chunk) -> pa.Array:
        if not (self.labels and self.layout.labels):
            return pa.nulls(len(chunk.rows), LABEL_SET_TYPE)
        positions = pc.index_in(self.keys(chunk), value_set=self.labels.keys)
        if positions.null_count:
            raise InputError(f"{chunk.path}: the file changed while it was being read: run again")
        return self.labels.sets.take(positions)


def written_label(key: str) -> str:
    """Write one of ``TablePart.keys`` as a person would recognise it."""
    return joined(key[_TAG_LENGTH:].rstrip(_END).split(_END))


def without_empty_labels(batch: Documents) -> Documents:
    """Take the label from each row that has no text, so that it is neither learnt nor scored, but still predicted."""
    empty = is_empty(batch.texts)
    return replace(batch, labels=pc.if_else(empty, None, batch.labels)) if empty.true_count else batch


def is_empty(texts: pa.Array) -> pa.Array:
    """Whether each text is nothing but white space."""
    return pc.or_(pc.equal(texts, ""), pc.utf8_is_space(texts))


def _with_line_breaks(strings: pa.Array) -> pa.Array:
    utf8, offsets = string_buffers(strings)  # these are many times as fast to search as each string
    if b"\\n" in utf8[offsets[0] : offsets[-1]].tobytes():
        unescaped = pc.replace_substring_regex(strings, r"(?:\\r)?\\n", "\n")
        return pc.if_else(pc.match_substring_regex(strings, _REAL_BACKSLASH), strings, unescaped)
    return strings


def _followed_by(first: pa.Array, second: pa.Array) -> pa.Array:
    either_empty = pc.or_(pc.equal(first, ""), pc.equal(second, ""))
    return pc.binary_join_element_wise(first, second, pc.if_else(either_empty, "", "\n"))


def _kept(chunk: Chunk, column: int, kind: pa.DataType) -> pa.Array:
    """Strings are null where empty, so that files of all formats give the same values."""
    if kind != pa.string():
        return chunk.columns[column]
    strings = chunk.strings(column)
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
