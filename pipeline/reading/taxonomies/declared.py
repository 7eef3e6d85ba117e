"""The tree that --taxonomy declares, in which a row may name its category by path, name or code."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

from pipeline.errors import InputError
from pipeline.labels.parser import (
    OTHER_SEPARATORS,
    LabelError,
    as_label_path,
    detect_separator,
    label_keys,
    listed_names,
    shown,
    trimmed,
)
from pipeline.labels.taxonomy import LabelPath, Taxonomy, joined
from pipeline.limits import MAX_CATEGORIES
from pipeline.reading.columns import HEADER_ROWS, header_names, is_label_name, label_columns, plain
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.files import suffix_of, user_path
from pipeline.reading.formats.delimited import split_line
from pipeline.reading.formats.detection import format_of, open_table
from pipeline.reading.formats.spreadsheet import first_sheet
from pipeline.reading.options import ReadOptions
from pipeline.runtime.arrow import as_strings, string_array

_CODES = ("code", "categorycode", "categoryid", "编码", "代码", "分类编码", "分类代码", "类目id", "id", "编号")
_PARENTS = {"parent", "parentid", "parentcode", "上级", "父级", "上级编码", "父类"}
_NUMBERED = re.compile(r"\s*([\w.]*\d[\w.]*) - (.+)")  # as product taxonomies are published: "12 - Food > Fruit"


class DeclaredTree:
    """Every node of a declared tree, by each way of naming it."""

    def __init__(self, path: Path, entries: Sequence[tuple[str, LabelPath]], separator: str | None) -> None:
        self.file = path
        self.separators = (separator,) if separator else (None, ">", *OTHER_SEPARATORS)
        self.nodes = {path[:end] for _, path in entries for end in range(1, len(path) + 1)}
        self.codes = {node: code for code, node in entries if code}
        self.leaves = sorted(self.nodes - {path[:-1] for path in self.nodes})
        self._named: dict[LabelPath, set[LabelPath]] = {}
        for node in self.nodes:
            # A whole path is the only way to name its node, so it is never taken for the end of a longer one.
            for ending in (node[start:] for start in range(len(node))):
                if ending == node or ending not in self.nodes:
                    self._named.setdefault(ending, set()).add(node)
        for code, node in entries:
            if code:
                self._named.setdefault((code,), set()).add(node)

    def path(self, key: str) -> LabelPath:
        """Find the node that a row's label names."""
        readings: list[LabelPath] = [(trimmed(key),)] if listed_names(key) is None else []
        readings.append(as_label_path(key, self.separators[0]))
        if not readings[-1]:
            return ()
        for separator in self.separators[1:]:
            with suppress(LabelError):
                readings.append(as_label_path(key, separator))
        for reading in readings:
            nodes = sorted(self._named.get(reading, ()))
            if len(nodes) == 1:
                return nodes[0]
            if nodes:
                choices = " or ".join(repr(joined(node)) for node in nodes[:3])
                raise LabelError(f"is ambiguous in {self.file}, where it could be {choices}: give the whole path")
        pieces = re.split(r"[;|,；，、]", key)
        if len(pieces) > 1 and all(as_label_path(piece, self.separators[0]) in self._named for piece in pieces):
            raise LabelError("holds several labels: give each row one")
        raise UnknownLabelError(self, max(readings, key=len))

    def nearest(self, reading: LabelPath) -> str:
        """The name, code or path that is spelt most like a label."""
        names = {joined(name).casefold(): joined(name) for name in self._named if len(name) == len(reading)}
        names = names or {joined(node).casefold(): joined(node) for node in self.nodes}
        wanted = joined(reading).casefold()[:200]
        return names[(get_close_matches(wanted, names, 1) or get_close_matches(wanted, names, 1, 0))[0]]


class UnknownLabelError(LabelError):
    """A label that is not in the tree. The search for its nearest name is slow, so it waits until it is shown."""

    def __init__(self, tree: DeclaredTree, reading: LabelPath) -> None:
        self.tree, self.reading = tree, reading

    def __str__(self) -> str:
        nearest = self.tree.nearest(self.reading)
        return f"is not in {self.tree.file}, where the nearest is {nearest!r}: correct it, or declare it there"


def declared_paths(options: ReadOptions) -> list[LabelPath]:
    """The leaves of the tree that ``--taxonomy`` declares, sorted; none without that option."""
    tree = declared_tree(options)
    return tree.leaves if tree else []


def declared_taxonomy(options: ReadOptions) -> Taxonomy | None:
    """The tree that ``--taxonomy`` declares, if there is one."""
    if isinstance(options.taxonomy, Taxonomy):
        return options.taxonomy
    tree = declared_tree(options)
    return Taxonomy(tree.leaves, codes=tree.codes) if tree else None


def declared_tree(options: ReadOptions) -> DeclaredTree | None:
    """Read the file of ``--taxonomy``, if there is one."""
    if options.taxonomy is None:
        return None
    if isinstance(options.taxonomy, Taxonomy):
        entries = [(options.taxonomy.codes.get(node, ""), node) for node in options.taxonomy.paths[1:]]
        return DeclaredTree(Path("the model's taxonomy"), entries, options.path_separator)
    path = user_path(options.taxonomy)
    codes, keys = _codes_and_keys(path, options)
    if len(keys) > MAX_CATEGORIES:
        raise InputError(f"{path}: {len(keys):,} categories are over the limit of {MAX_CATEGORIES:,}: check --taxonomy")
    # --path-separator describes the data, whose tree may still be declared in the usual form.
    spaced = any(" > " in key for key in keys)
    separator = None if spaced else options.path_separator or detect_separator(keys, path)
    entries = []
    for row, (code, key) in enumerate(zip(codes, keys, strict=True), 1):
        try:
            entries.append((trimmed(code), as_label_path(key, separator)))
        except LabelError as error:
            raise InputError(f"{path}, row {row:,}: {shown(key)} {error}") from None
    entries = [(code, node) for code, node in entries if node]
    if not entries:
        raise InputError(f"{path}: it declares no category: write one path a row, such as 'Food > Fruit'")
    return DeclaredTree(path, entries, options.path_separator)


def _codes_and_keys(path: Path, options: ReadOptions) -> tuple[list[str], list[str]]:
    kind = format_of(path)
    if kind in ("parquet", "json"):
        table = open_table(path, ReadOptions())
        names = table.names
        rows: list[list[str]] = []
        for chunk in table.chunks(range(len(names))):
            columns = [[cell or "" for cell in as_strings(column).to_pylist()] for column in chunk.columns.values()]
            rows += map(list, zip(*columns, strict=True))
        code, levels = _declared_columns(path, names, options)
    else:
        rows = [
            row for row in (first_sheet(path) if kind == "xlsx" else _text_rows(path, options)) if "".join(row).strip()
        ]
        names, rows = _split_header(rows, options)
        code, levels = _declared_columns(path, names, options) if names else _unnamed_columns(rows)

    def column(position: int | None) -> list[str]:
        return [row[position] if position is not None and position < len(row) else "" for row in rows]

    keys = label_keys([string_array(column(level)) for level in levels], levels=len(levels) > 1)
    return column(code), keys.to_pylist()


def _text_rows(path: Path, options: ReadOptions) -> list[list[str]]:
    """Split the lines into cells only where there are columns, for names hold commas."""
    try:
        encoding = detect_encoding(path)
    except InputError:  # --encoding describes the data, and is only the second guess here
        encoding = detect_encoding(path, options.encoding)
    with open_text(path, encoding) as text:
        lines = [line.removesuffix("\n") for line in text if line.strip() and not line.startswith("# ")]
    if lines and all(map(_NUMBERED.fullmatch, lines)):
        return [list(match.groups()) for match in map(_NUMBERED.fullmatch, lines) if match]
    for delimiter in (options.delimiter or "") + "\t,;|":
        rows = [split_line(line, delimiter) for line in lines]
        headed = len(_split_header(rows, options)[0]) > 1
        wide = [row for row in rows if len(row) > 1]
        in_columns = delimiter == "\t" or (
            suffix_of(path) == ".csv" and delimiter in ",;" and 2 * len(wide) >= len(rows)
        )
        coded = _unnamed_columns(rows)[0] is not None
        if headed or (wide and in_columns and (coded or not any(">" in line for line in lines))):
            return rows
    return [split_line(line, "\t") if suffix_of(path) == ".csv" else [line] for line in lines]


def _split_header(rows: list[list[str]], options: ReadOptions) -> tuple[list[str], list[list[str]]]:
    """Return the header, if there is one, and the rows below it."""
    given = {plain(name) for name in options.label_columns} | _PARENTS
    for position, row in enumerate(rows[:HEADER_ROWS]):
        known = [is_label_name(cell) or plain(cell) in given or plain(cell) in _CODES for cell in header_names(row)]
        if sum(known) >= 2 or (position == 0 and any(known) and (known[0] or "path" in map(plain, row))):
            return header_names(row), rows[position + 1 :]
    return [], rows


def _declared_columns(path: Path, names: list[str], options: ReadOptions) -> tuple[int | None, Sequence[int]]:
    found = [plain(name) for name in names]
    code = next((found.index(name) for name in _CODES if name in found), None)
    given = options.label_columns if all(plain(name) in found for name in options.label_columns) else ()
    if "path" in found:
        return code, [found.index("path")]
    levels = label_columns(path, names, given if len(given) > 1 else ())
    others = [position for position in range(len(names)) if position != code]
    if _PARENTS.intersection(found) or not (levels or len(others) == 1):
        raise InputError(f"{path}: --taxonomy takes a whole path a row, in a column path or in level_1, level_2, …")
    return code, levels or others


def _unnamed_columns(rows: list[list[str]]) -> tuple[int | None, Sequence[int]]:
    """Without a header the columns are the levels, after a column of codes if the first names each row singly."""
    width = max(map(len, rows), default=1)
    firsts = {row[0].strip() for row in rows if len(row) > 1}
    coded = width > 1 and len(firsts) == len(rows) and all(re.fullmatch(r"[\w.\-]+", first) for first in firsts)
    if coded and (all(re.search(r"\d", first) for first in firsts) or any(">" in row[1] for row in rows)):
        return 0, range(1, width)
    return None, range(width)
