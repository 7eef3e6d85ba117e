"""Corpora as rows. A corpus is a folder with train.parquet and test.parquet: id, text, and path or paths."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from random import Random
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.tree.taxonomy import LabelPath

SCHEMA = pa.schema({"id": pa.string(), "text": pa.string(), "path": pa.list_(pa.string())})
ROW_GROUP = 50_000


class Row(NamedTuple):
    """One document. An empty path stands for no label."""

    id: str
    text: str
    path: LabelPath


def has_several_labels(corpus: Path) -> bool:
    """Tell whether a corpus has the column ``paths``."""
    return "paths" in pq.read_schema(corpus / "train.parquet").names


def read_sample(file: Path, at_most: int | None = None) -> pa.Table:
    """Return a file's table, or a seeded sample of it."""
    table = pq.read_table(file)
    return (
        table if at_most is None or at_most >= len(table) else table.take(Random(0).sample(range(len(table)), at_most))
    )


def read_rows(file: Path, at_most: int | None = None) -> list[Row]:
    """Return the same as rows."""
    return [Row(str(row["id"]), row["text"], tuple(row["path"])) for row in read_sample(file, at_most).to_pylist()]


def write_rows(file: Path, rows: Iterable[Row]) -> Path:
    """Write rows, and return the file."""
    file.parent.mkdir(parents=True, exist_ok=True)
    ids, texts, paths = zip(*rows, strict=True)
    pq.write_table(pa.table([ids, texts, [path or None for path in paths]], schema=SCHEMA), file)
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


def unlabelled(rows: Iterable[Row]) -> list[Row]:
    """Return the rows without their labels."""
    return [row._replace(path=()) for row in rows]


def write_taxonomy(file: Path, rows: list[Row]) -> Path:
    """Write the labels of some rows as a taxonomy, and return the file."""
    pq.write_table(pa.table({"path": pa.array(sorted(by_path(rows)), SCHEMA.field("path").type)}), file)
    return file


def write_spliced(file: Path, rows: list[Row], n_rows: int, labelled: bool = True) -> Path:
    """Write new documents: the halves of two of one class, and a code of their own, so the vocabulary keeps growing."""
    random, groups = Random(0), by_path(rows)
    schema = SCHEMA if labelled else SCHEMA.remove(2)
    with pq.ParquetWriter(file, schema) as writer:
        for first in range(0, n_rows, ROW_GROUP):
            ids = [str(number) for number in range(first, min(first + ROW_GROUP, n_rows))]
            starts = random.choices(rows, k=len(ids))
            ends = (random.choice(groups[row.path]).text for row in starts)
            texts = [
                f"{start.text[: len(start.text) // 2]} {end[len(end) // 2 :]} n{number}"
                for start, end, number in zip(starts, ends, ids, strict=True)
            ]
            writer.write_table(pa.table([ids, texts, [row.path for row in starts]][: len(schema)], schema=schema))
    return file
