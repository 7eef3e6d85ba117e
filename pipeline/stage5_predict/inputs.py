"""The files that a prediction reads: each once, none of them our own output, and none that changes meanwhile."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path

from pipeline.errors import InputError
from pipeline.model.store import is_model
from pipeline.reading import InputFile
from pipeline.runtime.digest import file_stamp
from pipeline.stage5_predict.footer import read_footer

RUN_RECORD = "_run.json"
_SCORE_FILES = ("metrics.json", "report.html")  # what lies beside a run record, apart from Parquet
log = logging.getLogger(__name__)


class FileError(InputError):
    """A fault of one input file, which need not stop the others."""


def files_to_read(files: Iterable[InputFile], output: Path) -> list[InputFile]:
    """Leave out this program's own files, and all but one of the names that links give to a file."""
    return _without_own(_without_aliases(list(files)), Path(os.path.realpath(output)))


def identity(path: Path) -> tuple[int, int] | None:
    """Return what all the links to one file have in common, or None if there is no such file."""
    try:
        found = path.stat()
    except OSError:
        return None
    # Some network file systems number no files.
    return found.st_dev, found.st_ino or hash(os.path.realpath(path))


def stamp_of(path: Path) -> list[int] | None:
    """Return a file's stamp, or None if there is no such file."""
    try:
        return file_stamp(path)
    except OSError:
        return None


def check_unchanged(path: Path, stamp: list[int] | None) -> None:
    """Raise FileError if ``path`` was written or removed since it had ``stamp``.

    Equal contents would prove nothing: a file that is copied again in place is short for a while.
    """
    if stamp_of(path) != stamp:
        raise FileError(f"{path}: the file changed while it was being read, so no result is written: run again")


def _without_aliases(files: Sequence[InputFile]) -> list[InputFile]:
    """Keep one name for each file, and prefer one that leads through no symbolic link."""
    chosen: dict[object, InputFile] = {}
    for file in files:
        key = identity(file.path) or os.path.normpath(file.path.absolute())
        if key not in chosen or _n_links(file.path) < _n_links(chosen[key].path):
            chosen[key] = file
    kept = set(map(id, chosen.values()))
    return [file for file in files if id(file) in kept]


def _n_links(path: Path) -> int:
    return sum(step.is_symlink() for step in (path, *path.parents))


def _without_own(files: Sequence[InputFile], output: Path) -> list[InputFile]:
    """Leave out models, scores and predictions.

    Predictions that are the whole input, and not this run's output, are read: they may feed a second model.
    """
    holds_model = cache(is_model)
    others, predictions = [], []
    for file in files:
        path = file.path
        if path.suffix == ".parquet" and read_footer(path) is not None:
            predictions.append(file)
        elif not _is_model_or_scores(path, holds_model):
            others.append(file)
    if not others and not any(file.path.resolve().is_relative_to(output) for file in predictions):
        others = predictions
    if len(others) < len(files):
        log.debug("left out %d files that hierle wrote itself", len(files) - len(others))
    return others


def _is_model_or_scores(path: Path, holds_model: Callable[[Path], bool]) -> bool:
    if path.name in _SCORE_FILES and (path.parent / RUN_RECORD).exists():
        return True
    return any(holds_model(folder) for folder in path.parents[:2])  # a model keeps its encoder in a subfolder
