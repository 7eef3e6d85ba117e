"""A corpus: what to learn from, and perhaps what to test on."""

import re
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.files import InputFile, find_files, is_hidden, source_name, suffix_of, user_path
from pipeline.reading.formats.detection import SUFFIXES, open_table
from pipeline.reading.formats.folders import FolderTable, tree_files
from pipeline.reading.formats.reuters import open_reuters
from pipeline.reading.label_scan import read_labels, scan_labels
from pipeline.reading.locating import BUNDLED, is_sample, locate
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import as_source, parts_of, require_labels
from pipeline.reading.table import Table
from pipeline.runtime.batch import Part

Split = tuple[list[tuple[str, Table]], list[InputFile]]  # the tables with their names, and the files behind them


@dataclass(frozen=True)
class Corpus:
    """An opened corpus, with the options that it was read by."""

    name: str
    train: list[Part]
    test: list[Part]
    train_files: list[InputFile]
    test_files: list[InputFile]
    options: ReadOptions
    sample: bool
    notes: list[str]


def open_corpus(corpus: str | Path, options: ReadOptions) -> Corpus:
    """Find a corpus and check its labels. The test split may lack them; both splits' are read by the same rules."""
    place = locate(corpus)
    (train_tables, train_files), (test_tables, test_files), notes = _splits(place, options)
    train = [as_source(name, table, options, need_labels=True) for name, table in train_tables]
    test = [as_source(name, table, options, need_labels=False) for name, table in test_tables]
    train_places, test_places = scan_labels(train, options), scan_labels(test, options)
    labels = read_labels(train_places | test_places | train_places, options, strict=True)
    if not train and not test:
        raise InputError(f"{place}: it holds no train.* file, no tables and no folders of text files")
    require_labels(train or test, train_places if train else test_places, labels)
    parts = parts_of(train, labels, training=True), parts_of(test, labels, training=False)
    sample = any(is_sample(file.path) for file in train_files[:100])
    return Corpus(_name(place), *parts, train_files, test_files, options, sample, notes)


def corpus_name(corpus: str | Path) -> str:
    """Name a corpus as its output folder will be, without opening it."""
    return _name(locate(corpus))


def _name(place: Path) -> str:
    while not place.exists():  # a glob
        place = place.parent
    name = place.resolve().name if place.name in ("", "..") else place.name
    return (name if place.is_dir() else Path(name.removesuffix(".gz")).stem) or "corpus"


def _splits(place: Path, options: ReadOptions) -> tuple[Split, Split, list[str]]:
    if place.resolve() == BUNDLED / "reuters":
        train, test, note = open_reuters(place / "topics.txt")
        return (
            ([("training", train)], [InputFile(train.path, "training")]),
            ([("test", test)], []),
            [note],
        )
    if not place.is_dir():
        return _tables(find_files([place]), options), ([], []), []
    train_paths, test_paths = _named(place, "train(ing)?"), _named(place, "test(ing)?")
    if not any(path.is_file() for path in train_paths + test_paths) and not _only(place, train_paths + test_paths):
        return _split(place, [place], options), ([], []), []  # a category may be called "train" too
    if not train_paths and (others := _others(place, test_paths, options)):
        raise InputError(f"{place}: it holds {test_paths[0].name} but no train.*: rename {others[0].name} to match")
    others = _others(place, train_paths + test_paths, options)
    notes = [f"{place}: only train.* and test.* are read, not {', '.join(path.name for path in others[:5])}"]
    return _split(place, train_paths, options), _split(place, test_paths, options), notes if others else []


def _named(folder: Path, split: str) -> list[Path]:
    """The entries that hold a split: ``train.csv``, numbered shards of it, or a folder."""
    found = [path for path in sorted(folder.iterdir()) if re.fullmatch(rf"(?i){split}([-_]?\d.*|\..*)?", path.name)]
    found = [path for path in found if not is_hidden(path)]
    found = [path for path in found if path.is_dir() or suffix_of(path) in SUFFIXES] or found
    stems = [Path(path.name.lower().removesuffix(".gz")).stem for path in found]
    if twins := [path.name for path, stem in zip(found, stems, strict=True) if stems.count(stem) > 1]:
        raise InputError(f"{folder}: it holds both {twins[0]} and {twins[1]}: keep one, or give that file to --corpus")
    return found


def _only(folder: Path, splits: list[Path]) -> bool:
    """Whether the splits' folders are the corpus, and not categories among others."""
    rest = {path.name.lower() for path in folder.iterdir() if path.is_dir() and not is_hidden(path)}
    rest -= {"dev", "val", "valid", "validation", "out", *(path.name.lower() for path in splits)}
    return len(splits) > 1 or (bool(splits) and not rest)


def _others(folder: Path, splits: list[Path], options: ReadOptions) -> list[Path]:
    """The tables beside the splits, which somebody may expect to be read."""
    tables = [path for path in sorted(folder.iterdir()) if SUFFIXES.get(suffix_of(path), "text") != "text"]
    return [path for path in tables if path not in splits and not is_hidden(path) and not _is_taxonomy(path, options)]


def _is_taxonomy(path: Path, options: ReadOptions) -> bool:
    return isinstance(options.taxonomy, str | Path) and path.resolve() == user_path(options.taxonomy).resolve()


def _split(base: Path, paths: list[Path], options: ReadOptions) -> Split:
    tables: list[tuple[str, Table]] = []
    files: list[InputFile] = []
    for path in paths:
        documents = tree_files(path) if path.is_dir() else []
        documents = [file for file in documents if "/" in file.source or not _is_taxonomy(file.path, options)]
        if documents:
            inside = [file.path.relative_to(path) for file in documents]
            tables.append((_name(path), FolderTable(path, inside, options.encoding)))
            files += documents
        else:
            found = [InputFile(file.path, source_name(file.path, base)) for file in find_files([path])]
            more_tables, more_files = _tables(found, options)
            tables += more_tables
            files += more_files
    return tables, files


def _tables(files: list[InputFile], options: ReadOptions) -> Split:
    files = [file for file in files if not _is_taxonomy(file.path, options)]
    return [(file.source, open_table(file.path, options)) for file in files], files
