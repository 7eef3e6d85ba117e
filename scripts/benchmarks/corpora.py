"""Corpora as rows. A corpus is a folder with train.parquet and test.parquet: id, text, and path or paths."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.tree.taxonomy import LabelPath

SCHEMA = pa.schema({"id": pa.string(), "text": pa.string(), "path": pa.list_(pa.string())})


class Row(NamedTuple):
    """One labelled document."""

    id: str
    text: str
    path: LabelPath


def find_corpora(folder: Path) -> list[Path]:
    """Return the folder's corpora, smallest first."""
    found = [train.parent for train in folder.glob("*/train.parquet") if train.with_name("test.parquet").is_file()]
    if not found:
        raise InputError(f"{folder} holds no corpus: give it a folder for each, with train.parquet and test.parquet")
    return sorted(found, key=lambda corpus: (corpus / "train.parquet").stat().st_size)


def has_several_labels(corpus: Path) -> bool:
    """Tell whether a corpus has the column ``paths``."""
    return "paths" in pq.read_schema(corpus / "train.parquet").names


def read_rows(file: Path, at_most: int | None = None) -> list[Row]:
    """Return a file's rows, or a seeded sample of them."""
    table = pq.read_table(file, columns=SCHEMA.names).cast(SCHEMA)
    if at_most is not None and at_most < len(table):
        table = table.take(Random(0).sample(range(len(table)), at_most))
    return [Row(row["id"], row["text"], tuple(row["path"])) for row in table.to_pylist()]


def write_rows(file: Path, rows: Iterable[Row]) -> Path:
    """Write rows as they come, and return the file."""
    file.parent.mkdir(parents=True, exist_ok=True)
    rest = iter(rows)
    with pq.ParquetWriter(file, SCHEMA) as writer:
        while group := list(islice(rest, 50_000)):
            writer.write_table(pa.table(list(zip(*group, strict=True)), schema=SCHEMA))
    return file


def write_corpus(folder: Path, train: Iterable[Row], test: Iterable[Row]) -> Path:
    """Write a corpus's two files, and return its folder."""
    write_rows(folder / "train.parquet", train)
    write_rows(folder / "test.parquet", test)
    return folder


def by_path(rows: list[Row]) -> dict[LabelPath, list[Row]]:
    """Group rows by their label."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.path].append(row)
    return groups


def first_of_each_class(rows: list[Row], n: int) -> list[Row]:
    """Return the first n rows of each label."""
    return [row for group in by_path(rows).values() for row in group[:n]]


def write_unlabelled(file: Path, rows: list[Row]) -> Path:
    """Write the ids and texts of some rows, and return the file."""
    pq.write_table(pa.table({"id": [row.id for row in rows], "text": [row.text for row in rows]}), file)
    return file


def write_taxonomy(file: Path, rows: list[Row]) -> Path:
    """Write the labels of some rows as a taxonomy, and return the file."""
    pq.write_table(pa.table({"path": pa.array(sorted(by_path(rows)), SCHEMA.field("path").type)}), file)
    return file
