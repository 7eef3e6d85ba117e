"""The results that a folder holds.

Each result's footer describes its input. There is no separate ledger that a kill could leave out of step.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.inbox.names import result_path
from pipeline.stage5_predict.conversion import converted
from pipeline.stage5_predict.footer import (
    VERSIONS,
    Footer,
    Origin,
    columns_in,
    filled_columns,
    footer_in,
    origin_in,
    read_metadata,
    with_columns,
    with_origin,
)
from pipeline.stage5_predict.parquet import GROUP_ROWS, table_writer
from pipeline.stage5_predict.schema import Columns


@dataclass(eq=False)
class Result:
    """One file of a folder of results."""

    path: Path
    footer: Footer
    columns: Columns
    origin: Origin
    place: Path | None = None  # of its input, for a result that was read from a folder and records it

    @property
    def time(self) -> datetime:
        """When the rows were predicted."""
        return datetime.fromisoformat(self.footer["time"])

    @property
    def model_id(self) -> str:
        """The model that answered."""
        return self.footer["model_id"]

    @property
    def alarms(self) -> list[str]:
        """The alarms that stood at the end of a run, if this is that run's last result."""
        return list(self.footer.get("drift", {}).get("alarms", {}).values())

    @property
    def filled(self) -> Columns:
        """The columns that the result's own run filled. The others hold nulls, for the folder's sake."""
        return filled_columns(self.footer, self.columns)


def read_results(folder: Path) -> list[Result]:
    """Return the results in ``folder``. Another command's files, and other folders of results below it, are none."""
    found = (_read_result(path, folder) for path in _parquet_files(folder))
    return sorted((result for result in found if result is not None), key=lambda result: result.time)


def rewritten(result: Result, columns: Columns, copy: Path) -> Result:
    """Write a result's rows to ``copy``, with these columns."""
    footer = with_origin(with_columns(result.footer, columns), result.origin)
    with result.path.open("rb") as file, table_writer(copy, columns.schema, footer) as write:
        for rows in pq.ParquetFile(file).iter_batches(GROUP_ROWS):
            write(converted(pa.Table.from_batches([rows]), result.columns.optional, columns))
    return Result(copy, footer, columns, result.origin)


def _parquet_files(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(("_", ".")))
        yield from (Path(parent, name) for name in sorted(files) if name.endswith(".parquet"))


def _read_result(path: Path, folder: Path) -> Result | None:
    metadata = read_metadata(path)
    footer = footer_in(metadata)
    if metadata is None or footer is None:
        return None
    if footer.get("version") not in VERSIONS:
        raise InputError(
            f"{path} has the schema version {footer.get('version')!r}, and this program knows versions up to "
            f"{VERSIONS[-1]}: upgrade hierle, or write to another folder"
        )
    if "input" not in footer:
        return None
    origin = origin_in(footer, lambda: _source_of_rows(metadata) or unquote(path.name.removesuffix(".parquet")))
    if path.parent != folder and path != folder / result_path(origin.name, partitioned=True):
        return None
    place = None if origin.place is None else Path(os.path.normpath(folder / origin.place))
    return Result(path, footer, columns_in(footer, metadata.schema.to_arrow_schema()), origin, place)


def _source_of_rows(metadata: pq.FileMetaData) -> str | None:
    """Take the column ``source`` from its statistics, for a result whose footer does not repeat it."""
    if not metadata.num_rows:
        return None
    group = metadata.row_group(0)
    chunk = next(group.column(i) for i in range(group.num_columns) if group.column(i).path_in_schema == "source")
    return chunk.statistics.min if chunk.is_stats_set else None
