"""A review as a file for a person to fill in: xlsx, CSV or Parquet. ``reading.review_cells`` has the escapes."""

import csv
import io
import json
import os
import re
import zipfile
from itertools import zip_longest
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
from xxhash import xxh64_hexdigest

from pipeline.errors import InputError
from pipeline.reading.review_cells import CHECK, escaped, pieces, quoted, row_check
from pipeline.review.rows import N_GUESSES, Review
from pipeline.runtime.atomic import locked, whole_file
from pipeline.tree.taxonomy import joined

VERSION = 2
LABEL_SEPARATOR = "; "
# In place of these zeros, a file holds a digest of its other bytes. So any change to the file breaks the seal.
_UNSEALED = "-sealed" + "0" * 16
_SEAL = re.compile(rb"-sealed([0-9a-f]{16})")

Columns = dict[str, list[Any]]


def check_output(path: Path) -> None:
    """Raise InputError unless a review may be written to ``path``. Only an untouched review is replaced."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the name chooses the format of a review: end it in .xlsx, .csv or .parquet")
    if path.exists() and not _is_untouched(path):
        raise InputError(
            f"{path} exists, and may hold somebody's work, as it is not a review exactly as hierle wrote it: "
            "choose another path, or move it away"
        )


def write_review(review: Review, path: Path) -> None:
    """Write the review, whole or not at all, in the format that the name asks for."""
    unsealed = io.BytesIO()
    _WRITERS[path.suffix.lower()](review, unsealed)
    with locked(path):
        check_output(path)
        with whole_file(path) as file:
            file.write(_sealed(unsealed.getvalue()))


def _sealed(data: bytes) -> bytes:
    """Write the digest in the last place that is made like a seal. A text may look like one too, but comes earlier."""
    *_, place = _SEAL.finditer(data)
    before, after = data[: place.start(1)], data[place.end(1) :]
    return before + xxh64_hexdigest(before + after).encode() + after


def _is_untouched(path: Path) -> bool:
    """Whether a file is empty, or has its seal. Only the end of any other is read, as it may be a whole corpus."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16, 0))
        end = file.read()
    return not end or (_SEAL.search(end) is not None and _sealed(data := path.read_bytes()) == data)


def _columns(review: Review) -> Columns:
    rows = review.rows
    columns: Columns = {"id": [row.id for row in rows], "text": [row.text for row in rows]}
    labels = [LABEL_SEPARATOR.join(map(joined, row.labels)) for row in rows]
    if review.labelled:
        columns["label"] = labels
    columns["correction"] = [None] * len(rows)
    for rank in range(N_GUESSES):
        guesses = [row.guesses[rank] if rank < len(row.guesses) else None for row in rows]
        columns[f"guess_{rank + 1}"] = [guess and joined(guess[0]) for guess in guesses]
        columns[f"confidence_{rank + 1}"] = [guess and round(guess[1], 3) for guess in guesses]
    columns["source"] = [row.source for row in rows]
    columns["row"] = [row.row for row in rows]
    columns |= review.more_columns
    columns[CHECK] = list(map(row_check, columns["id"], labels))
    return columns


def _cells(review: Review, *, typed: bool) -> Columns:
    """The columns as a spreadsheet can hold them."""
    columns = _columns(review)
    for values in columns.values():
        values[:] = [escaped(value) if isinstance(value, str) else value for value in values]
    for number, cells in enumerate(zip_longest(*map(pieces, columns["text"])), 1):
        columns[f"text_{number}" if number > 1 else "text"] = list(cells)
    for values in columns.values():
        values[:] = [quoted(value, typed=typed) if isinstance(value, str) else value for value in values]
    return columns


def _write_xlsx(review: Review, file: BinaryIO) -> None:
    from pipeline.review.xlsx import write_xlsx

    write_xlsx(_cells(review, typed=True), review.categories, review.multi_label, file)
    with zipfile.ZipFile(file, "a") as archive:
        archive.comment = _UNSEALED.encode()


def _write_csv(review: Review, file: BinaryIO) -> None:
    columns = _cells(review, typed=False)
    checks = columns.pop(CHECK)  # the seal goes at the end of the last cell, which without rows is in the header
    columns[CHECK + _UNSEALED * (not checks)] = [*checks[:-1], *(last + _UNSEALED for last in checks[-1:])]
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # without the mark, Excel assumes the local encoding
    # Quoted throughout, or a program that splits at semicolons could find a formula inside a text.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    text.detach()


def _write_parquet(review: Review, file: BinaryIO) -> None:
    columns = _columns(review)
    types = {"confidence": pa.float32(), "row": pa.int64(), "draw": pa.int64()}
    schema = pa.schema((name, types.get(name.partition("_")[0], pa.string())) for name in columns)
    with pq.ParquetWriter(file, schema) as writer:
        writer.write_table(pa.table(columns, schema))
        writer.add_key_value_metadata({"hierle": json.dumps({"review": VERSION, "seal": _UNSEALED})})


_WRITERS = {".xlsx": _write_xlsx, ".csv": _write_csv, ".parquet": _write_parquet}
