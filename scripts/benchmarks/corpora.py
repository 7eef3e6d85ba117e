"""The benchmark's data: corpora as rows, hard cases cut from them, and generated bulk."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from math import ceil
from pathlib import Path
from random import Random
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers import is_chinese
from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath

SCHEMA = pa.schema({"id": pa.string(), "text": pa.string(), "path": pa.list_(pa.string())})


class Row(NamedTuple):
    """One labelled document."""

    id: str
    text: str
    path: LabelPath


Split = tuple[list[Row], list[Row]]


def find_corpora(folder: Path, names: list[str] | None) -> list[Path]:
    """Return the named corpora, or else all of the folder's, smallest first."""
    found = [train.parent for train in folder.glob("*/train.parquet") if train.with_name("test.parquet").is_file()]
    for name in names or []:
        if folder / name not in found:
            raise InputError(f"{folder / name} has no train.parquet and test.parquet: name another corpus")
    if not found:
        raise InputError(f"{folder} holds no corpus: give it a folder for each, with train.parquet and test.parquet")
    by_size = sorted(found, key=lambda corpus: (corpus / "train.parquet").stat().st_size)
    return [folder / name for name in names] if names else by_size


def read_rows(file: Path, at_most: int | None = None) -> list[Row]:
    """Return a file's rows, or a seeded sample of them."""
    table = pq.read_table(file, columns=SCHEMA.names).cast(SCHEMA)
    if at_most is not None and at_most < len(table):
        table = table.take(Random(0).sample(range(len(table)), at_most))
    return [Row(row["id"], row["text"], tuple(row["path"])) for row in table.to_pylist()]


def write_rows(file: Path, rows: Iterable[Row]) -> None:
    """Write rows as they come."""
    file.parent.mkdir(parents=True, exist_ok=True)
    rest = iter(rows)
    with pq.ParquetWriter(file, SCHEMA) as writer:
        while group := list(islice(rest, 50_000)):
            writer.write_table(pa.table(list(zip(*group, strict=True)), schema=SCHEMA))


def write_corpus(folder: Path, train: Iterable[Row], test: Iterable[Row]) -> None:
    """Write a corpus's two files."""
    write_rows(folder / "train.parquet", train)
    write_rows(folder / "test.parquet", test)


def _by_path(rows: list[Row]) -> dict[LabelPath, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.path].append(row)
    return groups


def titles(train: list[Row], test: list[Row], random: Random) -> Split:
    """The first 16 Chinese characters or 40 letters, with a tenth of them mistyped and a stray code added."""
    length = 16 if is_chinese([row.text for row in train]) else 40
    keys = "".join(row.text[:length] for row in train)

    def title(row: Row) -> Row:
        typed = "".join(random.choice(keys) if random.random() < 0.1 else key for key in row.text[:length])
        return row._replace(text=f"{typed} x{random.randrange(1000)}")

    return list(map(title, train)), list(map(title, test))


def few(train: list[Row], test: list[Row], random: Random) -> Split:
    """At most five training documents a class."""
    return [row for rows in _by_path(train).values() for row in rows[:5]], test


def dominant(train: list[Row], test: list[Row], random: Random) -> Split:
    """One class is half the rows: a catch-all, made of the commonest classes, beside all the others."""
    merged: set[LabelPath] = set()
    n_merged = 0
    for path, size in Counter(row.path for row in train).most_common():
        if 2 * n_merged + size < len(train) or not merged:
            merged.add(path)
            n_merged += size

    def relabel(row: Row) -> Row:
        return row._replace(path=("(everything else)",)) if row.path in merged else row

    return list(map(relabel, train)), list(map(relabel, test))


def long_messages(train: list[Row], test: list[Row], random: Random) -> Split:
    """Messages of eight documents: three of the class, among five drawn at random. Forty classes are kept."""
    common = {path for path, _ in Counter(row.path for row in train).most_common(40)}

    def messages(rows: list[Row], n: int) -> list[Row]:
        groups, made = _by_path(rows), []
        for row in [row for row in rows if row.path in common][:n]:
            pieces = [row, *random.choices(groups[row.path], k=2), *random.choices(rows, k=5)]
            random.shuffle(pieces)
            made.append(row._replace(text="\n".join(piece.text for piece in pieces)))
        return made

    return messages(train, 2000), messages(test, 1000)


HARD_CASES: dict[str, Callable[[list[Row], list[Row], Random], Split]] = {
    "titles-csl": titles,
    "titles-reuters": titles,
    "few-devices": few,
    "few-clinc": few,
    "dominant-devices": dominant,
    "dominant-clinc": dominant,
    "long-laws": long_messages,
    "long-cve": long_messages,
}


def hard_case(name: str, rows: list[Row]) -> Split:
    """Cut a case from training rows alone. A quarter is set aside first, so no document lies on both sides."""
    random = Random(name)
    shuffled = random.sample(rows, len(rows))
    return HARD_CASES[name](shuffled[len(rows) // 4 :], shuffled[: len(rows) // 4], random)


def spliced(rows: list[Row], n_rows: int) -> Iterator[Row]:
    """Yield new documents: the halves of two of one class, and a code of their own, so the vocabulary keeps growing."""
    random, groups = Random(0), _by_path(rows)
    for number in range(n_rows):
        one = random.choice(rows)
        start, end = one.text, random.choice(groups[one.path]).text
        yield Row(str(number), f"{start[: len(start) // 2]} {end[len(end) // 2 :]} n{number}", one.path)


def large_tree(n_leaves: int, per_leaf: int, seed: int) -> Iterator[Row]:
    """Yield documents of a tree of three levels: two words of each step's own, among common ones and others' words."""
    random, fan = Random(seed), ceil(n_leaves ** (1 / 3))
    for number in range(n_leaves * per_leaf):
        leaf = number % n_leaves
        path = (f"a{leaf // fan**2}", f"b{leaf // fan}", f"c{leaf}")
        words = [f"{name}w{random.randrange(6)}" for name in path for _ in range(2)]
        strays = (leaf // fan * fan + random.randrange(fan), *random.choices(range(n_leaves), k=2))
        words += [f"c{stray}w{random.randrange(6)}" for stray in strays]
        words += [f"w{int(10_000 ** random.random())}" for _ in range(12)]
        random.shuffle(words)
        yield Row(str(number), " ".join(words), path)
