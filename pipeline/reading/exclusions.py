"""The files that a folder or a glob does not give: our own outputs, and copies of its other files."""

import json
import logging
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.streams import open_bytes, unpacked_name

log = logging.getLogger(__name__)

_HEAD = 1 << 16
_MAX_SCORES_BYTES = 1 << 20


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
        if (self._paths and real_path(path) in self._paths) or _is_own_output(path) or _is_unpacked_beside(path):
            log.debug("%s is left out, as it is no input", path)
            return False
        if _is_review_workbook(path):
            log.warning("%s is left out, as `hierle review` wrote it: pass it to --corrections", path)
            return False
        return True


def is_model_folder(folder: Path) -> bool:
    """Whether a folder holds a saved model."""
    return b'"hierle-model"' in _head(folder / "model.json")[:100]


def _is_own_output(path: Path) -> bool:
    """Whether a file holds our predictions, scores or report."""
    if path.suffix == ".parquet" and path.is_file():
        with suppress(OSError, ValueError, pa.ArrowException), path.open("rb") as file:
            return b"hierle" in (pq.read_metadata(file).metadata or {})
    if path.name in ("metrics.json", "comparison.json"):
        with suppress(ValueError, RecursionError):
            scores = json.loads(_head(path, _MAX_SCORES_BYTES))
            return isinstance(scores, dict) and {"version", "sample"} <= scores.keys()
    return path.suffix == ".html" and re.search(rb"hierle \w+</title>", _head(path)) is not None


def _is_review_workbook(path: Path) -> bool:
    """Whether a file is one that ``review`` wrote for a person to fill in."""
    if path.suffix == ".xlsx" and path.is_file():
        with suppress(OSError, KeyError, RuntimeError, ValueError, EOFError, zlib.error, zipfile.BadZipFile):
            return b">hierle</dc:creator>" in zipfile.Path(path, "docProps/core.xml").read_bytes()
    header = _head(path, 1024).partition(b"\n")[0] if path.suffix == ".csv" else b""
    return b"guess_1" in header and b"correction" in header


def _is_unpacked_beside(path: Path) -> bool:
    """Whether an archive lies beside the file that it holds."""
    name = unpacked_name(path)
    twin = path.parent / name
    if name == path.name or not twin.is_file():
        return False
    try:
        with open_bytes(path) as packed, open_bytes(twin) as unpacked:
            while (block := packed.read(1 << 20)) == unpacked.read(1 << 20):
                if not block:
                    return True
    except InputError:  # reading the file will report it
        pass
    return False


def _head(path: Path, size: int = _HEAD) -> bytes:
    """Read a file's first bytes, or none if it cannot be read: that is for its reader to report."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size)
    return b""
