"""A Parquet file of ours: its streaming writer, and the footer that says how it was made.

Version 2 added the optional columns. Version 3 adds the digests of the rows, for the results in a folder.
"""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.runtime.atomic import refuse_foreign, whole_file

VERSION = 3
FOOTER_KEY = b"hierle"
Footer = dict[str, Any]
GROUP_ROWS = 2**16  # a row group ends at whichever of these two comes first
GROUP_BYTES = 2**24
_NAME_COLUMNS = (  # the nested columns whose strings repeat
    *(f"{name}.list.element" for name in ("path", "true_path", "alternatives.list.element.path", "terms")),
    *(f"{name}.list.element.list.element" for name in ("paths", "true_paths")),
)


@contextmanager
def table_writer(to: Path | BytesIO, schema: pa.Schema, footer: Footer) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that takes tables of ``schema`` in order. A file appears only if the block succeeds.

    Row groups are encoded in a thread of their own, so that the caller goes on reading and feeding its workers.
    """
    schema = schema.with_metadata({FOOTER_KEY: json.dumps(footer)})
    # Dictionaries only for strings that repeat, and statistics only for flat columns: that halves the time.
    repeating = [*(field.name for field in schema if field.type == pa.string() and field.name != "id"), *_NAME_COLUMNS]
    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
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

    with whole_file(to) if isinstance(to, Path) else nullcontext(to) as file:
        writer = pq.ParquetWriter(file, schema, compression="snappy", use_dictionary=repeating, write_statistics=flat)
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


def read_metadata(path: Path) -> tuple[pq.FileMetaData, Footer] | None:
    """Return the metadata and the footer of a file that this program wrote, or None for anything else."""
    with suppress(OSError, KeyError, ValueError, pa.ArrowException):
        if path.is_file():
            with path.open("rb") as file:
                metadata = pq.read_metadata(file)
            footer = json.loads((metadata.metadata or {})[FOOTER_KEY])
            return (metadata, footer) if isinstance(footer, dict) else None
    return None


def read_footer(path: Path) -> Footer | None:
    """Return the footer alone."""
    found = read_metadata(path)
    return found[1] if found else None


def check_output_file(path: Path, sample: bool = False) -> None:
    """Raise InputError if writing would replace someone else's file, or answers on real data with a sample's."""
    footer = read_footer(path) or {}
    refuse_foreign(path, lambda _: "version" in footer and "review" not in footer, "a file of predictions")
    if sample and footer and not footer.get("sample"):
        raise InputError(f"{path} holds the answers of a real model, which a sample's do not replace: write elsewhere")
