"""Finding the input files: each once, and none that is our own or out of date."""

import glob
import logging
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import filterfalse, takewhile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading.formats.detection import SUFFIXES
from pipeline.reading.lakes import DeltaTable, Partitions, is_partition, partitions_of, table_holding
from pipeline.reading.streams import open_bytes, suffix_of, unpacked_name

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


@dataclass(frozen=True)
class InputFile:
    """A file to read, and its name relative to the input that led to it."""

    path: Path
    source: str
    partitions: Partitions = ()
    tree: Path | None = None  # the top of the folders of categories, if the file is one document among them
    delta_table: Path | None = None  # the resolved folder of a table in which later files supersede earlier ones
    delta_columns: tuple[pa.Field, ...] = ()  # all of that table's: an older file lacks those that were added since


def user_path(given: str | Path) -> Path:
    """A path as typed, with any ``~`` expanded. One that cannot even be looked at is an ``InputError``."""
    path = Path(os.path.expanduser(given))  # noqa: PTH111 (pathlib's fails where there is no home)
    try:
        path.exists()
    except OSError as error:
        raise InputError(f"{path}: no such file or folder can be reached ({error.strerror})") from None
    return path


def real_path(path: Path) -> Path:
    """Follow every link. Unlike ``Path.resolve``, this does not fail on a loop."""
    return Path(os.path.realpath(path))


class Exclusions:
    """What a folder or a glob does not give: our own files, copies of its others, and the ``paths`` of this run."""

    def __init__(self, paths: Iterable[str | Path] = ()) -> None:
        self._paths = {real_path(user_path(path)) for path in paths}
        self.allow = cache(self._allow)

    def select(self, paths: Sequence[Path], keep: Callable[[Path], bool]) -> list[Path]:
        """Filter some paths. But another run's predictions, with nothing beside them, may feed a second model."""
        kept = list(filter(keep, paths))
        if kept or not all(path.suffix == ".parquet" for path in paths):
            return kept
        is_this_runs = any(real_path(path).is_relative_to(output) for path in paths for output in self._paths)
        return [] if is_this_runs else list(paths)

    def _allow(self, path: Path) -> bool:
        is_ours = _is_ours(path)
        if is_ours and path.suffix in (".xlsx", ".csv"):
            log.warning("%s is left out, as `hierle review` wrote it: pass it to --corrections", path)
        return not (is_ours or (self._paths and real_path(path) in self._paths) or _is_unpacked_beside(path))


def find_files(inputs: Iterable[str | Path], exclude: Iterable[str | Path] = ()) -> list[InputFile]:
    """List the files that some files, folders and globs name, each once: inputs in turn, and sorted within each."""
    return with_distinct_sources(files_to_predict(inputs, *exclude))


def files_to_predict(inputs: Iterable[str | Path], *exclude: str | Path) -> list[InputFile]:
    """List them with sources relative to their own inputs, and without any predictions that a shell has named."""
    exclusions = Exclusions(exclude)
    found = without_links([file for given in inputs for file in files_at(given, exclusions)])
    files = {file.path: file for file in found}
    kept = exclusions.select(list(files), lambda path: path.suffix != ".parquet" or not _is_ours(path))
    return [files[path] for path in kept]


def files_at(given: str | Path, exclusions: Exclusions) -> list[InputFile]:
    """List the files of one file, folder or glob."""
    base, matches = _matches(given := user_path(given))
    paths = list(dict.fromkeys(path for match in matches for path in walk(match)))
    named = set(matches)  # these are read whatever their names end in
    tables: dict[Path, DeltaTable | None] = {}
    files, unknown, n_superseded = [], [], 0
    for path in paths if paths == [given] else exclusions.select(paths, exclusions.allow):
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
        routes.setdefault(file_identity(file.path), []).append(file)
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
        return [] if _is_ours(folder / "model.json") else list(filterfalse(_is_hidden, sorted(folder.iterdir())))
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


def file_identity(path: Path) -> object:
    """What all the routes to one file have in common."""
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
        if not any(_is_hidden(base / step) for step in (match, *match.parents[:-1]) if step.name not in given.parts):
            matches.append(base / match)
    if not matches:
        log.warning("no file matches %s", given)
    return base, matches


def _is_hidden(path: Path) -> bool:
    """Whether a file or a folder holds no data: a lock, an upload under way, a saved model, or a description."""
    name = path.name
    if is_partition(name) and path.is_dir():
        return False
    if name.startswith((".", "_", "~$")) or name.lower().endswith(_UNFINISHED) or _DESCRIPTION.fullmatch(name):
        return True
    return _is_ours(path / "model.json") or (name == "state.json" and path.with_name("dataset_info.json").exists())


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
