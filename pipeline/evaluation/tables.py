"""What the Parquet files of the report and of a comparison have in common."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from pipeline.runtime.documents import PATH_TYPE
from pipeline.stage5_predict.parquet import table_writer
from pipeline.tree.taxonomy import LabelPath, LabelSet, joined

VERSION = 1


def write_table(table: pa.Table, target: Path, sample: bool) -> None:
    """Write ``table`` whole, with the format's version in its footer."""
    with table_writer(target, table.schema, {"version": VERSION, "sample": sample}) as write:
        write(table)


def path_columns(paths: Sequence[LabelPath]) -> dict[str, pa.Array]:
    """Return the columns that name some categories."""
    return {"path": pa.array(paths, PATH_TYPE), "label": pa.array(map(joined, paths), pa.string())}


def first_paths(sets: Sequence[LabelSet]) -> pa.Array:
    """Return each row's first path, which is empty for a row without one."""
    return pa.array([paths[0] if paths else () for paths in sets], PATH_TYPE)
