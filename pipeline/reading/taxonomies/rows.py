"""A taxonomy file of any tabular or text format, as rows of strings."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.formats.detection import format_of, open_table
from pipeline.reading.formats.workbooks.table import first_sheet
from pipeline.reading.labels.cells import trimmed
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.taxonomies.codes import parents_by_code
from pipeline.reading.taxonomies.roles import are_links, header_position, is_code_column, not_a_taxonomy
from pipeline.runtime.arrow import as_strings
from pipeline.tree.taxonomy import SEPARATOR

_COMMENT = re.compile(r"#(\s|$)")
_CODED_LINE = re.compile(r"\s*(\S+?)(\s+[-–:]\s+|:\s+|\s*[|,;]\s*|\s+)(\S.*)")  # "12 - Food > Fruit", or "01.1 Fruit"
_MARKUP = re.compile(
    r"\s*(?:<[/!?a-zA-Z][^<>:]*>|[-*+] |[\]}],?\s*$|```|\S+: \S+ \S+: )|.*[:{]\s*$"
)  # HTML, YAML, code
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SENTENCE = re.compile(r"(?:\S+ +){5}.*[.!?]$|.{12}.*[。！？]$|.{200}")


class Rows(NamedTuple):
    """The filled rows below any header."""

    header: list[str]  # empty where there is none
    numbers: list[int]  # each row's place in the file, from 1
    cells: list[list[str]]  # all of one width


def read_rows(path: Path, options: ReadOptions) -> Rows:
    """Read the whole file."""
    kind = format_of(path)
    if kind in ("parquet", "arrow", "json") or _begins_as_json(path):
        return _records(path)
    cells = _text_cells(path, options) if kind in ("text", "delimited") else first_sheet(path)
    position = header_position(cells, options)
    if position is None:
        return _filled([], cells, 1)
    return _filled(cells[position], cells[position + 1 :], position + 2)


def _begins_as_json(path: Path) -> bool:
    with open_bytes(path) as stream:
        return bool(re.match(rb'(?:\xef\xbb\xbf)?\s*\[?\s*\{\s*"', stream.read(512)))


def _records(path: Path) -> Rows:
    """Read a format that names its own columns."""
    cells: list[list[str]] = []
    try:
        table = open_table(path, ReadOptions())
        for chunk in table.chunks(range(len(table.names))) if table.names else ():
            columns = [as_strings(chunk.columns[column]).to_pylist() for column in range(len(table.names))]
            cells += [[cell or "" for cell in row] for row in zip(*columns, strict=True)]
    except (InputError, pa.ArrowException) as error:
        raise not_a_taxonomy(path, f"it is no table ({str(error).removeprefix(f'{path}: ')})") from None
    return _filled(table.names, cells, 1)


def _filled(header: list[str], cells: list[list[str]], first_number: int) -> Rows:
    tidy = ([trimmed(cell) for cell in row] for row in cells)
    rows = {number: row for number, row in enumerate(tidy, first_number) if any(row) and row != header}
    width = max([len(header), *(at + 1 for row in rows.values() for at, cell in enumerate(row) if cell)])
    header = [*map(trimmed, header), *[""] * (width - len(header))] if header else []
    return Rows(header, list(rows), [(row + [""] * width)[:width] for row in rows.values()])


def _text_cells(path: Path, options: ReadOptions) -> list[list[str]]:
    """Split the lines into cells only where there are columns, for names hold commas."""
    try:
        encoding = detect_encoding(path)
    except InputError:  # --encoding describes the data, and is only the second guess here
        encoding = detect_encoding(path, options.encoding)
    with open_text(path, encoding) as file:
        lines = ["" if _COMMENT.match(line) else line.rstrip("\n") for line in file]
    filled = [line for line in lines if line.strip()]
    if any(map(_CONTROL.search, filled)):
        raise not_a_taxonomy(path, "it is not text")
    is_csv = suffix_of(path) == ".csv"
    given = options.delimiter if options.delimiter and len(options.delimiter) == 1 else ""
    for delimiter in given + "\t,;|":
        cells = _split(path, lines, delimiter) if any(delimiter in line for line in filled) else []
        position = header_position(cells, options)
        if position is not None and len(cells[position]) > 1:
            return cells
        wide = [row for row in cells if len(row) > 1]
        in_columns = delimiter == "\t" or (is_csv and delimiter in ",;" and 2 * len(wide) >= len(filled))
        firsts = [row[0] for row in wide]
        seconds = [row[1] for row in wide]
        is_coded = len(wide) == len(filled) and (is_code_column(firsts, seconds) or is_code_column(seconds, firsts))
        if wide and in_columns and (is_coded or not any(">" in line for line in filled)):
            return cells
    if is_csv:  # one column, perhaps in quotes
        lines = [row[0] if line[:1] == '"' and (row := _split(path, [line], "\t")[0]) else line for line in lines]
    if _are_numbered_links(filled):
        return [line.split() for line in lines]
    if coded := _coded_lines(lines):
        return coded
    _refuse_other_text(path, filled)
    return _indented(lines)


def _split(path: Path, lines: list[str], delimiter: str) -> list[list[str]]:
    """A quote that does not close is part of a name, and must not swallow the lines after it."""
    text = "\n".join(lines) + "\n"
    try:
        return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        pass
    try:
        return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
    except csv.Error as error:
        raise not_a_taxonomy(path, str(error)) from None


def _are_numbered_links(lines: list[str]) -> bool:
    pairs = [line.split() for line in lines]
    are_pairs = all(len(pair) == 2 and re.search(r"\d", pair[1]) for pair in pairs)
    return are_pairs and are_links([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _coded_lines(lines: list[str]) -> list[list[str]]:
    """Split off the code that begins every line, if one does. A mere space needs more evidence."""
    matches = {line: _CODED_LINE.fullmatch(line) for line in lines if line.strip()}
    found = list(filter(None, matches.values()))
    codes = [match[1] for match in found]
    names = [match[3] for match in found]
    if len(found) < len(matches) or not is_code_column(codes, names) or any(name[0] == ">" for name in names):
        return []
    is_marked = all(match[2].strip() for match in found)
    are_ids = all(code[-1].isdigit() for code in codes) and len(set(names)) == len(names)
    if not (is_marked or parents_by_code(codes) or (are_ids and any(SEPARATOR in name for name in names))):
        return []
    return [[match[1], match[3]] if (match := matches.get(line)) else [] for line in lines]


def _refuse_other_text(path: Path, lines: list[str]) -> None:
    names = [line for line in lines if SEPARATOR not in line]
    if 4 * sum(bool(_MARKUP.match(line)) for line in names) > len(lines):
        raise not_a_taxonomy(path, "it looks like markup or a program")
    if 2 * sum(bool(_SENTENCE.match(line[:300].strip())) for line in names) > len(lines):
        raise not_a_taxonomy(path, "its lines are sentences")


def _indented(lines: list[str]) -> list[list[str]]:
    """Put each line of an outline in the column of its level."""
    if any(SEPARATOR in line for line in lines):
        return [[line] for line in lines]
    open_indents: list[int] = []
    cells = []
    for line in lines:
        indent = len(line) - len(line.lstrip())
        if line.strip():
            open_indents = [*(outer for outer in open_indents if outer < indent), indent]
        cells.append([""] * (len(open_indents) - 1) + [line])
    return cells
