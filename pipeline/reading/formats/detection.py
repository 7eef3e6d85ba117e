"""Telling a file's format, by its first bytes and then by its name."""

import re
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.formats.columnar import open_columnar
from pipeline.reading.formats.delimited import open_delimited, sniff
from pipeline.reading.formats.json_lines import open_json
from pipeline.reading.formats.plain_text import LineTable
from pipeline.reading.formats.workbooks.sheets import open_workbook
from pipeline.reading.header import Header
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.table import Table

_NAMES = {
    "delimited": ".csv .tsv .tab",
    "json": ".jsonl .ndjson .json",
    "text": ".txt .text .ft",
    "parquet": ".parquet .pq",
    "arrow": ".arrow .feather",
    "workbook": ".xlsx .xlsm .xls .ods",
}
SUFFIXES = {suffix: kind for kind, suffixes in _NAMES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x15\x19]",
    "arrow": rb"(?s)ARROW1\0\0|\xff{4}..\0\0",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}
_UNREADABLE = {
    rb"%PDF-": "a PDF: save its text as CSV or plain text",
    rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "a 7z, RAR or tar archive: unpack it",
    rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY": "packed with LZ4 or Snappy: unpack it",
    rb"Obj\x01": "an Avro file: write it as Parquet",
    rb"SQLite format": "an SQLite database: export the table as CSV",
    rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd": "packed twice: unpack it once",
}
_NO_TABLES = {".yml": "YAML", ".yaml": "YAML", ".toml": "TOML", ".sql": "SQL"}  # each line would pass for a document
_START = 1 << 18  # characters
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_MARKUP = re.compile(r"(?i)\s*(<(\?xml|!doctype|!--|html|head|meta|style|body|div|table)|MIME-Version:)")
_CONTROL = re.compile(r"[\x00\x02-\x08\x0e-\x1a]")
_MAX_TITLES = 5  # lines above the header of a .txt file


def format_of(path: Path) -> str:
    """Return one of the values of ``SUFFIXES``."""
    with open_bytes(path) as stream:
        start = stream.read(512)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    for signature, description in _UNREADABLE.items():
        if re.match(signature, start):
            raise InputError(f"{path}: this is {description}")
    by_name = SUFFIXES.get(suffix_of(path), "text")
    return by_name if start and by_name != "workbook" else "delimited"  # many programs call their text files .xls


def holds_table(path: Path) -> bool:
    """Whether a file's name is that of a table with columns."""
    return SUFFIXES.get(suffix_of(path), "text") != "text"


def open_table(path: Path, options: ReadOptions) -> Table:
    kind, suffix = format_of(path), suffix_of(path)
    if kind == "workbook":
        return open_workbook(path, options)
    if kind in _SIGNATURES:
        return open_columnar(path, kind)
    encoding = detect_encoding(path, options.given().encoding, options.encoding)
    with open_text(path, encoding, newline="") as stream:
        text = stream.read(_START)
    is_markup = SUFFIXES.get(suffix) != "text" and _MARKUP.match(text)
    if not is_markup and (kind == "json" or _JSON.match(text)):
        return open_json(path, encoding)
    if suffix in _NO_TABLES:
        raise InputError(f"{path}: this is {_NO_TABLES[suffix]}: write its rows as CSV or JSON Lines")
    header = sniff(text, options)
    if is_markup and not header.score:
        raise InputError(f"{path}: this is HTML or XML, whatever its name: open it and save it as xlsx or CSV")
    if not header.score and len(_CONTROL.findall(text)) > 16 + len(text) // 20:
        raise InputError(f"{path}: this is not text, or not {encoding}: check the file, or pass --encoding")
    if _is_table(kind, header, text, options.given()):
        return open_delimited(path, encoding, header)
    return LineTable(path, ["text", "label"], encoding=encoding)


def _is_table(kind: str, header: Header, start: str, given: ReadOptions) -> bool:
    """Tell a table from a document a line. Excel's "Unicode text" is called .txt, and prose may begin "Title, "."""
    is_asked = bool(given.text_columns or given.delimiter)
    is_marked = FASTTEXT_MARK in start
    if header.numbered:
        is_evident = header.delimiter == "\t" or len(header.delimiter) > 1
        return kind == "delimited" or is_asked or bool(given.label_columns) or is_evident
    if FASTTEXT_MARK in "".join(header.written[: header.n_rows]):
        return False
    if kind == "delimited":
        return bool(header.score) or not is_marked
    if not header.score:
        is_split = "\t" in start or (len(header.delimiter) > 1 and header.delimiter in start)
        return is_asked and is_split and not is_marked
    n_above = sum(map(bool, header.rows[: header.n_rows - 1]))
    fits = [len(row) >= len(header.names) for row in header.rows[header.n_rows :] if row]
    is_sentence = n_above > _MAX_TITLES or (n_above > 0 and 2 * sum(fits) < len(fits))
    return is_asked or (not is_sentence and (header.score > 1 or header.delimiter == "\t" or header.names == ["text"]))
