"""Data lakes: folders named ``key=value``, and tables whose log says which of their files are current."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.runtime.arrow import as_strings

Partitions = tuple[tuple[str, str], ...]  # keys and values, outermost first; a null is an empty value

_NULL = "__HIVE_DEFAULT_PARTITION__"
_EXPORT = "export its current rows as plain Parquet files"
_ICEBERG_RECORD = re.compile(r"(v\d+|\d+-[-0-9a-f]+)(\.gz)?\.metadata")
# These leave the files as plain Parquet, the first two only while they are unused. A reader must refuse any other.
_READER_FEATURES = {"deletionVectors", "columnMapping", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


def is_partition(name: str) -> bool:
    """Whether a folder's name gives a column its value, as in Spark and Hive."""
    return "=" in name[1:] and not name.startswith(".")


def partitions_of(base: Path, below: Sequence[str]) -> Partitions:
    """Read the folders below an input, and those that lead to it: the input may be one day's partition."""
    above = list(takewhile(is_partition, reversed(base.absolute().parts)))[::-1]
    pairs = (name.split("=", 1) for name in (*above, *below) if is_partition(name))
    return tuple({unquote(key): "" if value == _NULL else unquote(value) for key, value in pairs}.items())


@dataclass(frozen=True)
class DeltaTable:
    """The latest version of a Delta table."""

    root: Path
    files: dict[Path, Partitions]  # the current ones
    columns: tuple[pa.Field, ...]


def table_holding(folder: Path, known: dict[Path, DeltaTable | None]) -> DeltaTable | None:
    """Find the Delta table that holds a resolved folder, and note it in ``known``. Iceberg and Hudi are refused."""
    if folder not in known:
        records = folder.glob("metadata/*.metadata.json*") if os.access(folder / "metadata", os.R_OK) else ()
        if os.access(folder / "_delta_log", os.F_OK):
            known[folder] = _read_delta(folder)
        elif os.access(folder / ".hoodie", os.F_OK) or any(_ICEBERG_RECORD.match(each.name) for each in records):
            raise InputError(f"{folder}: this is an Iceberg or Hudi table, whose files hold old rows too: {_EXPORT}")
        else:
            known[folder] = None if folder.parent == folder else table_holding(folder.parent, known)
    return known[folder]


def _read_delta(root: Path) -> DeltaTable:
    try:
        import deltalake
    except ImportError:
        raise InputError(f"{root}: this is a Delta table: pip install 'hierle[delta]', or {_EXPORT}") from None
    try:
        table = deltalake.DeltaTable(root)
        unread = sorted(set(table.protocol().reader_features or ()) - _READER_FEATURES)
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            unread.append("column mapping")
        if not unread and any(batch.num_rows for batch in table.deletion_vectors()):
            unread.append("deletion vectors")
        added = pa.table(table.get_add_actions(flatten=True))
        keys = table.metadata().partition_columns if len(added) else []
        values = {key: as_strings(added[f"partition.{key}"].combine_chunks()).to_pylist() for key in keys}
        columns = tuple(pa.schema(table.schema().to_arrow()))
    except Exception as error:  # damage raises whatever the Rust reader does
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{root}: the Delta log cannot be read ({cause[:200]}): {_EXPORT}") from None
    if unread:
        raise InputError(f"{root}: this Delta table uses {' and '.join(unread)}, which hierle cannot read: {_EXPORT}")
    files = {}
    for row, name in enumerate(added["path"].to_pylist() if len(added) else ()):
        if not ((path := root / unquote(name)).is_relative_to(root) and path.is_file()):
            raise InputError(f"{root}: the Delta log names {path.name}, which is not in the folder: copy it again")
        files[path] = tuple((key, values[key][row] or "") for key in keys)
    return DeltaTable(root, files, columns)
