"""A taxonomy file as rows of strings. Its lines are split only where there are columns, for names hold commas."""

import json
import re
from contextlib import suppress
from pathlib import Path

from pipeline.reading.encoding import read_text
from pipeline.reading.formats.delimited import split_cells
from pipeline.reading.formats.detection import format_of, open_table
from pipeline.reading.formats.workbooks.sheets import read_sheets
from pipeline.reading.labels.cells import trimmed
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import suffix_of
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, parents_by_code
from pipeline.reading.taxonomies.records import json_records, sheet_of_records
from pipeline.reading.taxonomies.roles import header_position, n_known
from pipeline.reading.taxonomies.sheet import Sheet, is_code_column, not_a_taxonomy
from pipeline.tree.taxonomy import SEPARATOR

_COMMENT = re.compile(r"(?m)^#(?:[ \t].*)?$")
_CODED_LINE = re.compile(r"\s*(\S+?)(\s+[-–:]\s+|:\s+|\s*[|,;]\s*|\s+)(\S.*)")  # "12 - Food > Fruit", or "01.1 Fruit"
# Tags, list items, brackets, and the keys of YAML and its like.
_MARKUP = re.compile(r"\s*(?:<[/!?a-zA-Z][^<>:]*>|[-*+<] |[\]}],?\s*$|```|[a-z][\w:]*: |\S+: \S+ \S+: )|.*[:{]\s*$")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SENTENCE = re.compile(r"(?:\S+ +){5}.*[.!?]$|.{12}.*[。！？]$|.{200}")


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read the whole file."""
    given = options.taxonomy_columns
    kind = format_of(path)
    if kind in ("parquet", "arrow"):
        return sheet_of_records(path, _typed_records(path), given)
    if kind == "workbook":
        cells = [row for sheet in read_sheets(path)[:1] for row in sheet.rows]
    else:
        text = read_text(path, likely=options.encoding)  # --encoding describes the data, and may not fit this file
        if kind == "json" or re.match(r'\s*\[?\s*\{\s*"', text):
            return sheet_of_records(path, json_records(path, text), given)
        cells = _text_cells(path, _COMMENT.sub("", text).split("\n"), options)
    cells = [list(map(trimmed, row)) for row in cells]
    width = max((at + 1 for row in cells for at, cell in enumerate(row) if cell), default=0)
    cells = [(row + [""] * width)[:width] for row in cells]
    last = header_position(cells, given)
    header = [] if last is None else cells[last]
    if last is not None and last + 1 < len(cells) and "" in header and n_known(cells[last + 1]) > 1:  # it has two rows
        last += 1
        header = [lower or upper for upper, lower in zip(header, cells[last], strict=True)]
    start = 0 if last is None else last + 1
    rows = {number: row for number, row in enumerate(cells[start:], start + 1) if any(row) and row != header}
    return Sheet(path, header or [""] * width, rows, {})


def _typed_records(path: Path) -> list[dict[str, object]]:
    table = open_table(path, ReadOptions())
    records = []
    for chunk in table.chunks(range(len(table.names))) if table.names else ():
        columns = [chunk.strings(at).to_pylist() for at in chunk.columns]
        for at in (at for at in chunk.columns if table.type_of(at).num_fields):
            columns[at] = [json.loads(cell or "null") for cell in columns[at]]
        records += [dict(zip(table.names, row, strict=True)) for row in zip(*columns, strict=True)]
    return records


def _text_cells(path: Path, lines: list[str], options: ReadOptions) -> list[list[str]]:
    filled = [line for line in lines if line.strip()]
    text = "\n".join(lines) + "\n"
    if re.fullmatch(r"(?:(?:\d++ \d++)? *+\n)*+", text):  # the numbers of parents and children
        return [line.split() for line in lines]
    if _CONTROL.search(text):
        raise not_a_taxonomy(path, "it is not text")
    is_csv = suffix_of(path) == ".csv"
    splits = split_cells(text, options.delimiter)
    unquoted = splits.pop("")
    for cells in splits.values():
        position = header_position(cells, options.taxonomy_columns)
        if position is not None and len(cells[position]) > 1:
            return cells
    for mark, cells in splits.items():
        wide = [row for row in cells if len(row) > 1]
        firsts, seconds = [row[0] for row in wide], [row[1] for row in wide]
        are_all = len(wide) == sum(map(any, cells))
        is_coded = are_all and (is_code_column(firsts[1:] or firsts, seconds) or is_code_column(seconds, firsts))
        is_meant = is_coded or bool(options.taxonomy_columns) or (is_csv and mark == "," and ", " not in text)
        is_even = are_all and len(set(map(len, wide))) == 1 and is_meant
        in_columns = mark == "\t" or (is_csv and mark in ",;" and 2 * len(wide) >= sum(map(any, cells)))
        if wide and (is_even or (in_columns and (is_coded or ">" not in text))):
            return cells
    if is_csv:  # one column, perhaps in quotes
        lines = list(map("".join, unquoted))
    if cells := _coded_lines(lines):
        return cells
    names = [line for line in filled if SEPARATOR not in line]
    if 4 * sum(bool(_MARKUP.match(line[:300])) for line in names) > len(filled):
        raise not_a_taxonomy(path, "it looks like markup or a program")
    if 2 * sum(bool(_SENTENCE.match(line[:300].strip())) for line in names) > len(filled):
        raise not_a_taxonomy(path, "its lines are sentences")
    return _indented(lines) if len(names) == len(filled) else [[line] for line in lines]


def _coded_lines(lines: list[str]) -> list[list[str]]:
    """Split off the code that begins every line, but for a header. A mere space needs more evidence."""
    matches = {line: _CODED_LINE.fullmatch(line) for line in lines if line.strip()}
    body = list(matches.values())[len(matches) > 2 :]
    found = list(filter(None, body))
    codes, names = [match[1] for match in found], [match[3] for match in found]
    if len(found) < len(body) or not is_code_column(codes, names) or any(name[0] == ">" for name in names):
        return []
    is_marked = all(match[2].strip() for match in found)
    are_ids = all(code[-1].isdigit() for code in codes) and len(set(names)) == len(names)
    with suppress(DoubtfulCodesError):  # which is reported later, with its remedy
        every = [match[1] for match in matches.values() if match]
        if not (is_marked or (are_ids and any(SEPARATOR in name for name in names)) or parents_by_code(every)):
            return []
    return [[match[1], match[3]] if (match := matches.get(line)) else [line] for line in lines]


def _indented(lines: list[str]) -> list[list[str]]:
    """Put each line of an outline in the column of its level."""
    open_indents: list[int] = []
    cells = []
    for line in lines:
        indent = len(line) - len(line.lstrip())
        if line.strip():
            open_indents = [*(outer for outer in open_indents if outer < indent), indent]
        cells.append([""] * (len(open_indents) - 1) + [line])
    return cells
