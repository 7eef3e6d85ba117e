"""A review as a file for a person to fill in: xlsx, CSV or Parquet. ``reading.review_cells`` has the escapes."""

import csv
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import InputError
from pipeline.reading import ReadOptions
from pipeline.reading.formats.detection import open_table
from pipeline.reading.review_cells import escaped, is_review, pieces, quoted, restored
from pipeline.reading.table import Table
from pipeline.review.rows import N_GUESSES, Review
from pipeline.runtime.arrow import as_strings
from pipeline.runtime.atomic import locked, refuse_foreign, whole_file
from pipeline.tree.taxonomy import joined

VERSION = 1
LABEL_SEPARATOR = "; "

Columns = dict[str, list[Any]]


def check_output(path: Path) -> None:
    """Raise InputError unless a review may be written to ``path``. Only a review that is still blank is replaced."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the name chooses the format of a review: end it in .xlsx, .csv or .parquet")
    refuse_foreign(path, _is_blank_review, "a blank review")


def write_review(review: Review, path: Path) -> None:
    """Write the review, whole or not at all, in the format that the name asks for."""
    with locked(path):
        check_output(path)
        with whole_file(path) as file:
            _WRITERS[path.suffix.lower()](review, file)


def _columns(review: Review) -> Columns:
    rows = review.rows
    columns: Columns = {"id": [row.id for row in rows], "text": [row.text for row in rows]}
    if review.labelled:
        columns["label"] = [LABEL_SEPARATOR.join(map(joined, row.labels)) for row in rows]
    columns["correction"] = [None] * len(rows)
    for rank in range(N_GUESSES):
        guesses = [row.guesses[rank] if rank < len(row.guesses) else None for row in rows]
        columns[f"guess_{rank + 1}"] = [guess and joined(guess[0]) for guess in guesses]
        columns[f"confidence_{rank + 1}"] = [guess and round(guess[1], 3) for guess in guesses]
    columns["source"] = [row.source for row in rows]
    columns["row"] = [row.row for row in rows]
    return columns


def _cells(review: Review, *, typed: bool) -> Columns:
    """The columns as a spreadsheet can hold them."""
    columns = _columns(review)
    for values in columns.values():
        values[:] = [escaped(value) if isinstance(value, str) else value for value in values]
    texts = [pieces(text) for text in columns["text"]]
    for piece in range(max(map(len, texts), default=0)):
        name = f"text_{piece + 1}" if piece else "text"
        columns[name] = [text[piece] if piece < len(text) else None for text in texts]
    for values in columns.values():
        values[:] = [quoted(value, typed=typed) if isinstance(value, str) else value for value in values]
    return columns


def _write_xlsx(review: Review, file: BinaryIO) -> None:
    from pipeline.review.xlsx import write_xlsx

    write_xlsx(_cells(review, typed=True), review.categories, review.multi_label, file)


def _write_csv(review: Review, file: BinaryIO) -> None:
    columns = _cells(review, typed=False)
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # without the mark, Excel assumes the local encoding
    # Quoted throughout, or a program that splits at semicolons could find a formula inside a text.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    text.detach()


def _write_parquet(review: Review, file: BinaryIO) -> None:
    columns = _columns(review)
    types = {"confidence": pa.float32(), "row": pa.int64()}
    schema = pa.schema((name, types.get(name.partition("_")[0], pa.string())) for name in columns)
    schema = schema.with_metadata({"hierle": json.dumps({"review": VERSION})})
    pq.write_table(pa.table(columns, schema), file)


_WRITERS: dict[str, Callable[[Review, BinaryIO], None]] = {
    ".xlsx": _write_xlsx,
    ".csv": _write_csv,
    ".parquet": _write_parquet,
}


def _is_blank_review(path: Path) -> bool:
    """Whether the file is a review as we wrote it. One that somebody has worked on is an error."""
    try:
        table = restored(open_table(path, ReadOptions())) if path.is_file() else None
        if table is None or not is_review(table.names):
            return False
        worked_on = _is_worked_on(table)
    except InputError:
        return False
    if worked_on:
        raise InputError(f"{path} is a review that somebody has filled in: choose another path, or move it away")
    return True


def _is_worked_on(table: Table) -> bool:
    """Whether there is a correction, or a column of somebody's own."""
    ours = {"id", "text", "label", "correction", "source", "row"}
    ours |= {f"{kind}_{rank + 1}" for kind in ("guess", "confidence") for rank in range(N_GUESSES)}
    if not ours.issuperset(table.names):
        return True
    column = table.names.index("correction")
    return any(any(as_strings(chunk.columns[column]).to_pylist()) for chunk in table.chunks([column]))
