"""A taxonomy file as rows of strings.

Lines are split only where there are columns, for names hold commas. Records of JSON, Parquet or Arrow may be nested.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.limits import MAX_DEPTH
from pipeline.reading.column_names import plain
from pipeline.reading.encoding import read_text
from pipeline.reading.formats.delimited import split_cells
from pipeline.reading.formats.detection import format_of, open_table
from pipeline.reading.formats.workbooks.sheets import read_sheets
from pipeline.reading.labels.cells import JSON, name_of, trimmed
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import suffix_of
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, parents_by_code
from pipeline.reading.taxonomies.roles import RANK, Given, header_position, n_known, role_of
from pipeline.reading.taxonomies.sheet import Sheet, is_code_column, not_a_taxonomy
from pipeline.tree.taxonomy import SEPARATOR

_COMMENT = re.compile(r"(?m)^#(?:[ \t].*)?$")
_CODED_LINE = re.compile(r"\s*(\S+?)(\s+[-–:]\s+|:\s+|\s*[|,;]\s*|\s+)(\S.*)")  # "12 - Food > Fruit", or "01.1 Fruit"
# Tags, list items, brackets, and the keys of YAML and its like.
_MARKUP = re.compile(r"\s*(?:<[/!?a-zA-Z][^<>:]*>|[-*+<] |[\]}],?\s*$|```|[a-z][\w:]*: |\S+: \S+ \S+: )|.*[:{]\s*$")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SENTENCE = re.compile(r"(?:\S+ +){5}.*[.!?]$|.{12}.*[。！？]$|.{200}")
_CHILDREN = re.compile(rf"child(ren|s|ids|nodes)|(sub|child)?categories|narrower|nodes|items|子分?类|({RANK})e?s")

Record = dict[str, Any]


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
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


def json_records(file: Path, text: str) -> list[Any]:
    """Decode a list of categories, one category, or one a line. Numbers stay as they are written."""
    values = []
    end = 0
    try:
        while start := re.compile(r"\S").search(text, end):
            value, end = JSON.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise not_a_taxonomy(file, f"it is not valid JSON ({error})") from None
    value = values[0] if len(values) == 1 else values
    if isinstance(value, dict) and any(key.startswith("@") for key in value):
        raise not_a_taxonomy(file, "it is JSON-LD, and SKOS is read from Turtle or RDF/XML")
    while isinstance(value, dict) and not any(role_of(key) in ("name", "path", "code") for key in value):
        inner = [each for each in value.values() if isinstance(each, dict) or _holds_records(each)]
        if len(inner) != 1 or not _holds_records(inner[0], deep=True):
            return _named_by_keys(file, value, 0)
        (value,) = inner  # as in {"version": 3, "data": {"categories": [...]}}
    return value if isinstance(value, list) else [value]


def _holds_records(value: Any, *, deep: bool = False) -> bool:
    if isinstance(value, dict):
        return deep and any(_holds_records(each, deep=True) for each in value.values())
    return isinstance(value, list) and any(isinstance(item, dict) and n_known(list(item)) for item in value)


def _named_by_keys(file: Path, tree: Any, depth: int) -> list[Record]:
    """Read objects whose keys are the names, as in {"Food": {"Fruit": ["Pears", "Plums"]}}."""
    if depth > 2 * MAX_DEPTH or isinstance(tree, str | bool) or (isinstance(tree, dict) and any(map(role_of, tree))):
        raise not_a_taxonomy(file, "its JSON is neither a list of categories nor names within names")
    if isinstance(tree, dict):
        return [{"name": name, "children": _named_by_keys(file, below, depth + 1)} for name, below in tree.items()]
    items = ({item: None} if isinstance(item, str) else item for item in tree or ())
    return [record for item in items for record in _named_by_keys(file, item, depth + 1)]


def sheet_of_records(file: Path, records: list[Any], given: Given) -> Sheet:
    """Give each category a row, also those among the children of another or along a path."""
    said = {title: role for role, title in given}
    rows: dict[int, dict[str, str]] = {}
    inside = {}  # by the rows' numbers, from 1

    def field_for(role: str, fields: Record) -> str | None:
        titles = [title for title in fields if said.get(title) == role] + [t for t in fields if role_of(t) == role]
        return next(iter(titles), None)

    waiting: list[tuple[Any, int]] = [(record, 0) for record in reversed(records)]
    while waiting:
        record, outer = waiting.pop()
        number = len(rows) + 1
        if not isinstance(record, dict):  # a child is given by its code if there are codes
            above = rows.get(outer, {})
            record = {field_for("code", above) or field_for("name", above) or "path": record}
        if outer:
            inside[number] = outer
        fields = dict(_dotted(record))
        if (title := field_for("path", fields)) and _holds_records(steps := fields[title]):
            steps = [dict(_dotted(step)) for step in steps if isinstance(step, dict)]
            names = [step.get(field_for("name", step) or "") for step in steps]
            fields[title] = names
            waiting += [(step | {title: names[:depth]}, 0) for depth, step in enumerate(steps[:-1], 1)]
        for title, value in list(fields.items()):
            if isinstance(value, list) and _are_children(title, value):
                waiting += [(child, number) for child in reversed(fields.pop(title))]
        rows[number] = {title: _cell(value) for title, value in fields.items()}
    header = list({title: None for row in rows.values() for title in row})
    return Sheet(
        file, header, {number: [row.get(title, "") for title in header] for number, row in rows.items()}, inside
    )


def _are_children(title: str, items: list[Any]) -> bool:
    """A list holds children if its name says so, or if its records have that list too."""
    is_recursive = not role_of(title) and any(isinstance(item, dict) and title in item for item in items)
    return is_recursive or bool(_CHILDREN.fullmatch(plain(title).rpartition(".")[2]))


def _dotted(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < MAX_DEPTH:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield name_of(prefix + key), value


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return name_of(json.dumps(value, ensure_ascii=False, default=str)) if value else ""
    return name_of(value)
