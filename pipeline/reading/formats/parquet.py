"""Parquet, which stays in Arrow's memory from the file to the batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.formats.arrow import ArrowTable, open_typed
from pipeline.reading.table import BATCH_BYTES, BATCH_ROWS, MAX_ROW_LENGTH, ROW_TOO_LONG, Chunk, Table, chunks_of

_PIECE_ROWS = 8 * BATCH_ROWS  # smaller row groups are read together
_WORST_BATCH_BYTES = 4 * BATCH_BYTES  # if every row held the longest value in the dictionary


@dataclass
class ParquetTable(ArrowTable):
    """Consecutive row groups of a Parquet file."""

    groups: dict[int, int] = field(default_factory=dict)  # each row group's number of rows
    rows_before: int = 0

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of(self._blocks(columns) if self.groups else (), self.rows_before + 1)

    def _blocks(self, columns: Sequence[int]) -> Iterator[dict[int, pa.Array]]:
        names = [self.names[at] for at in columns if at < len(self.stored)] or self.names[:1]  # one, to count the rows
        with open_typed(self.path, "Parquet") as stream:
            file = _reader(stream)
            size = self._batch_rows(file, stream, names)
            batches = file.iter_batches(size, list(self.groups), names, use_threads=False)
            yield from self._read(batches, columns, self.rows_before)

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
    with open_typed(path, "Parquet") as stream:
        file = _reader(stream)
        sizes = {group: file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)}
        table = ParquetTable.of(path, file.schema_arrow, sum(sizes.values()))
        return replace(table, groups={group: size for group, size in sizes.items() if size})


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
