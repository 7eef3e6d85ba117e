"""What each column of a taxonomy file holds. Unless the header or the user says so, the file is refused."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from pipeline.errors import InputError
from pipeline.reading.column_names import RANKS, is_label_name, level_of, plain
from pipeline.reading.labels.cells import quoted
from pipeline.reading.taxonomies.sheet import (
    Column,
    Sheet,
    are_links,
    are_mere_codes,
    are_names,
    is_code_column,
    not_a_taxonomy,
    option,
)

Given = Sequence[tuple[str, str]]  # each role of --taxonomy-column with its column's name; an empty name means none
Kinds = dict[str, dict[str, Column]]  # for "Family", the columns of its "code", "name" and "description"

_CODE = "code|id|key|编码|代码|代碼|編碼|编号"
_NAME = "name|title|名称"
_DESCRIPTION = "description|desc|definition|scopenote|描述|说明|說明|定义"
_KIND = "(?:category|cat|class|topic|node|child|unique|分类|类目|类别)?"
_PARENT = "parent|broader|上级|父级|父类|父|p(?=id)"
_PATTERNS = {
    "parent": rf"(?:{_PARENT})(?:.*(?:{_CODE})|{_KIND}(?:{_NAME}|path|uri)?)(?:s|\(s\))?",
    "path": r"(?:category|full|label)?path|fullname|breadcrumbs?|(?:分类|类目)?路径",
    "code": rf"{_KIND}(?:{_CODE})|notation|uri",
    "name": rf"{_KIND}(?:{_NAME})|child|preflabel|子类|子级",
    "description": rf"{_KIND}(?:{_DESCRIPTION})",
    "was": r"was",
    "level": r"level|depth|indent|层级|级别",
}
_QUALIFIED = re.compile(rf"(.+?)(?:(?P<code>{_CODE})|(?P<name>{_NAME})|(?P<description>{_DESCRIPTION}))")
# The levels of published classifications, which have no one order.
RANK = "(?:sub)*(?:section|sector|segment|chapter|heading|division|family|group|class)|commodity|brick|[门大中小细]类"
_RANK = re.compile("|".join([RANK, *(name for ranks in RANKS for name in ranks)]))
_MAX_HEADER_ROW = 30


def role_of(title: str) -> str | None:
    """The role that a column so named has, if it has one."""
    name = _plain(title)
    return next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, name)), None)


def n_known(titles: Sequence[str]) -> int:
    """Count the cells of a row that are usual names of columns."""
    tests = (role_of, is_label_name, _RANK.fullmatch, _QUALIFIED.fullmatch)
    return sum(any(test(name) for test in tests) for name in map(_plain, titles))


def header_position(rows: Sequence[Sequence[str]], given: Given) -> int | None:
    """Find the header, below any titles. One known name is enough only in the first row of several cells."""
    wanted = {_plain(name) for _, name in given if name}
    if wanted and all(map(str.isdecimal, wanted)):
        return None
    filled = [list(filter(None, map(_plain, row))) for row in rows[:_MAX_HEADER_ROW]]
    is_wide = any(len(names) > 1 for names in filled)
    first = next((at for at, names in enumerate(filled) if len(names) > is_wide), None)
    found = [at for at, names in enumerate(filled) if wanted and wanted.issubset(names)]
    found += [at for at, names in enumerate(filled) if n_known(names) > 1 or names == ["path"]]
    if first is not None and any(role_of(name) or is_label_name(name) or name in wanted for name in filled[first]):
        found = [at for at in found if at <= first + 1] + [first]
    return found[0] if found else None


def assign_roles(sheet: Sheet, given: Given) -> None:
    """Give the columns their roles: first those that the user gave, and then the rest by the header."""
    said = sheet.said
    for role, title in given:
        if role not in _PATTERNS or (role in said and role != "level"):
            cause = f"gives {role} twice" if role in said else f"has no role {quoted(role)}"
            raise InputError(f"--taxonomy-column {cause}: the roles are {', '.join(_PATTERNS)}; only level may repeat")
        said.setdefault(role, []).extend([_called(sheet, role, title)] if title else [])
    names = [_plain(column.header) for column in sheet.columns]
    if not said and "text" in names and any(map(is_label_name, names)) and "parent" not in map(role_of, names):
        raise not_a_taxonomy(sheet.file, "its rows are texts with labels, as in a corpus")
    if sheet.has_header or any(said.values()):
        _assign_by_header(sheet)
    else:
        _assign_by_values(sheet)


def _called(sheet: Sheet, role: str, wanted: str) -> Column:
    for spelt in (str, _plain):
        if len(found := [column for column in sheet.columns if spelt(column.title) == spelt(wanted)]) == 1:
            return found[0]
    raise sheet.doubt(f"no one column is called {quoted(wanted)}", f"correct --taxonomy-column {role}=NAME")


def _assign_by_header(sheet: Sheet) -> None:
    said, found = sheet.said, defaultdict(list, sheet.said)
    for column in sheet.columns:
        role = role_of(column.header)
        is_taken = any(column in columns for columns in said.values())
        if role and role not in said and (not is_taken or (role == "code" and [column] == said.get("parent"))):
            found[role].append(column)
    sheet.name, sheet.description, sheet.was = (sheet.first(found[role]) for role in ("name", "description", "was"))
    parent = max(found["parent"], key=lambda column: any(column.cells), default=sheet.blank)
    sheet.parent = sheet.blank if parent in found["code"] else parent  # or else the codes nest
    kinds = _qualified(sheet)
    levels = said.get("level", [])
    if len(found["level"]) == 1 and (not levels or _holds_depths(levels[0])):
        sheet.depth, levels = found["level"][0], []
    sheet.levels = levels or found["path"][:1]
    if not (sheet.levels or "level" in said or said.get("parent")):
        sheet.levels = _level_columns(sheet, kinds)
    for kind in kinds.values() if len(sheet.levels) > 1 else ():
        if "code" in kind and _level(kind) in sheet.levels and len(kind) > 1:
            sheet.level_codes[_level(kind)] = kind["code"]
    codes = [column for column in found["code"] if column not in sheet.level_codes.values()]
    sheet.codes = sorted(codes, key=lambda column: not re.search("code|码|碼", _plain(column.title)))
    sheet.name = sheet.blank if sheet.name in sheet.levels else sheet.name
    sheet.description = sheet.blank if sheet.description in sheet.levels else sheet.description
    _take_qualified(sheet, kinds)
    if not sheet.name and not sheet.levels:
        _find_names(sheet)
    elif not sheet.name and _hold_codes(sheet.levels):
        sheet.name, sheet.description = sheet.description, sheet.blank


def _holds_depths(column: Column) -> bool:
    """The number of each row's level falls again and again, whereas that of its chapter only rises."""
    cells = column.cells
    return all(map(str.isdecimal, cells)) and (role_of(column.title) == "level" or cells != sorted(cells, key=float))


def _plain(title: str) -> str:
    return plain(title[:100]).replace(".", "")


def _qualified(sheet: Sheet) -> Kinds:
    """Group columns such as "Family Code" and "Family Title". A bare "Family" is whichever of the two is missing."""
    kinds: Kinds = defaultdict(dict)
    bare = {}
    for column in sheet.columns:
        name = _plain(column.header)
        match = _QUALIFIED.fullmatch(name)
        if match and role_of(name) not in ("parent", "path") and name not in ("valid", "paid", "grid"):
            kinds[match[1]].setdefault(str(match.lastgroup), column)
        elif not (match or role_of(name)):
            bare[column] = name
    for column, name in bare.items():
        if name in kinds or level_of(name) is not None or _RANK.fullmatch(name):
            kind = kinds[name]
            are_codes = kind and "code" not in kind and ("name" in kind or are_mere_codes(column.cells))
            kind.setdefault("code" if are_codes else "name", column)
    order = {name: (level_of(name) or 0, min(each.number for each in kind.values())) for name, kind in kinds.items()}
    return {name: kinds[name] for name in sorted(order, key=order.__getitem__)}


def _level_columns(sheet: Sheet, kinds: Kinds) -> list[Column]:
    """Two or more columns that are numbered as levels; or else that are named as levels, or have their own codes."""
    numbered = {name: number for name in kinds if (number := level_of(name)) is not None}
    names, numbers = list(numbered), list(numbered.values())
    if not names and not sheet.parent:
        names = [name for name, kind in kinds.items() if _RANK.fullmatch(name) or ("code" in kind and len(kind) > 1)]
    levels = [_level(kinds[name]) for name in names]
    if len(levels) > 2 and role_of(levels[-1].title) == "name" and _hold_codes(levels[:-1]):
        levels.pop()  # it names the last code of each row
    if len(levels) < 2:
        return []
    if numbers and (numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers)))):
        raise sheet.doubt("its columns skip or repeat a level", f"if that is meant, add {option(level=levels)}")
    firsts, lasts = levels[0].cells, levels[-1].cells
    n_pairs = len(set(zip(firsts, lasts, strict=True)))
    is_upside_down = not numbers and all(firsts) and all(lasts) and len(set(lasts)) < len(set(firsts)) == n_pairs
    return levels[::-1] if is_upside_down else levels


def _level(kind: dict[str, Column]) -> Column:
    return kind.get("name") or kind.get("description") or kind["code"]


def _hold_codes(columns: list[Column]) -> bool:
    return all(are_mere_codes(column.cells) for column in columns)


def _take_qualified(sheet: Sheet, kinds: Kinds) -> None:
    """Give a role that is still open to the only column that has it in its name, as "HS code" or "Trade title" do."""
    unused = [] if sheet.level_codes else sheet.unused()

    def only(role: str) -> list[Column]:
        found = [kind[role] for kind in kinds.values() if kind.get(role) in unused and role not in sheet.said]
        return found if len(found) == 1 and 2 * len(set(found[0].cells)) > len(sheet.numbers) else []

    sheet.codes = sheet.codes or only("code")
    sheet.description = sheet.description or sheet.first(only("description"))
    if not sheet.name and sheet.codes and not sheet.levels and not _hold_codes(only("name")):
        (sheet.name,) = only("name")


def _find_names(sheet: Sheet) -> None:
    """With no column of names, take one such as "category", the description, or the only column that is left."""
    unused, description = sheet.unused(), sheet.description
    worded = [column for column in unused if are_names(column.cells)]
    labels = [column for column in (worded if sheet.codes else unused) if is_label_name(column.title)]
    if len(labels) == 1 and not (sheet.parent or sheet.depth):
        sheet.levels = labels
    elif len(labels) == 1:
        (sheet.name,) = labels
    elif sheet.codes and description and all(column.number > description.number for column in worded):
        sheet.name, sheet.description = description, sheet.blank
    elif len(unused) == 1 and not description and (sheet.parent or (sheet.codes and worded)):
        (sheet.name,) = unused
    elif unused or not sheet.codes:
        codes = [column for column in unused if not sheet.codes and are_mere_codes(column.cells)]
        advice = option(code=codes[:1], name=sheet.first(worded) or description or (unused or sheet.columns)[0])
        if len(unused) > 1 and not (codes or sheet.codes or sheet.parent):
            advice = option(level=unused)
        raise sheet.doubt("the header does not show which column names the categories", f"add {advice}, or the like")


def _assign_by_values(sheet: Sheet) -> None:
    """Without a header, only an outline and a table of one or two columns show what they are."""
    every = sheet.columns
    rows = list(zip(*(column.cells for column in every), strict=True))
    if all(sum(map(bool, row)) == 1 for row in rows):
        sheet.levels = every
        return
    pairs = [every[:2], every[1::-1]]  # the first two columns, in either order
    links = [pair for pair in pairs if len(every) == 2 and are_links(pair[0].cells, pair[1].cells)]
    coded = [pair for pair in pairs if is_code_column(pair[0].cells[1:] or pair[0].cells, pair[1].cells)]
    paths = [column for column in every if any(">" in cell for cell in column.cells)]
    counts = Counter(cell for row in rows for cell in row)
    may_be_header = all(cell and counts[cell] == 1 for cell in rows[0])
    is_sure = not may_be_header
    if links:
        sheet.parent, sheet.name = links[0] if len(set(every[0].cells)) <= len(set(every[1].cells)) else pairs[1]
        roles = {"parent": [sheet.parent], "name": [sheet.name]}
    elif coded and (pairs[0] in coded or len(every) > 2 or every[0] in paths):
        code, other = coded[0]
        first, *others = (len(re.findall(r"[^\W\d]", cell)) for cell in code.cells)  # the letters of each code
        may_be_header = first > 2 * max([1, *others]) or not is_code_column(code.cells, other.cells)
        names = [column for column in every if column is not code and are_names(column.cells)]
        sheet.codes, sheet.levels, is_sure = [code], [other], not may_be_header
        roles = {"code": [code], "name": names[:1], "level": [] if names else every[code.number :]}
    else:
        sheet.levels, roles = every, {"path": paths[:1]} if paths else {"level": every}
        is_sure = not paths and (len(rows) <= 2 or (len(set(every[0].cells)) < len(rows) and not may_be_header))
    if not is_sure or len(every) > 2:
        remedy = f"add {option(**roles)}, or the like"
        if may_be_header:
            for column in every:
                column.title = column.cells[0] or column.title
            remedy = f"if that row is one, add {option(**roles)}; if not, {remedy}"
        raise sheet.doubt("nothing shows what its columns hold", remedy)
