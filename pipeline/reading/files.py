"""Finding the input files."""

import glob
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.formats.detection import SUFFIXES
from pipeline.reading.streams import suffix_of

log = logging.getLogger(__name__)

_NOT_DATA = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".hierle-part", ".hierle-lock", ".run.json")
_PROSE = ("readme", "license", "licence", "corpus.toml")


@dataclass(frozen=True)
class InputFile:
    """A file to read, and its name relative to the input that led to it."""

    path: Path
    source: str


def user_path(given: str | Path) -> Path:
    """A path as typed, with any ``~`` expanded. One that cannot even be looked at is an ``InputError``."""
    path = Path(os.path.expanduser(given))  # noqa: PTH111 (pathlib's fails where there is no home)
    try:
        path.exists()
    except OSError as error:
        raise InputError(f"{path}: no such file or folder can be reached ({error.strerror})") from None
    return path


def find_files(inputs: Iterable[str | Path]) -> list[InputFile]:
    """List the files that some files, folders and globs name, each once: inputs in turn, and sorted within each."""
    found: dict[Path, InputFile] = {}
    for given in inputs:
        base, paths = _expand(user_path(given))
        for path in paths:
            found.setdefault(Path(os.path.normpath(path.absolute())), InputFile(path, source_name(path, base)))
    if len({file.source for file in found.values()}) == len(found):
        return list(found.values())
    common = Path(os.path.commonpath(list(found)))  # a/day.csv and b/day.csv must not share a name
    return [InputFile(file.path, source_name(path, common)) for path, file in found.items()]


def source_name(path: Path, base: Path) -> str:
    """Name a file relative to a folder, as valid Unicode even if the name was unpacked from a Chinese zip file."""
    name = os.fsencode(path.relative_to(base).as_posix())
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("gb18030", "backslashreplace")


def walk(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder in order, except hidden ones, unfinished ones and its README."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be listed ({error.strerror})") from None
    for entry in entries:
        if is_hidden(entry) or entry.name.lower().removesuffix(".txt").removesuffix(".md") in _PROSE:
            continue
        if not entry.is_dir():
            yield entry
        elif not entry.is_symlink() or not folder.resolve().is_relative_to(entry.resolve()):
            yield from walk(entry)


def is_hidden(path: Path) -> bool:
    """Whether a name is one that programs give their own files: locks, records, uploads under way."""
    return path.name.startswith((".", "_", "~$")) or path.name.lower().endswith(_NOT_DATA)


def _expand(given: Path) -> tuple[Path, list[Path]]:
    """Return the folder that sources are relative to, and the files."""
    if given.is_dir():
        return given, _readable(given)
    if given.exists():
        return given.parent, [given]
    base = Path(*takewhile(lambda part: part == glob.escape(part), given.parts))
    if base == given or not base.is_dir():
        raise InputError(f"{given}: there is no such file or folder")
    pattern = given.relative_to(base).as_posix()
    matches = [base / match for match in sorted(glob.iglob(pattern, root_dir=base, recursive=True))]  # noqa: PTH207
    visible = [match for match in matches if not is_hidden(match)]
    if not visible:
        log.warning("no file matches %s", given)
    return base, [path for match in visible for path in (_readable(match) if match.is_dir() else [match])]


def _readable(folder: Path) -> list[Path]:
    paths = list(walk(folder))
    others = [path for path in paths if suffix_of(path) not in SUFFIXES]
    if others:
        log.warning("%s: left out %d files of no known format, such as %s", folder, len(others), others[0].name)
    return [path for path in paths if suffix_of(path) in SUFFIXES]
