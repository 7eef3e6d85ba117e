"""A folder of results: the name of each input's file, what it was made from, and the columns that all files share.

Each result's footer describes its input. There is no separate ledger that a kill could leave out of step.
"""

import logging
import os
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.runtime.atomic import shortened
from pipeline.runtime.digest import file_digest, file_stamp
from pipeline.stage5_predict.footer import SCHEMA_VERSION, footer_in, read_schema
from pipeline.stage5_predict.parquet import GROUP_ROWS, table_writer

# A subfolder would escape `*.parquet`, pyarrow passes over a leading `_` or `.`, and DuckDB over a backslash.
# A `%` is escaped only where it could be taken for one of these escapes, so no two inputs share a name.
_AWKWARD = re.compile(r"^[_.]|[/\\]|%(?=2E|5F|2F|5C|25)")
log = logging.getLogger(__name__)


def result_name(source: str) -> str:
    """Return the name of the result of the input ``source``."""
    return shortened(_AWKWARD.sub(lambda found: f"%{ord(found[0]):02X}", source), 240) + ".parquet"


def describe_input(path: Path) -> dict[str, Any]:
    """Return what a later run needs to tell whether ``path`` has changed."""
    stamp = file_stamp(path)  # first, so that a change during the reading shows
    return {"stamp": stamp, "digest": file_digest(path)}


def is_unchanged(path: Path, described: Any) -> bool:
    """Tell whether ``path`` holds what it did. It is read only if its size is the same and its times are not."""
    if not isinstance(described, dict):
        return False
    stamp, then = file_stamp(path), described["stamp"]
    return stamp == then or (stamp[0] == then[0] and file_digest(path) == described["digest"])


def read_results(folder: Path) -> tuple[dict[str, dict[str, Any]], dict[tuple[pa.Field, ...], list[Path]]]:
    """Return the footers of the results in ``folder`` by file name, and the files that have each set of columns."""
    footers, layouts = {}, dict[tuple[pa.Field, ...], list[Path]]()
    for path in sorted(folder.glob("*.parquet")):
        schema = read_schema(path)
        if schema is None or (footer := footer_in(schema)) is None:
            continue
        if footer.get("version") != SCHEMA_VERSION:
            raise InputError(
                f"{path} has the schema version {footer.get('version')!r}, and this program writes version "
                f"{SCHEMA_VERSION}: upgrade hierle, or write to another folder"
            )
        if "input" in footer:  # else it is another command's file, and stays as it is
            footers[path.name] = footer
            layouts.setdefault(tuple(schema), []).append(path)
    return footers, layouts


def share_columns(layouts: dict[tuple[pa.Field, ...], list[Path]], wanted: pa.Schema, scratch: Path) -> pa.Schema:
    """Return the columns of the folder with any new ones of ``wanted``, having added those to the earlier results.

    DuckDB and Polars refuse files whose columns differ. So all files are rewritten first, and renamed in one burst.
    """
    columns: dict[str, pa.Field] = {}
    for layout in (*sorted(layouts, key=len, reverse=True), wanted):
        for field in layout:
            columns.setdefault(field.name.casefold(), field)  # to SQL, `price` and `Price` are one column
    schema = pa.schema(columns.values())
    narrow = [path for layout, paths in layouts.items() if pa.schema(layout).names != schema.names for path in paths]
    if narrow:
        log.info("adding empty columns to %d earlier results, so that the folder stays one table", len(narrow))
    for number, path in enumerate(narrow):
        _widen(path, scratch / f"_{number}", schema)
    for number, path in enumerate(narrow):
        (scratch / f"_{number}").replace(path)
    return schema


def _widen(path: Path, copy: Path, schema: pa.Schema) -> None:
    with path.open("rb") as file:
        old = pq.ParquetFile(file)
        with table_writer(copy, schema, footer_in(old.schema_arrow) or {}) as write:
            for rows in old.iter_batches(GROUP_ROWS):
                write(pa.Table.from_batches([rows]))
        copy.chmod(os.fstat(file.fileno()).st_mode)
