"""Writers of every format, by other libraries than those that read them."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import xlwt
from odf import opendocument, style, table, teletype, text


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(name, data):
    """Return a file's name and bytes after each kind of compression."""
    return {
        name: data,
        f"{name}.gz": gzip.compress(data, 1),
        f"{name}.bz2": bz2.compress(data, 1),
        f"{name}.xz": lzma.compress(data, preset=0),
        f"{name}.zst": pa.compress(data, "zstd", asbytes=True),
        "export.zip": zipped({f"folder/{name}": data, "README.txt": "about", f"__MACOSX/._{name}": "\0"}),
    }


def delimited(rows, delimiter=",", **style):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, **style).writerows(rows)
    return file.getvalue()


def spark_csv(rows, delimiter=","):
    def cell(value):
        needs_quotes = any(mark in value for mark in (*delimiter, '"', "\n", "\r"))
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"' if needs_quotes else value

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def saved(save):
    data = io.BytesIO()
    save(data)
    return data.getvalue()


def xlsx(*sheets, formats=None, merges=(), hidden=()):
    """``formats`` are by row and column, and ``merges`` are (row, column, last row), from 0 on the first sheet."""
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        sheet.title = f"Sheet{number}"
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in rows:
            sheet.append(row)
    for (row, column), number_format in (formats or {}).items():
        book.active.cell(row + 1, column + 1).number_format = number_format
    for row, column, last in merges:
        book.active.merge_cells(start_row=row + 1, start_column=column + 1, end_row=last + 1, end_column=column + 1)
    return saved(book.save)


def strict_xlsx(*sheets, **options):
    parts = unzipped(xlsx(*sheets, **options))
    for name in (b"spreadsheetml/2006/main", b"officeDocument/2006/relationships"):
        old, new = b"schemas.openxmlformats.org/" + name, b"purl.oclc.org/ooxml/" + name.replace(b"2006/", b"")
        parts = {part: xml.replace(old, new) for part, xml in parts.items()}
    return zipped(parts)


def xls(*sheets, formats=None, merges=(), hidden=()):
    book = xlwt.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.add_sheet(f"Sheet{number}", cell_overwrite_ok=True)
        sheet.visibility = int(number in hidden)
        for row, cells in enumerate(rows):
            for column, value in enumerate(cells):
                usual = "yyyy/m/d" if isinstance(value, datetime.date) else "General"
                sheet.write(row, column, value, xlwt.easyxf(num_format_str=(formats or {}).get((row, column), usual)))
    for row, column, last in merges:
        book.get_sheet(0).merge(row, last, column, column)
    return saved(book.save)


def ods(*sheets, merges=(), hidden=()):
    """A cell is a string, a number, or a number and how it is shown."""
    book = opendocument.OpenDocumentSpreadsheet()
    unseen = style.Style(name="unseen", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(unseen)
    spans = {(row, column): last - row + 1 for row, column, last in merges}
    for number, rows in enumerate(sheets):
        sheet = table.Table(name=f"Sheet{number}", **({"stylename": unseen} if number in hidden else {}))
        for row, cells in enumerate(rows):
            sheet.addElement(written := table.TableRow())
            for column, value in enumerate(cells):
                written.addElement(_ods_cell(value, spans.get((row, column), 1)))
            written.addElement(table.TableCell(numbercolumnsrepeated=16_000))
        sheet.addElement(table.TableRow(numberrowsrepeated=1_000_000))
        book.spreadsheet.addElement(sheet)
    return saved(book.write)


def _ods_cell(value, n_rows):
    value, shown = value if isinstance(value, tuple) else (value, str(value or ""))
    typed = {"valuetype": "float", "value": value} if isinstance(value, int | float) else {}
    cell = table.TableCell(numberrowsspanned=n_rows, **typed)
    cell.addElement(paragraph := text.P())
    teletype.addTextToElement(paragraph, shown)
    return cell


def arrow_stream(columns):
    def save(file):
        with pa.ipc.new_stream(file, columns.schema) as writer:
            writer.write_table(columns, 2)

    return saved(save)


def _records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def _columns(rows):
    return pa.Table.from_pylist(_records(rows), pa.schema(dict.fromkeys(rows[0], pa.string())))


# Each takes rows of strings, the header first.
WRITERS = {
    "a.csv": lambda rows: delimited(rows).encode(),
    "a.tsv": lambda rows: delimited(rows, "\t").encode(),
    "a.jsonl": lambda rows: "".join(json.dumps(record) + "\n" for record in _records(rows)).encode(),
    "a.json": lambda rows: json.dumps(_records(rows), indent=2, ensure_ascii=False).encode(),
    "a.parquet": lambda rows: saved(lambda file: pq.write_table(_columns(rows), file)),
    "a.feather": lambda rows: saved(lambda file: pa.feather.write_feather(_columns(rows), file)),
    "a.arrow": lambda rows: arrow_stream(_columns(rows)),
    "a.xlsx": xlsx,
    "strict.xlsx": strict_xlsx,
    "a.xls": xls,
    "a.ods": ods,
}
