"""The streaming writer of one Parquet file."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.runtime.atomic import refuse_foreign, whole_file
from pipeline.stage5_predict.footer import FOOTER_KEY, Footer, read_footer

GROUP_ROWS = 2**16  # a row group ends at whichever of these two comes first
GROUP_BYTES = 2**24


def check_output_file(path: Path, sample: bool = False) -> None:
    """Raise InputError if writing would replace someone else's file, or answers on real data with a sample's."""
    footer = read_footer(path)
    refuse_foreign(path, lambda _: footer is not None, "a file of predictions")
    if sample and footer is not None and not footer.get("sample"):
        raise InputError(f"{path} holds the answers of a real model, which a sample's do not replace: write elsewhere")


@contextmanager
def table_writer(
    path: Path, schema: pa.Schema, footer: Footer, scratch: Path | None = None
) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that takes tables in order. The caller holds the lock. A column that a table lacks is null."""
    schema = schema.with_metadata({FOOTER_KEY: json.dumps(footer)})
    with whole_file(path, scratch) as file:
        writer = pq.ParquetWriter(file, schema, compression="snappy", **_encodings(schema))
        try:
            groups = _RowGroups(writer)
            yield groups.add
            groups.flush()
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
    lists = [f"{name}.list.element" for name in ("path", "true_path", "alternatives.list.element.path", "terms")]
    return {"use_dictionary": strings + lists, "write_statistics": flat}


class _RowGroups:
    """Gathers batches into row groups that are large enough to read quickly."""

    def __init__(self, writer: pq.ParquetWriter) -> None:
        self._writer = writer
        self._tables: list[pa.Table] = []
        self._rows = self._bytes = 0

    def add(self, table: pa.Table) -> None:
        schema = self._writer.schema
        given = dict(zip(map(str.casefold, table.column_names), table.columns, strict=True))
        columns = [given.get(field.name.casefold(), pa.nulls(len(table), field.type)) for field in schema]
        self._tables.append(pa.Table.from_arrays(columns, schema=schema))
        self._rows += len(table)
        self._bytes += table.nbytes
        if self._rows >= GROUP_ROWS or self._bytes >= GROUP_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._rows:
            self._writer.write_table(pa.concat_tables(self._tables))
        self._tables, self._rows, self._bytes = [], 0, 0
