"""The streaming writer of one Parquet file."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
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
    waiting: list[pa.Table] = []
    writing: list[Future[None]] = []  # at most one row group
    size = np.zeros(2, int)

    def add(table: pa.Table) -> None:
        waiting.append(table)
        size[:] += len(table), table.nbytes
        if (size >= (GROUP_ROWS, GROUP_BYTES)).any():
            encode_waiting()

    def encode_waiting() -> None:
        while writing:
            writing.pop().result()
        if size[0]:
            writing.append(thread.submit(writer.write_table, pa.concat_tables(waiting)))
        waiting[:], size[:] = [], 0

    with whole_file(path) as file:
        writer = pq.ParquetWriter(file, schema, compression="snappy", **_encodings(schema))
        try:
            with ThreadPoolExecutor(1) as thread:
                yield add
                encode_waiting()
                encode_waiting()  # which now only waits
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
