"""Telling a file's format, by its first bytes and then by its name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.formats.delimited import open_delimited
from pipeline.reading.formats.json_lines import open_json
from pipeline.reading.formats.lines import FASTTEXT_MARK, LineTable
from pipeline.reading.formats.parquet import open_parquet
from pipeline.reading.formats.spreadsheet import open_spreadsheet
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.table import Table

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file: save it as xlsx or CSV",
    b"%PDF-": "a PDF: save its text as CSV or plain text",
    b"BZh91AY": "packed with bzip2: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"7z\xbc\xaf": "a 7z archive: unpack it",
    b"Rar!\x1a": "a RAR archive: unpack it",
    b"ARROW1": "an Arrow file: write it as Parquet",
    b"SQLite format": "an SQLite database: export the table as CSV",
}


def format_of(path: Path) -> str:
    """Return one of the keys of ``FORMATS``."""
    with open_bytes(path) as stream:
        start = stream.read(512)
    for name, format in FORMATS.items():
        if format.signature and re.match(format.signature, start):
            return name
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{path}: this is a tar archive: unpack it")
    for mark, description in _UNREADABLE.items():
        if start.startswith(mark):
            raise InputError(f"{path}: this is {description}")
    return SUFFIXES.get(suffix_of(path), "text") if start else "delimited"


def open_table(path: Path, options: ReadOptions) -> Table:
    """Open a file of any format."""
    return FORMATS[format_of(path)].open(path, options)


def _open_text(path: Path, options: ReadOptions) -> Table:
    kind = format_of(path)
    encoding = detect_encoding(path, options.encoding)
    with open_text(path, encoding) as text:
        start = text.read(1 << 16)
    if kind == "json" or re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', start):
        return open_json(path, encoding)
    table, score = open_delimited(path, encoding, options)
    if not score and len(re.findall(r"[\x00\x02-\x08\x0e-\x1a]", start)) > 16 + len(start) // 20:
        raise InputError(f"{path}: this is not text, or not {encoding}: check the file, or pass --encoding")
    if kind == "delimited" and (score or FASTTEXT_MARK not in start):
        return table
    # Excel's "Unicode text" is a table called .txt; but a line of prose may begin with "Title, " too.
    asked = options.text_columns or options.delimiter
    if score > 1 or (score and (asked or table.dialect.delimiter == "\t" or table.names == ["text"])):
        return table
    return table if asked and FASTTEXT_MARK not in start and "\t" in start else LineTable(path, encoding)


@dataclass(frozen=True)
class Format:
    """How a format is recognised and opened."""

    open: Callable[[Path, ReadOptions], Table]
    suffixes: str
    signature: bytes = b""  # a pattern for the first bytes


FORMATS = {
    "delimited": Format(_open_text, ".csv .tsv .tab"),
    "json": Format(_open_text, ".jsonl .ndjson .json"),
    "text": Format(_open_text, ".txt .text .ft"),
    "parquet": Format(lambda path, _: open_parquet(path), ".parquet .pq", rb"PAR1[\x00-\x08\x15\x19]"),
    "xlsx": Format(open_spreadsheet, ".xlsx .xlsm", rb"PK\x03\x04"),
}
SUFFIXES = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes.split()}
