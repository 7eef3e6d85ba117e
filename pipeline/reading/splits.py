"""Which files of a corpus's folder are for training, and which for testing."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.exclusions import Exclusions
from pipeline.reading.files import (
    InputFile,
    files_at,
    is_hidden,
    source_name,
    walk,
    with_distinct_sources,
    without_links,
)
from pipeline.reading.formats.detection import SUFFIXES, holds_table
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.lakes import is_partition
from pipeline.reading.streams import bare_name, open_bytes, suffix_of
from pipeline.runtime.digest import file_digest

_SPLITS = {"train": "train(?:ing)?", "test": "test(?:ing)?", "validation": "dev|val|valid|validation"}


@dataclass
class Splits:
    """The files of a corpus, and a note of any that were left out."""

    train: list[InputFile] = field(default_factory=list)
    test: list[InputFile] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def gather_splits(places: list[Path], tests: list[Path], exclude: list[Path]) -> Splits:
    """Find the files of all the corpora, and none twice. Those at ``tests`` replace the corpora's own test splits."""
    given_test = [file for path in tests for file in _test_files(path, Exclusions(exclude))]
    exclusions = Exclusions([*exclude, *(file.path for file in given_test)])
    found = [_splits_at(place, exclusions) for place in places]
    notes = [note for splits in found for note in splits.notes]
    own_test = [file for splits in found for file in splits.test]
    if given_test and own_test:
        notes.append(f"--test takes the place of {own_test[0].source}, which is not read")
    train = _without_copies([file for splits in found for file in splits.train], notes)
    test = _without_copies(given_test or own_test, notes)
    if len(places) + len(tests) > 1:
        named = with_distinct_sources(train + test)
        train, test = named[: len(train)], named[len(train) :]
    return Splits(train, test, list(dict.fromkeys(notes)))


def _test_files(path: Path, exclusions: Exclusions) -> list[InputFile]:
    files = _files_in(path, [path], exclusions) if path.is_dir() else files_at(path, exclusions)
    if not files:
        raise InputError(f"--test {path}: it holds no tables and no folders of text files")
    return files


def _without_copies(files: list[InputFile], notes: list[str]) -> list[InputFile]:
    """Keep one of the tables that have the same bytes and partitions. Equal documents are merely equal rows."""
    files = without_links(files)
    sizes = {file: file.path.stat().st_size for file in files if file.tree is None and os.access(file.path, os.R_OK)}
    counts = Counter(sizes.values())
    contents = {file: (file_digest(file.path), file.partitions) for file, n in sizes.items() if n and counts[n] > 1}
    originals = {content: file for file, content in reversed(contents.items())}
    copies = {file: originals[content] for file, content in contents.items() if originals[content] is not file}
    for copy, original in list(copies.items())[:1]:
        more = f", and {len(copies) - 1:,} more files are copies too" if len(copies) > 1 else ""
        notes.append(f"{copy.path} is left out, as it is the same as {original.path}{more}")
    return [file for file in files if file not in copies]


def _splits_at(place: Path, exclusions: Exclusions) -> Splits:
    """Divide a file, a glob or a folder."""
    if not place.is_dir():
        return Splits(files_at(place, exclusions))
    train = _named(place, "train", exclusions)
    test = _named(place, "test", exclusions)
    if not any(path.is_file() for path in train + test) and not _are_all(place, train + test, exclusions):
        return _by_names_within(place, _files_in(place, [place], exclusions))  # a category may be called "train" too
    beside = [path for path in walk(place, deep=False) if holds_table(path) and path not in train + test]
    others = [path.name for path in beside if exclusions.allow(path)]  # somebody may expect them to be read
    if others and not train:
        raise InputError(f"{place}: it holds {test[0].name} but no train.*: rename {others[0]} to match")
    others += [path.name for path in sorted(place.glob("*/")) if re.fullmatch(_SPLITS["validation"], path.name)]
    notes = [f"{place}: only train.* and test.* are read, not {', '.join(others[:5])}"] if others else []
    return Splits(_files_in(place, train, exclusions), _files_in(place, test, exclusions), notes)


def _files_in(base: Path, paths: list[Path], exclusions: Exclusions) -> list[InputFile]:
    """List the tables at these paths, named relative to ``base``, or the documents of a tree of text files."""
    files = []
    for path in paths:
        documents = _tree_files(path, exclusions) if path.is_dir() else []
        tables = [] if documents else files_at(path, exclusions)
        files += documents + [replace(file, source=source_name(file.path, base)) for file in tables]
    return files


def _named(folder: Path, split: str, exclusions: Exclusions) -> list[Path]:
    """The entries that hold a split: ``train.csv``, numbered shards of it, or a folder."""
    pattern = re.compile(rf"(?i)(?:{_SPLITS[split]})([-_]?\d.*|\..*)?")
    found = [path for path in sorted(folder.iterdir()) if pattern.fullmatch(path.name) and not is_hidden(path)]
    found = [path for path in found if exclusions.allow(path)]
    found = [path for path in found if path.is_dir() or suffix_of(path) in SUFFIXES] or found
    stems = [Path(bare_name(path).lower()).stem for path in found]
    if twins := [path.name for path, stem in zip(found, stems, strict=True) if stems.count(stem) > 1]:
        raise InputError(f"{folder}: it holds both {twins[0]} and {twins[1]}: keep one, or give that file to --corpus")
    return found


def _are_all(folder: Path, splits: list[Path], exclusions: Exclusions) -> bool:
    """Whether the splits' folders are the corpus, and not categories among others."""
    if len(splits) != 1:
        return bool(splits)
    rest = [path for path in folder.iterdir() if path.is_dir() and not is_hidden(path) and path not in splits]
    rest = [path for path in rest if not re.fullmatch(f"(?i){_SPLITS['validation']}|out", path.name)]
    return not any(exclusions.allow(path) for other in rest for path in walk(other))


def _by_names_within(folder: Path, files: list[InputFile]) -> Splits:
    """Divide tables by their names at any depth, as in ``data/train-00000.parquet`` or ``split=test/part-0.csv``."""
    by_split: dict[str | None, list[InputFile]] = {}
    for file in files:
        by_split.setdefault(None if file.tree else _split_of(file), []).append(file)
    train, test = by_split.get("train", []), by_split.get("test", [])
    others = [file.source for split in ("validation", None) for file in by_split.get(split, [])]
    if not train or len(train) == len(files):
        return Splits(files)
    # Among tables of other names, train-sets.csv and blood-test.csv may be about trains and blood.
    if None in by_split and not (test and train[0].source.replace("train", "test") == test[0].source):
        remedy = "if it is the test split, pass it to --test"
        return Splits(files, notes=[f"{folder}: {file.source} is learnt from too: {remedy}" for file in test[:1]])
    notes = [f"{folder}: only the train and test splits are read, not {', '.join(others[:5])}"] if others else []
    return Splits(train, test, notes)


def _split_of(file: InputFile) -> str | None:
    *folders, name = file.source.lower().split("/")
    for split, word in _SPLITS.items():
        if any(re.fullmatch(f"(?:split=)?(?:{word})", folder) for folder in folders):
            return split
    return next((split for split, word in _SPLITS.items() if re.search(rf"(?:^|[-_. ])(?:{word})[-_.\d]", name)), None)


def _tree_files(folder: Path, exclusions: Exclusions) -> list[InputFile]:
    """List the documents of a tree of text files; none if the folder is no such tree."""
    paths = [path for path in walk(folder) if exclusions.allow(path)]
    texts = [path for path in paths if _is_text(path)]
    filed = [path for path in texts if path.parent != folder]
    if len(filed) <= sum(map(holds_table, paths)):
        return []
    if all(is_partition(path.parent.name) and path.name.startswith("part-") for path in filed):  # Spark's lines
        return []
    with open_bytes(filed[0]) as stream:
        if FASTTEXT_MARK.encode() in stream.read(1 << 16):
            return []
    return [InputFile(path, source_name(path, folder), tree=folder) for path in texts]


def _is_text(path: Path) -> bool:
    suffix = suffix_of(path)
    return suffix in ("", ".txt", ".text", ".md", ".html", ".htm", ".eml") or suffix[1:].isdigit()
