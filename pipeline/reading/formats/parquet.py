"""Parquet, which stays in Arrow's memory from the file to the batch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.formats.arrow_columns import TypedColumns
from pipeline.reading.streams import open_seekable
from pipeline.reading.table import BATCH_BYTES, BATCH_ROWS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table, chunks_of

_PIECE_ROWS = 8 * BATCH_ROWS  # smaller row groups are read together
_WORST_BATCH_BYTES = 4 * BATCH_BYTES  # if every row held the longest value in the dictionary


@dataclass
class ParquetTable(Table):
    """Consecutive row groups of a Parquet file."""

    path: Path
    names: list[str]
    columns: TypedColumns
    groups: dict[int, int]  # each row group's number of rows
    rows_before: int = 0

    def type_of(self, column: int) -> pa.DataType:
        return self.columns.type_of(column)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of(self._blocks(list(columns)) if self.groups else (), self.rows_before + 1)

    def _blocks(self, columns: list[int]) -> Iterator[dict[int, pa.Array]]:
        names = self.columns.stored_names(columns)
        rows_before = self.rows_before
        with _opened(self.path) as (file, stream):
            size = self._batch_rows(file, stream, names)
            for batch in file.iter_batches(size, list(self.groups), names, use_threads=False):
                yield self.columns.read(batch, columns, rows_before)
                rows_before += len(batch)

    def _batch_rows(self, file: pq.ParquetFile, stream: Any, names: list[str]) -> int:
        """Take fewer rows at a time where they are long.

        The footer gives their mean size, but counts a repeated value once. So the dictionaries are looked at too, and
        the first few rows.
        """
        mean = longest = 0.0
        for group, n_rows in self.groups.items():
            chunks = _column_chunks(file, group, names)
            mean = max(mean, sum(chunk.total_uncompressed_size for chunk in chunks) / n_rows)
            if mean > MAX_ROW_LENGTH:
                raise InputError(f"{self.path}: {ROW_TOO_LONG}")
            may_be_long = [
                chunk.path_in_schema
                for chunk in chunks
                if chunk.physical_type == "BYTE_ARRAY"
                and chunk.has_dictionary_page
                and chunk.total_uncompressed_size * min(n_rows, BATCH_ROWS) > _WORST_BATCH_BYTES
            ]
            longest = max(longest, _longest_in_dictionaries(file, stream, group, may_be_long))
        size = min(BATCH_ROWS, BATCH_BYTES / max(mean, 1), _WORST_BATCH_BYTES / max(longest, 1))
        first = next(file.iter_batches(max(1, int(min(size, 8))), list(self.groups), names, use_threads=False))
        return max(1, int(min(size, BATCH_BYTES * len(first) / max(first.nbytes, 1))))

    def pieces(self) -> Sequence[Table]:
        pieces = [replace(self, groups={})]
        size = 0
        for group, n_rows in self.groups.items():
            if size >= _PIECE_ROWS:
                pieces.append(replace(self, groups={}, rows_before=pieces[-1].rows_before + size))
                size = 0
            pieces[-1].groups[group] = n_rows
            size += n_rows
        return pieces


def open_parquet(path: Path) -> ParquetTable:
    """Read the footer."""
    with _opened(path) as (file, _):
        sizes = {group: file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)}
        columns = TypedColumns.of(path, file.schema_arrow, sum(sizes.values()))
        return ParquetTable(path, columns.names, columns, {group: size for group, size in sizes.items() if size})


@contextmanager
def _opened(path: Path) -> Iterator[tuple[pq.ParquetFile, Any]]:
    with open_seekable(path) as stream:
        try:
            yield _reader(stream), stream
        except (pa.ArrowException, OSError, KeyError, StopIteration, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole Parquet file ({cause}): write or copy it again") from None


def _reader(stream: Any, **options: Any) -> pq.ParquetFile:
    """With a buffer and no prefetching, a row group is read page by page, however large it is."""
    return pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True, **options)


def _column_chunks(file: pq.ParquetFile, group: int, names: list[str]) -> list[pq.ColumnChunkMetaData]:
    """Find where some columns, or the values inside their lists, lie in a row group."""
    row_group = file.metadata.row_group(group)
    chunks = map(row_group.column, range(row_group.num_columns))
    return [chunk for chunk in chunks if chunk.path_in_schema in names or chunk.path_in_schema.split(".")[0] in names]


def _longest_in_dictionaries(file: pq.ParquetFile, stream: Any, group: int, paths: list[str]) -> int:
    """One row that is read without decoding brings the whole dictionary with it."""
    if not paths:
        return 0
    encoded = _reader(stream, metadata=file.metadata, read_dictionary=paths)
    longest = 0
    for cells in next(encoded.iter_batches(1, [group], paths, use_threads=False)).columns:
        while isinstance(cells, pa.ListArray | pa.LargeListArray):
            cells = cells.values
        if isinstance(cells, pa.DictionaryArray):
            longest += pc.max(pc.binary_length(cells.dictionary)).as_py() or 0
    return longest
