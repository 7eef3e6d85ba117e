"""Telling a file's format, by its first bytes and then by its name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.formats.arrow_ipc import open_arrow
from pipeline.reading.formats.delimited import open_delimited
from pipeline.reading.formats.json_lines import open_json
from pipeline.reading.formats.lines import LineTable
from pipeline.reading.formats.parquet import open_parquet
from pipeline.reading.formats.sniffing import Sniffed, sniff
from pipeline.reading.formats.workbooks.table import open_workbook
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import COMPRESSIONS, open_bytes, suffix_of
from pipeline.reading.table import Table

_UNREADABLE = {
    rb"%PDF-": "a PDF: save its text as CSV or plain text",
    rb"7z\xbc\xaf": "a 7z archive: unpack it",
    rb"Rar!\x1a": "a RAR archive: unpack it",
    rb"(?s).{257}ustar[\0 ]": "a tar archive: unpack it",
    rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY": "packed with LZ4 or Snappy: unpack it",
    rb"Obj\x01": "an Avro file: write it as Parquet",
    rb"SQLite format": "an SQLite database: export the table as CSV",
    b"|".join(each.signature for each in COMPRESSIONS if each.name != "zip"): "packed twice: unpack it once",
}
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_MARKUP = re.compile(r"(?i)\s*(<(\?xml|!doctype|!--|html|head|meta|style|body|div|table)|MIME-Version:)")
_CONTROL = re.compile(r"[\x00\x02-\x08\x0e-\x1a]")


def format_of(path: Path) -> str:
    """Return one of the keys of ``FORMATS``."""
    with open_bytes(path) as stream:
        start = stream.read(512)
    for name, format in FORMATS.items():
        if format.signature and re.match(format.signature, start):
            return name
    for signature, description in _UNREADABLE.items():
        if re.match(signature, start):
            raise InputError(f"{path}: this is {description}")
    by_name = SUFFIXES.get(suffix_of(path), "text")
    return by_name if start and by_name != "workbook" else "delimited"  # many programs call their text files .xls


def holds_table(path: Path) -> bool:
    """Whether a file's name is that of a table with columns."""
    return SUFFIXES.get(suffix_of(path), "text") != "text"


def open_table(path: Path, options: ReadOptions) -> Table:
    """Open a file of any format."""
    return FORMATS[format_of(path)].open(path, options)


def _open_text(path: Path, options: ReadOptions) -> Table:
    kind = format_of(path)
    encoding = detect_encoding(path, options.given().encoding)
    with open_text(path, encoding) as text:
        start = text.read(1 << 16)
    is_markup = suffix_of(path) not in FORMATS["text"].suffixes.split() and _MARKUP.match(start)
    if not is_markup and (kind == "json" or _JSON.match(start)):
        return open_json(path, encoding)
    sniffed = sniff(path, encoding, options)
    if is_markup and not sniffed.header.score:
        raise InputError(f"{path}: this is HTML or XML, whatever its name: open it and save it as xlsx or CSV")
    if not sniffed.header.score and len(_CONTROL.findall(start)) > 16 + len(start) // 20:
        raise InputError(f"{path}: this is not text, or not {encoding}: check the file, or pass --encoding")
    if _is_table(kind, sniffed, start, options):
        return open_delimited(path, encoding, sniffed)
    return LineTable(path, encoding)


def _is_table(kind: str, sniffed: Sniffed, start: str, options: ReadOptions) -> bool:
    """Tell a table from a document a line. Excel's "Unicode text" is called .txt, and prose may begin "Title, "."""
    header, options = sniffed.header, options.given()
    is_asked = bool(options.text_columns or options.delimiter)
    is_marked = FASTTEXT_MARK in start
    if header.numbered:
        return kind == "delimited" or is_asked or bool(options.label_columns) or sniffed.delimiter == "\t"
    if FASTTEXT_MARK in "".join(sniffed.lines[: header.n_rows]):
        return False
    if kind == "delimited":
        return bool(header.score) or not is_marked
    if not header.score:
        is_split = "\t" in start or (len(sniffed.delimiter) > 1 and sniffed.delimiter in start)
        return is_asked and is_split and not is_marked
    if not is_asked and sniffed.has_prose_header():
        return False
    return header.score > 1 or is_asked or sniffed.delimiter == "\t" or header.names == ["text"]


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
    "arrow": Format(lambda path, _: open_arrow(path), ".arrow .feather", rb"(?s)ARROW1\0\0|\xff{4}..\0\0"),
    "workbook": Format(open_workbook, ".xlsx .xlsm .xls .ods", rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
}
SUFFIXES = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes.split()}
