"""Parquet, which stays in Arrow's memory from the file to the batch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import BATCH_CHARACTERS, BATCH_ROWS, Chunk, Table, chunks_of

_PIECE_ROWS = 8 * BATCH_ROWS  # smaller row groups are read together


@dataclass
class ParquetTable(Table):
    """Consecutive row groups of a Parquet file."""

    path: Path
    names: list[str]
    groups: dict[int, int]  # each row group's number of rows
    rows_before: int = 0

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of(self._blocks(columns) if self.groups else (), self.rows_before + 1)

    def _blocks(self, columns: Sequence[int]) -> Iterator[dict[int, pa.Array]]:
        names, groups = [self.names[column] for column in columns], list(self.groups)
        with _opened(self.path) as file:
            for batch in file.iter_batches(_batch_rows(file, groups, names), groups, names, use_threads=False):
                batch.validate(full=True)  # Parquet's strings are not checked to be UTF-8
                yield {column: _decoded(batch.column(name)) for column, name in zip(columns, names, strict=True)}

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
    with _opened(path) as file:
        sizes = {group: file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)}
        return ParquetTable(path, file.schema_arrow.names, {group: size for group, size in sizes.items() if size})


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    with open_bytes(path) as stream:
        try:
            # With a buffer and no prefetching, a row group is read page by page, however large it is.
            yield pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
        except (pa.ArrowException, OSError, KeyError, StopIteration, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole Parquet file ({cause}): write or copy it again") from None


def _batch_rows(file: pq.ParquetFile, groups: list[int], names: list[str]) -> int:
    """Take fewer rows at a time where they are long. The footer understates values that repeat, so see a few too."""
    first = next(file.iter_batches(8, groups, names, use_threads=False))
    stated = (group.total_byte_size / group.num_rows for group in map(file.metadata.row_group, groups))
    widest = max(first.nbytes / len(first), *stated)
    return int(np.clip(4 * BATCH_CHARACTERS / max(widest, 1), 1, BATCH_ROWS))


def _decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
