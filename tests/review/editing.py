"""What a person does to a review, in any of its formats."""

import csv
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq


def rows_of(path):
    path = Path(path)
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".csv":
        with path.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))
    header, *rows = openpyxl.load_workbook(path)["review"].values
    return [dict(zip(header, row, strict=True)) for row in rows]


def edit(path, change):
    """Save the file again with the rows that ``change`` makes of its rows. Its metadata is kept, as programs do."""
    path, rows = Path(path), change(rows_of(path))
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows).replace_schema_metadata(pq.read_metadata(path).metadata), path)
    elif path.suffix == ".csv":
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    else:
        book = openpyxl.load_workbook(path)
        sheet = book["review"]
        sheet.delete_rows(1, sheet.max_row)
        for number, values in enumerate([rows[0], *(row.values() for row in rows)], 1):
            for column, value in enumerate(values, 1):
                cell = sheet.cell(number, column, value)
                cell.data_type = "s" if isinstance(value, str) else cell.data_type
        book.save(path)
    return rows


def fill_in(path, correction):
    return edit(path, lambda rows: [row | {"correction": correction(row)} for row in rows])
