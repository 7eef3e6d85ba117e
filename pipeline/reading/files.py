"""Finding the input files: each once, and none that is our own or out of date. And noticing if one changes."""

import glob
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import filterfalse, takewhile
from pathlib import Path

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.exclusions import Exclusions, is_hidden, is_model_folder, real_path
from pipeline.reading.formats.detection import SUFFIXES
from pipeline.reading.lakes import DeltaTable, Partitions, partitions_of, table_holding
from pipeline.reading.streams import suffix_of
from pipeline.runtime.digest import file_stamp

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InputFile:
    """A file to read, and its name relative to the input that led to it."""

    path: Path
    source: str
    partitions: Partitions = ()
    tree: Path | None = None  # the top of the folders of categories, if the file is one document among them
    delta_table: Path | None = None  # the resolved folder of a table in which later files supersede earlier ones
    delta_columns: tuple[pa.Field, ...] = ()  # all of that table's: an older file lacks those that were added since


@dataclass(frozen=True)
class Stamps:
    """The sizes and times that some files had before they were first read."""

    before: dict[Path, list[int] | None] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: Iterable[Path]) -> "Stamps":
        """Stamp the files as they are."""
        return cls({path.absolute(): file_stamp(path) for path in paths})

    def only(self, path: Path) -> "Stamps":
        """Keep one file's stamp, if it has one."""
        path = path.absolute()
        return Stamps({path: self.before[path]} if path in self.before else {})

    def check(self) -> None:
        """Raise InputError if any file has been written since. Equal contents are no excuse: a pass may be short."""
        for path, stamp in self.before.items():
            if file_stamp(path) != stamp:
                raise InputError(f"{path}: the file changed while it was being read: run again when it is complete")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Check before and after a pass, and when it fails: a change is then the real cause."""
        self.check()
        try:
            yield
        except InputError:
            self.check()
            raise
        self.check()

    def __reduce__(self) -> tuple[type["Stamps"], tuple[()]]:
        return Stamps, ()  # a cluster's worker may hold its own copy of a file, with other times


def user_path(given: str | Path) -> Path:
    """A path as typed, with any ``~`` expanded. One that cannot even be looked at is an ``InputError``."""
    path = Path(os.path.expanduser(given))  # noqa: PTH111 (pathlib's fails where there is no home)
    try:
        path.exists()
    except OSError as error:
        raise InputError(f"{path}: no such file or folder can be reached ({error.strerror})") from None
    return path


def find_files(inputs: Iterable[str | Path], exclude: Iterable[str | Path] = ()) -> list[InputFile]:
    """List the files that some files, folders and globs name, each once: inputs in turn, and sorted within each.

    Folders and globs do not give the files in ``exclude``, nor any that this program wrote.
    """
    exclusions = Exclusions(map(user_path, exclude))
    return with_distinct_sources(without_links([file for given in inputs for file in files_at(given, exclusions)]))


def files_at(given: str | Path, exclusions: Exclusions) -> list[InputFile]:
    """List the files of one file, folder or glob."""
    base, matches = _matches(given := user_path(given))
    paths = list(dict.fromkeys(path for match in matches for path in walk(match)))
    named = set(matches)  # these are read whatever their names end in
    tables: dict[Path, DeltaTable | None] = {}
    files, unknown, n_superseded = [], [], 0
    for path in paths if paths == [given] else exclusions.select(paths):
        source, kind, folder = source_name(path, base), SUFFIXES.get(suffix_of(path)), real_path(path.parent)
        table = table_holding(folder, tables) if kind in ("parquet", None) else None  # Trino's files have no suffix
        if table is not None and (partitions := table.files.get(folder / path.name)) is not None:
            files.append(InputFile(path, source, partitions, delta_table=table.root, delta_columns=table.columns))
        elif table is not None:
            n_superseded += 1
        elif kind or path in named:
            files.append(InputFile(path, source, partitions_of(base, source.split("/")[:-1])))
        else:
            unknown.append(source)
    if unknown:
        log.warning("%s: left out %d files of no known format, such as %s", base, len(unknown), unknown[0])
    if n_superseded:
        level = logging.INFO if files else logging.WARNING
        log.log(level, "left out %d files that are not current in their Delta table's log", n_superseded)
    return files


def without_links(files: Sequence[InputFile]) -> list[InputFile]:
    """Keep one route to each file: that with the fewest links, as ``latest`` will lead elsewhere tomorrow."""
    routes: dict[object, list[InputFile]] = {}
    for file in files:
        routes.setdefault(_identity(file.path), []).append(file)
    chosen = {id(min(found, key=_n_links) if len(found) > 1 else found[0]) for found in routes.values()}
    return [file for file in files if id(file) in chosen]


def with_distinct_sources(files: Sequence[InputFile]) -> list[InputFile]:
    """If two files share a name, as a/day.csv and b/day.csv do, name all from the folder that holds them."""
    if len({file.source for file in files}) == len(files):
        return list(files)
    paths = [Path(os.path.normpath(file.path.absolute())) for file in files]
    common = Path(os.path.commonpath([path.parent for path in paths]))
    return [replace(file, source=source_name(path, common)) for file, path in zip(files, paths, strict=True)]


def source_name(path: Path, base: Path) -> str:
    """Name a file relative to a folder, as valid Unicode even if the name was unpacked from a Chinese zip file."""
    name = os.fsencode(path.relative_to(base).as_posix())
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("gb18030", "backslashreplace")


def entries(folder: Path) -> list[Path]:
    """List what a folder holds, in order, except what is hidden."""
    try:
        return [] if is_model_folder(folder) else list(filterfalse(is_hidden, sorted(folder.iterdir())))
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be listed ({error.strerror})") from None


def walk(path: Path, inside: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield a file, or those below a folder at any depth."""
    if not path.is_dir():
        yield path
    elif not any(outer.is_relative_to(real_path(path)) for outer in inside):  # a link may lead back up
        inside |= {real_path(path)}
        for entry in entries(path):
            yield from walk(entry, inside)


def _identity(path: Path) -> object:
    with suppress(OSError):  # reading the file will report it
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return real_path(path)


def _n_links(file: InputFile) -> int:
    return sum(step.is_symlink() for step in (file.path, *file.path.parents))


def _matches(given: Path) -> tuple[Path, list[Path]]:
    """Return the folder that sources are relative to, and the files and folders that a name or a glob stands for."""
    if given.exists():
        return given if given.is_dir() else given.parent, [given]
    base = Path(*takewhile(lambda part: part == glob.escape(part), given.parts))
    if base == given or not base.is_dir():
        raise InputError(f"{given}: there is no such file or folder")
    pattern = given.relative_to(base).as_posix()
    matches = []
    for match in map(Path, sorted(glob.iglob(pattern, root_dir=base, recursive=True))):  # noqa: PTH207
        if not any(is_hidden(base / step) for step in (match, *match.parents[:-1]) if step.name not in given.parts):
            matches.append(base / match)
    if not matches:
        log.warning("no file matches %s", given)
    return base, matches
