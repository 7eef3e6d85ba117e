"""Taxonomies in JSON, Parquet or Arrow, whose records may be nested, laid out as a table."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.limits import MAX_DEPTH
from pipeline.reading.column_names import plain
from pipeline.reading.labels.cells import JSON, name_of
from pipeline.reading.taxonomies.roles import RANK, Given, n_known, role_of
from pipeline.reading.taxonomies.sheet import Sheet, not_a_taxonomy

_CHILDREN = re.compile(rf"child(ren|s|ids|nodes)|(sub|child)?categories|narrower|nodes|items|子分?类|({RANK})e?s")

Record = dict[str, Any]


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
