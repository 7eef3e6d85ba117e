"""What each column of a taxonomy file holds: by its name, or by its values where there is no header."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.column_names import is_label_name, plain
from pipeline.reading.columns import label_columns
from pipeline.reading.header import HEADER_ROWS
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.separators import URI
from pipeline.reading.options import ReadOptions
from pipeline.tree.taxonomy import SEPARATOR

log = logging.getLogger(__name__)

NO_PARENT = {"", "0", "-1", "-", "root", "none", "null", "na", "n/a", "nan", "\\n"}  # in lower case

_CODE = "code|id|编码|代码|代碼|編碼|编号"
_NAME = "name|title|名称"
_KIND = "(?:category|cat|class|topic|node|child|unique|分类|类目|类别)?"
_PATTERNS = {
    "parent": rf"(?:parent|broader|上级|父级|父类|父|p(?=id)){_KIND}(?:{_CODE}|{_NAME}|path|key|uri)?(?:s|\(s\))?",
    "path": r"(?:category|full|label)?path|fullname|breadcrumbs?|(?:分类|类目)?路径",
    "code": rf"{_KIND}(?:{_CODE})|notation|uri",
    "name": rf"{_KIND}(?:{_NAME})|child|preflabel|子类|子级",
    "description": r"description|desc|definition|scopenote|描述|说明|說明|定义",
    "was": r"was",
    "level": r"level|depth|层级|级别",
    "children": r"children|subcategories",
}
_QUALIFIED = re.compile(rf"(.+?)(?:({_CODE})|{_NAME}|description)")  # as in "Segment Code" and "Segment Title"
_MIN_LINKED_SHARE = 0.25


@dataclass
class Roles:
    """The positions of the columns."""

    levels: list[int] = field(default_factory=list)  # one a level, or a single one that holds a whole path
    level_codes: list[int] = field(default_factory=list)  # if each level has its own column of codes
    codes: list[int] = field(default_factory=list)  # the first is the code; a parent may be given by any
    name: int | None = None
    parent: int | None = None
    children: list[int] = field(default_factory=list)  # a row is then a parent, followed by its children
    level: int | None = None  # a row lies below the last one of a lower level
    description: int | None = None
    was: int | None = None


def not_a_taxonomy(path: Path, cause: str) -> InputError:
    """The error for a file in none of the known forms."""
    return InputError(
        f"{path}: this is not a taxonomy, as {cause}: give a path a row, a column a level, "
        "the columns parent and name, codes with titles, or SKOS"
    )


def header_position(rows: Sequence[Sequence[str]], options: ReadOptions) -> int | None:
    """Find the header among the first rows, below any titles. One known name is enough only in the first row."""
    given = set(map(plain, options.label_columns))
    filled = [position for position, row in enumerate(rows[:HEADER_ROWS]) if "".join(row).strip()]
    for position in filled:
        names = [plain(cell[:100]) for cell in rows[position]]
        known = [_role(name) is not None or is_label_name(name) or name in given for name in names]
        if names == ["path"]:
            return position
        leads = known[0] and _role(names[0]) not in ("children", "level", "was", "description")  # or a category's name
        if position == filled[0] and (leads or "path" in names or _qualified(names)):
            is_title = len(names) == 1 and len(filled) > 1 and sum(map(bool, map(_role, rows[filled[1]]))) > 1
            if not is_title:
                return position
        if sum(known) >= 2:
            return position
    return None


def named_roles(path: Path, header: list[str], options: ReadOptions) -> Roles:
    """Give the columns their roles by their names."""
    if any(name.startswith("@") for name in header):
        raise not_a_taxonomy(path, "it is JSON-LD, and SKOS is read from Turtle or RDF/XML")
    names = list(map(plain, header))
    found = {role: [at for at, name in enumerate(names) if _role(name) == role] for role in _PATTERNS}
    first = {role: positions[0] for role, positions in found.items() if positions}
    roles = Roles(
        codes=sorted(found["code"], key=lambda at: (not re.search("code|码|碼", names[at]), at)),
        name=first.get("name"),
        parent=first.get("parent"),
        level=first.get("level"),
        description=first.get("description"),
        was=first.get("was"),
    )
    pairs = _qualified(names)
    given = options.label_columns if all(plain(name) in names for name in options.label_columns) else ()
    if "path" in first:
        roles.levels = [first["path"]]
    elif len(pairs) > 1 and roles.parent is None:
        roles.level_codes = [code for code, _ in pairs]
        roles.levels = [name for _, name in pairs]
    else:
        taken = [at for role in ("parent", "name", "code") for at in found[role]]
        roles.levels = list(label_columns(path, names, given if len(given) > 1 else (), taken))
    if len(pairs) == 1 and not roles.codes:
        roles.codes = [pairs[0][0]]
        roles.name = pairs[0][1] if roles.name is None else roles.name
    if len(roles.levels) == 1 and "path" not in first:  # a column such as "category" may hold names or paths
        if roles.name is None:
            roles.name = roles.levels.pop()
        elif roles.parent is not None:
            roles.levels = []
    if not roles.levels and roles.name is None:
        _choose_a_name(path, header, roles, known={at for positions in found.values() for at in positions})
    if "children" in first and roles.parent is None and not roles.levels:
        raise not_a_taxonomy(path, f"its categories are nested inside the column {quoted(header[first['children']])}")
    return roles


def unnamed_roles(path: Path, rows: list[list[str]]) -> Roles:
    """Without a header the columns are the levels, unless their values show codes, or parents and children."""
    columns = [list(column) for column in zip(*rows, strict=True)]
    width = len(columns)
    if width < 2:
        return Roles(levels=[0])
    if width == 2 and are_links(columns[0], columns[1]) and len(set(columns[0])) <= len(set(columns[1])):
        log.info("%s: each row is read as a parent and its child; a header would say otherwise", path)
        return Roles(name=0, children=[1])
    if width == 2 and are_links(columns[1], columns[0]):
        log.info("%s: each row is read as a child and its parent; a header would say otherwise", path)
        return Roles(name=0, parent=1)
    if width == 2 and is_code_column(columns[1], columns[0]) and any(SEPARATOR in cell for cell in columns[0]):
        return Roles(codes=[1], name=0)
    if is_code_column(columns[0], columns[1]):
        codes = set(columns[0])
        parent = next((at for at in range(1, width) if _holds_parents(columns[at], codes)), None)
        others = [at for at in range(1, width) if at != parent]
        if parent is None and width > 2 and not URI.fullmatch(rows[0][0]):
            return Roles(codes=[0], levels=others)
        return Roles(codes=[0], name=others[0] if others else None, parent=parent)
    if len(set(columns[0])) == len(rows) > 2:
        if 2 * len({cell for row in rows for cell in row[1:]}.intersection(columns[0])) >= len(rows):
            return Roles(name=0, children=list(range(1, width)))
        if all(columns[0]) and all(columns[1]):
            raise not_a_taxonomy(path, "its columns have no known names, and no two rows share a parent")
    return Roles(levels=list(range(width)))


def is_code_column(firsts: Sequence[str], seconds: Sequence[str]) -> bool:
    """Codes are URIs, or single words that nearly never repeat. They hold a digit, or else stand before paths."""
    firsts = [first.strip() for first in firsts]
    if firsts and all(map(URI.fullmatch, firsts)):
        return True
    if not firsts or not all(re.fullmatch(r"[\w.\-:/#]+", first) for first in firsts):
        return False
    if len(set(firsts)) < 0.9 * len(firsts):
        return False
    n_numbered = sum(bool(re.search(r"\d", first)) for first in firsts)
    is_short = all(len(first) <= 2 or re.search(r"\d", first) for first in firsts)  # the letters of sections
    return (is_short and 2 * n_numbered > len(firsts)) or any(">" in second for second in seconds)


def _role(name: str) -> str | None:
    return next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, plain(name[:100]))), None)


def _qualified(names: list[str]) -> list[tuple[int, int]]:
    """Pair each column of codes with the column of names that has the same qualifier."""
    matches = {at: match for at, name in enumerate(names) if (match := _QUALIFIED.fullmatch(name))}
    matches = {at: match for at, match in matches.items() if _role(names[at]) != "parent"}
    titles = {name: at for at, name in enumerate(names) if is_label_name(name)}
    titles |= {match[1]: at for at, match in reversed(matches.items()) if not match[2]}
    return [(at, titles[match[1]]) for at, match in matches.items() if match[2] and match[1] in titles]


def _choose_a_name(path: Path, header: list[str], roles: Roles, known: set[int]) -> None:
    """With no column of names, take the one other column or the description, whichever is first; or else the code."""
    others = [at for at, name in enumerate(header) if name and at not in known]
    if len(others) == 1 and not (roles.codes and roles.description is not None and roles.description < others[0]):
        roles.name = others[0]
    elif roles.description is not None and roles.codes:
        roles.name = roles.description
        roles.description = None
    elif others or not roles.codes:
        raise not_a_taxonomy(path, f"none of the columns {', '.join(map(quoted, header[:12]))} names the categories")


def are_links(parents: list[str], children: list[str]) -> bool:
    """In a table of links, many parents are children too. A name under many parents, like Other, shows nothing."""
    if any(parent == child for parent, child in zip(parents, children, strict=True)):
        return False
    if "" in parents and not any(map(all, zip(parents, children, strict=True))):
        return False  # an outline, with one name a row
    counts = Counter(children)
    distinct = set(parents) - {""}
    linked = [name for name in distinct if 0 < counts[name] <= max(1, len(distinct) // 4)]
    return bool(linked) and len(linked) >= _MIN_LINKED_SHARE * len(distinct)


def _holds_parents(cells: list[str], codes: set[str]) -> bool:
    named = [cell for cell in cells if cell.lower() not in NO_PARENT]
    return bool(named) and len(named) < len(cells) and codes.issuperset(named)
