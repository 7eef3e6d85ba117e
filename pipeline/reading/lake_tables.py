"""Delta, Iceberg and Hudi tables: folders of Parquet files, of which a log says which are current."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.partitions import Partitions

_LOG = "_delta_log"
_EXPORT = "export its current rows as plain Parquet files"
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ICEBERG_RECORD = re.compile(r"(v\d+|\d+-[-0-9a-f]+)(\.gz)?\.metadata")

Action = dict[str, Any]


@dataclass(frozen=True)
class DeltaTable:
    """The latest version of a Delta table."""

    root: Path
    files: dict[Path, Partitions]  # the current ones, below the root


class LakeTables:
    """Finds the table that a folder belongs to, and reads each log once."""

    def __init__(self) -> None:
        self._of_folder: dict[Path, DeltaTable | None] = {}

    def holding(self, folder: Path) -> DeltaTable | None:
        """Return the Delta table that holds a resolved folder, if any. Iceberg and Hudi are an ``InputError``."""
        if folder not in self._of_folder:
            table = _table_at(folder)
            if table is None and folder.parent != folder:
                table = self.holding(folder.parent)
            self._of_folder[folder] = table
        return self._of_folder[folder]


def _table_at(folder: Path) -> DeltaTable | None:
    if os.access(folder / _LOG, os.F_OK):
        return _read_delta(folder)
    is_hudi = os.access(folder / ".hoodie", os.F_OK)
    records = folder.glob("metadata/*.metadata.json*") if os.access(folder / "metadata", os.R_OK) else ()
    is_iceberg = any(_ICEBERG_RECORD.match(record.name) for record in records)
    if is_hudi or is_iceberg:
        kind = "a Hudi" if is_hudi else "an Iceberg"
        raise InputError(f"{folder}: this is {kind} table, whose files hold superseded rows too: {_EXPORT}")
    return None


def _read_delta(root: Path) -> DeltaTable:
    """Replay the log, as the Delta protocol describes: the last action on a file decides whether it is current."""
    added: dict[str, Action] = {}
    configuration = {}
    try:
        for actions in _versions(root / _LOG):
            for action in actions:  # a version may remove a file and add it again with a deletion vector
                if action.get("remove"):
                    added.pop(unquote(action["remove"]["path"]), None)
            for action in actions:
                if action.get("add"):
                    added[unquote(action["add"]["path"])] = action["add"]
                if action.get("metaData"):
                    configuration = dict(action["metaData"].get("configuration") or {})
                if action.get("sidecar"):
                    raise InputError(f"{root}: this Delta table uses sidecar files, which are not read: {_EXPORT}")
        files = {root / name: _partitions(add) for name, add in added.items()}
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError, pa.ArrowException) as error:
        raise InputError(f"{root / _LOG}: the Delta log cannot be read ({error}): {_EXPORT}") from None
    if any(add.get("deletionVector") for add in added.values()):
        raise InputError(f"{root}: this Delta table uses deletion vectors, which are not read: {_EXPORT}")
    if configuration.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(f"{root}: this Delta table uses column mapping, which is not read: {_EXPORT}")
    for path in files:
        if not (path.is_relative_to(root) and path.is_file()):
            raise InputError(f"{root}: the Delta log names {path.name}, which is not in the folder: copy it again")
    return DeltaTable(root, files)


def _partitions(add: Action) -> Partitions:
    return tuple((key, str(value or "")) for key, value in dict(add.get("partitionValues") or {}).items())


def _versions(log: Path) -> Iterator[list[Action]]:
    """Yield the actions of the latest whole checkpoint, and then those of each later commit."""
    names = sorted(path.name for path in log.iterdir())
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(match[1]), int(match[2] or 1)), []).append(match[0])
    whole = {version: parts for (version, n_parts), parts in checkpoints.items() if len(parts) == n_parts}
    start = max(whole, default=-1)
    yield [action for name in whole.get(start, ()) for action in _checkpoint_actions(log / name)]
    last = max(int(name[:20]) for name in [*names, "0" * 20] if re.match(r"\d{20}\.(json|checkpoint)", name))
    for version in range(start + 1, last + 1):
        lines = (log / f"{version:020}.json").read_bytes().splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _checkpoint_actions(path: Path) -> list[Action]:
    wanted = ["add.path", "add.partitionValues", "add.deletionVector", "metaData.configuration", "sidecar"]
    with path.open("rb") as file:
        return pq.ParquetFile(file).read(wanted).to_pylist()
