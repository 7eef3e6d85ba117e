"""What a folder or a glob does not give: programs' own files, ours among them, and copies of its other files."""

import logging
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.lakes import is_partition
from pipeline.reading.streams import open_bytes, unpacked_name

log = logging.getLogger(__name__)

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".hierle-part", ".hierle-lock", ".run.json")
_DESCRIPTION = re.compile(r"(?i)(readme|licen[cs]e)(\.txt|\.md)?|corpus\.toml|dataset_(dict|infos?)\.json")
_SCORES = rb'(?s)\A\{\r?\n(?=.*"version":)(?=.*"sample":)'
# How the files that this program writes are known, by their name or its ending.
_SIGNATURES = {
    "model.json": rb'(?s)\A.{0,100}"hierle-model"',
    "metrics.json": _SCORES,
    "comparison.json": _SCORES,
    ".parquet": rb"(?m)^hierle$",  # a key in the footer
    ".html": rb"hierle \w+</title>",
    ".xlsx": rb">hierle</dc:creator>",
    ".csv": rb"\A(?=.{0,999}guess_1)(?=.{0,999}correction)",
}


def real_path(path: Path) -> Path:
    """Follow every link. Unlike ``Path.resolve``, this does not fail on a loop."""
    return Path(os.path.realpath(path))


class Exclusions:
    """Decides once for each file whether it is input. ``paths`` are files that the run writes, or reads otherwise."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._paths = set(map(real_path, paths))
        self.allow = cache(self._allow)

    def select(self, paths: Sequence[Path]) -> list[Path]:
        """Keep what is allowed. Another run's predictions, with nothing beside them, may feed a second model."""
        allowed = list(filter(self.allow, paths))
        if allowed or not all(path.suffix == ".parquet" for path in paths):
            return allowed
        is_this_runs = any(real_path(path).is_relative_to(output) for path in paths for output in self._paths)
        return [] if is_this_runs else list(paths)

    def _allow(self, path: Path) -> bool:
        """Whether a file that was found is meant to be read."""
        is_ours = _is_ours(path)
        if is_ours and path.suffix in (".xlsx", ".csv"):
            log.warning("%s is left out, as `hierle review` wrote it: pass it to --corrections", path)
        return not (is_ours or (self._paths and real_path(path) in self._paths) or _is_unpacked_beside(path))


def is_hidden(path: Path) -> bool:
    """Whether a file or a folder holds no data: a lock, an upload under way, a saved model, or a description."""
    name = path.name
    if is_partition(name) and path.is_dir():
        return False
    if name.startswith((".", "_", "~$")) or name.lower().endswith(_UNFINISHED) or _DESCRIPTION.fullmatch(name):
        return True
    return is_model_folder(path) or (name == "state.json" and path.with_name("dataset_info.json").exists())


def is_model_folder(folder: Path) -> bool:
    """Whether a folder holds a saved model."""
    return _is_ours(folder / "model.json")


def _is_ours(path: Path) -> bool:
    signature = _SIGNATURES.get(path.name) or _SIGNATURES.get(path.suffix)
    with suppress(Exception):  # a file that cannot be read is for its reader to report
        if signature and path.is_file():
            return re.search(signature, _signed_part(path)) is not None
    return False


def _signed_part(path: Path) -> bytes:
    with path.open("rb") as file:
        if path.suffix == ".parquet":
            return b"\n".join(pq.read_metadata(file).metadata or ())
        if path.suffix == ".xlsx":
            return zipfile.ZipFile(file).read("docProps/core.xml")
        return file.read(1 << 20 if path.suffix == ".json" else 1 << 16)


def _is_unpacked_beside(path: Path) -> bool:
    """Whether an archive lies beside the file that it holds."""
    name = unpacked_name(path)
    twin = path.parent / name
    if name == path.name or not twin.is_file():
        return False
    with suppress(InputError), open_bytes(path) as packed, open_bytes(twin) as unpacked:
        while (block := packed.read(1 << 20)) == unpacked.read(1 << 20):
            if not block:
                return True
    return False
