"""From what follows --corpus to a place on disk: the settings kept there, and its files for training and testing."""

import filecmp
import os
import re
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.encoding import read_text
from pipeline.reading.files import Exclusions, InputFile, entries, files_at, source_name, user_path, walk, without_links
from pipeline.reading.formats.detection import SUFFIXES, holds_table
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.lakes import is_partition
from pipeline.reading.streams import bare_name, open_bytes, suffix_of
from pipeline.runtime.digest import file_digest

_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent / "corpora"
_SAMPLE = "chtc"
_NAMES = (_SAMPLE, "reuters")
_FILE_KEYS = ("taxonomy", "user_dict", "test", "corrections")
_SPLITS = {"train": "train(?:ing)?", "test": "test(?:ing)?", "validation": "dev|val|valid|validation"}

Splits = tuple[list[InputFile], list[InputFile]]  # for training, and for testing


def locate(corpus: str | Path) -> Path:
    """Return the file, folder or glob that a corpus is: a path as it stands, or else a name that is looked up."""
    name, own = str(corpus), os.environ.get("PIPELINE_CORPORA")
    path = user_path(name)
    is_known = path.name == name != "" and (name in _NAMES or bool(own and Path(own, name).exists()))
    if name and (path.exists() or any(character in name for character in "*?[")) and not (is_known and _is_out(path)):
        return path
    if path.name != name or not name:
        raise InputError(f"--corpus {name!r}: there is no such file or folder")
    if own and Path(own, name).exists():
        return Path(own, name)
    if own and name == _SAMPLE:
        raise InputError(
            f"$PIPELINE_CORPORA is {own}, which holds no {name}: put the data there, or unset it to use the sample"
        )
    if name in _NAMES:
        return BUNDLED / name
    raise InputError(
        f"--corpus {name!r} is no file or folder, nor a name in $PIPELINE_CORPORA ({own or 'not set'}), "
        f"nor one of {' and '.join(_NAMES)}"
    )


def _is_out(path: Path) -> bool:
    """A folder that is empty, or holds only our own output, does not hide the corpus whose name it has."""
    return path.is_dir() and not (path / "corpus.toml").exists() and not any(map(Exclusions().allow, walk(path)))


def is_sample(path: Path) -> bool:
    """Whether a file is the bundled sample, by whatever path or copy it was reached."""
    return any(filecmp.cmp(path, bundled, shallow=False) for bundled in (BUNDLED / _SAMPLE).glob("train*"))


def corpus_config(corpus: str | Path) -> dict[str, Any]:
    """Read a corpus's ``corpus.toml``: options' names, with underscores, and any files found beside it."""
    file = locate(corpus) / "corpus.toml"
    if not file.is_file():
        return {}
    try:
        config = {key.lstrip("-").replace("-", "_"): value for key, value in tomllib.loads(read_text(file)).items()}
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{file}: not valid TOML ({error}): write lines such as text-column = "title"') from None
    for key in config.keys() & _FILE_KEYS:
        config[key] = _beside(file, config[key])
    encoder = _beside(file, config.get("encoder"))
    if isinstance(encoder, str) and Path(encoder).is_dir():
        config["encoder"] = encoder  # any other value is the name of a published encoder
    return config


def _beside(file: Path, value: object) -> object:
    """Make a path, or each in a list, relative to a file's folder. Other types are refused later."""
    if isinstance(value, list):
        return [_beside(file, item) for item in value]
    return str(file.parent / user_path(value)) if isinstance(value, str) else value


def gather_splits(places: list[Path], tests: list[Path], exclude: list[str | Path], notes: list[str]) -> Splits:
    """Find the files of all the corpora, none twice, and add to ``notes`` what is left out.

    Those at ``tests`` replace the corpora's own test splits.
    """
    given_test = [file for path in tests for file in _test_files(path, Exclusions(exclude))]
    exclusions = Exclusions([*exclude, *(file.path for file in given_test)])
    found = [_splits_at(place, exclusions, notes) for place in places]
    own_test = [file for _, test in found for file in test]
    if given_test and own_test:
        notes.append(f"--test takes the place of {own_test[0].source}, which is not read")
    train = [file for train, _ in found for file in train]
    return _without_copies(train, notes), _without_copies(given_test or own_test, notes)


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


def _splits_at(place: Path, exclusions: Exclusions, notes: list[str]) -> Splits:
    """Divide a file, a glob or a folder. What is called ``train`` or ``test`` at its top comes first."""
    if not place.is_dir():
        return files_at(place, exclusions), []
    tops = list(filter(exclusions.allow, entries(place)))
    train, test = _named(tops, "train"), _named(tops, "test")
    rest = [path for path in tops if path not in train + test]
    validation = [path for path in rest if path.is_dir() and re.fullmatch(f"(?i){_SPLITS['validation']}", path.name)]
    folders = [path for path in rest if path.is_dir() and path not in validation and path.name != "out"]
    is_lone_folder = len(train + test) == 1 and (train + test)[0].is_dir()  # a category may be called "train" too
    if not train + test or (is_lone_folder and any(exclusions.allow(path) for up in folders for path in walk(up))):
        return _by_names_within(place, _files_in(place, [place], exclusions), notes)
    others = [path for path in rest if holds_table(path) and not path.is_dir()]  # somebody may expect them to be read
    if others and not train:
        raise InputError(f"{place}: it holds {test[0].name} but no train.*: rename {others[0].name} to match")
    if unread := ", ".join(path.name for path in (others + validation)[:5]):
        notes.append(f"{place}: only train.* and test.* are read, not {unread}")
    return _files_in(place, train, exclusions), _files_in(place, test, exclusions)


def _files_in(base: Path, paths: list[Path], exclusions: Exclusions) -> list[InputFile]:
    """List the tables at these paths, named relative to ``base``, or the documents of a tree of text files."""
    files = []
    for path in paths:
        documents = _tree_files(path, exclusions) if path.is_dir() else []
        tables = [] if documents else files_at(path, exclusions)
        files += documents + [replace(file, source=source_name(file.path, base)) for file in tables]
    return files


def _named(paths: list[Path], split: str) -> list[Path]:
    """Find a split by its name: a file such as ``train.csv``, numbered shards of it, or a folder."""
    found = [path for path in paths if re.fullmatch(rf"(?i)(?:{_SPLITS[split]})([-_]?\d.*|\..*)?", path.name)]
    found = [path for path in found if path.is_dir() or suffix_of(path) in SUFFIXES] or found
    stems = [Path(bare_name(path).lower()).stem for path in found]
    if twins := [path.name for path, stem in zip(found, stems, strict=True) if stems.count(stem) > 1]:
        raise InputError(
            f"{found[0].parent}: it holds both {twins[0]} and {twins[1]}: keep one, or give it to --corpus"
        )
    return found


def _by_names_within(folder: Path, files: list[InputFile], notes: list[str]) -> Splits:
    """Divide tables by their names at any depth, as in ``data/train-00000.parquet`` or ``split=test/part-0.csv``."""
    train, test, validation, unnamed = ([file for file in files if _split_of(file) == s] for s in (*_SPLITS, None))
    if not train:
        return files, []
    # Among tables of other names, train-sets.csv and blood-test.csv may be about trains and blood.
    if unnamed and not (test and train[0].source.replace("train", "test") == test[0].source):
        if test:
            notes.append(f"{folder}: {test[0].source} is learnt from too: if it is the test split, pass it to --test")
        return files, []
    if unread := ", ".join(file.source for file in (validation + unnamed)[:5]):
        notes.append(f"{folder}: only the train and test splits are read, not {unread}")
    return train, test


def _split_of(file: InputFile) -> str | None:
    """A folder's name outranks a word in the file's."""
    for pattern in (r"(?:^|/)(?:split=)?(?:{})/", r"(?:^|[-_. /])(?:{})[-_.\d][^/]*$") if file.tree is None else ():
        for split, words in _SPLITS.items():
            if re.search(pattern.format(words), file.source.lower()):
                return split
    return None


def _tree_files(folder: Path, exclusions: Exclusions) -> list[InputFile]:
    """List the documents of a tree of text files; none if the folder is no such tree."""
    paths = [path for path in walk(folder) if exclusions.allow(path)]
    texts = [path for path in paths if re.fullmatch(r"|\.(te?xt|md|html?|eml|\d+)", suffix_of(path))]
    filed = [path for path in texts if path.parent != folder]
    if len(filed) <= sum(map(holds_table, paths)):
        return []
    if all(is_partition(path.parent.name) and path.name.startswith("part-") for path in filed):  # Spark's lines
        return []
    with open_bytes(filed[0]) as stream:
        if FASTTEXT_MARK.encode() in stream.read(1 << 16):
            return []
    return [InputFile(path, source_name(path, folder), tree=folder) for path in texts]
