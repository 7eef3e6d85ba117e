"""The streaming writer of one Parquet file."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.runtime.atomic import whole_file
from pipeline.stage5_predict.footer import FOOTER_KEY, Footer

GROUP_ROWS = 2**16  # a row group ends at whichever of these two comes first
GROUP_BYTES = 2**24
_NAME_COLUMNS = (  # the nested columns whose strings repeat
    *(f"{name}.list.element" for name in ("path", "true_path", "alternatives.list.element.path", "terms")),
    *(f"{name}.list.element.list.element" for name in ("paths", "true_paths")),
)


@contextmanager
def table_writer(path: Path, schema: pa.Schema, footer: Footer) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that takes tables of ``schema`` in order. The file appears if the block succeeds.

    Row groups are encoded in a thread of their own, so that the caller goes on reading and feeding its workers.
    """
    schema = schema.with_metadata({FOOTER_KEY: json.dumps(footer)})
    with whole_file(path) as file:
        writer = pq.ParquetWriter(file, schema, compression="snappy", **_encodings(schema))
        try:
            with ThreadPoolExecutor(1) as thread:
                groups = _RowGroups(writer, thread)
                yield groups.add
                groups.finish()
        except BaseException:
            with suppress(OSError, pa.ArrowException):  # the file is discarded, and the first failure is the cause
                writer.close()
            writer.is_open = False
            raise
        writer.close()


def _encodings(schema: pa.Schema) -> dict[str, list[str]]:
    """Dictionaries only for strings that repeat, and statistics only for flat columns: that halves the time."""
    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
    strings = [field.name for field in schema if field.type == pa.string() and field.name != "id"]
    return {"use_dictionary": [*strings, *_NAME_COLUMNS], "write_statistics": flat}


class _RowGroups:
    """Gathers batches into row groups that are large enough to read quickly. At most one is being written."""

    def __init__(self, writer: pq.ParquetWriter, thread: ThreadPoolExecutor) -> None:
        self._writer = writer
        self._thread = thread
        self._writing: Future[None] | None = None
        self._tables: list[pa.Table] = []
        self._n_rows = 0
        self._n_bytes = 0

    def add(self, table: pa.Table) -> None:
        self._tables.append(table)
        self._n_rows += len(table)
        self._n_bytes += table.nbytes
        if self._n_rows >= GROUP_ROWS or self._n_bytes >= GROUP_BYTES:
            self._writing = self._thread.submit(self._writer.write_table, self._take_group())

    def finish(self) -> None:
        group = self._take_group()
        if len(group):
            self._writer.write_table(group)

    def _take_group(self) -> pa.Table:
        """Wait until the last group is written, and return the rows gathered since."""
        if self._writing:
            self._writing.result()
        group = pa.concat_tables(self._tables or [self._writer.schema.empty_table()])
        self._tables = []
        self._n_rows = 0
        self._n_bytes = 0
        return group
