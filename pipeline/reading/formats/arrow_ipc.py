"""Arrow's own files and streams: Feather, and what Hugging Face's ``save_to_disk`` writes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.formats.arrow_columns import TypedColumns
from pipeline.reading.streams import open_seekable
from pipeline.reading.table import BATCH_ROWS, Chunk, Table, chunks_of

_FILE_SIGNATURE = b"ARROW1"
_END_OF_STREAM = bytes(4)


@dataclass
class ArrowTable(Table):
    """An Arrow file, read one of its own batches at a time."""

    path: Path
    names: list[str]
    columns: TypedColumns

    def type_of(self, column: int) -> pa.DataType:
        return self.columns.type_of(column)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return chunks_of(self._blocks(list(columns)))

    def _blocks(self, columns: list[int]) -> Iterator[dict[int, pa.Array]]:
        rows_before = 0
        with _opened(self.path) as (_, batches):
            for batch in batches:
                batch.validate(full=True)  # its offsets come straight from the file
                for start in range(0, len(batch), BATCH_ROWS):
                    yield self.columns.read(batch.slice(start, BATCH_ROWS), columns, rows_before + start)
                rows_before += len(batch)


def open_arrow(path: Path) -> ArrowTable:
    """Read the schema."""
    with _opened(path) as (schema, batches):
        n_rows = sum(map(len, batches)) if b"pandas" in (schema.metadata or {}) else None
        columns = TypedColumns.of(path, schema, n_rows)
        return ArrowTable(path, columns.names, columns)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
    with open_seekable(path) as stream:
        try:
            is_file = stream.read(len(_FILE_SIGNATURE)) == _FILE_SIGNATURE
            stream.seek(-len(_END_OF_STREAM), 2)
            if not is_file and stream.read() != _END_OF_STREAM:
                raise OSError("it is cut short")
            stream.seek(0)
            if is_file:
                file = pa.ipc.open_file(stream)
                yield file.schema, map(file.get_batch, range(file.num_record_batches))
            else:
                batches = pa.ipc.open_stream(stream)
                yield batches.schema, iter(batches)
        except (pa.ArrowException, OSError, KeyError, MemoryError, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"{path}: not a whole Arrow file ({cause}): write or copy it again") from None
