"""What each column of a taxonomy file holds. Unless the header or the user says so, the file is refused."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pipeline.errors import InputError
from pipeline.reading.column_names import RANKS, is_label_name, level_of, plain
from pipeline.reading.labels.cells import quoted
from pipeline.reading.taxonomies.sheet import (
    Sheet,
    are_links,
    are_mere_codes,
    are_names,
    is_code_column,
    not_a_taxonomy,
)

Given = Sequence[tuple[str, str]]  # each role of --taxonomy-column with its column's name; an empty name means none
Kinds = dict[str, dict[str, int]]  # for "Family", the columns of its "code", "name" and "description"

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


@dataclass
class Roles:
    """The positions of the columns."""

    levels: list[int] = field(default_factory=list)  # one a level, or a single one that holds a whole path
    level_codes: dict[int, int] = field(default_factory=dict)  # for each of those that has its own column of codes
    codes: list[int] = field(default_factory=list)  # the first is the code; a parent may be given by any
    name: int | None = None
    parent: int | None = None
    depth: int | None = None  # the number of each row's level
    description: int | None = None
    was: int | None = None
    said: dict[str, list[int]] = field(default_factory=dict)  # the columns that the user gave each role

    @property
    def code(self) -> int | None:
        """The column of the categories' own codes."""
        return next(iter(self.codes), None)

    def unused(self, sheet: Sheet) -> list[int]:
        """The columns that hold something, and have no role."""
        used = {*self.levels, *self.level_codes.values(), *self.codes, self.name, self.parent, self.depth}
        used |= {self.description, self.was}
        return [at for at in range(len(sheet.titles)) if at not in used and any(row[at] for row in sheet.cells)]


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


def roles_of(sheet: Sheet, given: Given) -> Roles:
    """Give the columns their roles: first those that the user gave, and then the rest by the header."""
    said: dict[str, list[int]] = {}
    for role, title in given:
        if role not in _PATTERNS or (role in said and role != "level"):
            cause = f"gives {role} twice" if role in said else f"has no role {quoted(role)}"
            raise InputError(f"--taxonomy-column {cause}: the roles are {', '.join(_PATTERNS)}; only level may repeat")
        said.setdefault(role, []).extend([_position(sheet, role, title)] if title else [])
    names = list(map(_plain, sheet.header))
    if not said and "text" in names and any(map(is_label_name, names)) and "parent" not in map(role_of, names):
        raise not_a_taxonomy(sheet.file, "its rows are texts with labels, as in a corpus")
    if not sheet.header and not any(said.values()):
        return replace(_roles_by_values(sheet), said=said)
    taken = {at for positions in said.values() for at in positions}
    own = {at: role_of(title) for at, title in enumerate(sheet.header)}
    own = {at: role for at, role in own.items() if at not in taken or (role == "code" and [at] == said.get("parent"))}
    found = {role: [at for at in own if own[at] == role] for role in _PATTERNS} | said
    found["parent"].sort(key=lambda at: not any(sheet.column(at)))
    first = {role: positions[0] for role, positions in found.items() if positions}
    roles = Roles(
        codes=sorted(found["code"], key=lambda at: not re.search("code|码|碼", _plain(sheet.titles[at]))),
        name=first.get("name"),
        parent=None if first.get("parent") in found["code"] else first.get("parent"),  # or else the codes nest
        description=first.get("description"),
        was=first.get("was"),
        said=said,
    )
    kinds = _qualified(sheet)
    levels = said.get("level", [])
    if len(found["level"]) == 1 and (not levels or _holds_depths(sheet, levels[0])):
        roles.depth, levels = first["level"], []
    if "path" in first or levels:
        roles.levels = levels or [first["path"]]
    elif "level" not in said and not said.get("parent"):
        roles.levels = _level_columns(sheet, kinds, has_parents=roles.parent is not None)
    for kind in kinds.values() if len(roles.levels) > 1 else ():
        if "code" in kind and (at := kind.get("name", kind.get("description"))) in roles.levels:
            roles.level_codes[at] = kind["code"]
    roles.codes = [at for at in roles.codes if at not in roles.level_codes.values()]
    roles.name = None if roles.name in roles.levels else roles.name
    roles.description = None if roles.description in roles.levels else roles.description
    _take_qualified(sheet, roles, kinds)
    if roles.name is None and not roles.levels:
        _find_names(sheet, roles)
    elif roles.name is None and _hold_codes(sheet, roles.levels):
        roles.name, roles.description = roles.description, None
    return roles


def _position(sheet: Sheet, role: str, wanted: str) -> int:
    for names, name in ((sheet.titles, wanted), (list(map(_plain, sheet.titles)), _plain(wanted))):
        if names.count(name) == 1:
            return names.index(name)
    raise sheet.doubt(f"no one column is called {quoted(wanted)}", f"correct --taxonomy-column {role}=NAME")


def _holds_depths(sheet: Sheet, position: int) -> bool:
    """The number of each row's level falls again and again, whereas that of its chapter only rises."""
    cells = sheet.column(position)
    is_named = role_of(sheet.titles[position]) == "level"
    return all(map(str.isdecimal, cells)) and (is_named or cells != sorted(cells, key=float))


def _plain(title: str) -> str:
    return plain(title[:100]).replace(".", "")


def _qualified(sheet: Sheet) -> Kinds:
    """Group columns such as "Family Code" and "Family Title". A bare "Family" is whichever of the two is missing."""
    names = list(map(_plain, sheet.header))
    kinds: Kinds = defaultdict(dict)
    for at, name in enumerate(names):
        match = _QUALIFIED.fullmatch(name)
        if match and role_of(name) not in ("parent", "path") and name not in ("valid", "paid", "grid"):
            kinds[match[1]].setdefault(str(match.lastgroup), at)
    for at, name in enumerate(names):
        if not (role_of(name) or _QUALIFIED.fullmatch(name)) and (
            name in kinds or level_of(name) is not None or _RANK.fullmatch(name)
        ):
            kind = kinds[name]
            are_codes = kind and "code" not in kind and ("name" in kind or are_mere_codes(sheet.column(at)))
            kind.setdefault("code" if are_codes else "name", at)
    return dict(sorted(kinds.items(), key=lambda item: (level_of(item[0]) or 0, min(item[1].values()))))


def _level_columns(sheet: Sheet, kinds: Kinds, *, has_parents: bool) -> list[int]:
    """Two or more columns that are numbered as levels; or else that are named as levels, or have their own codes."""
    numbers = [number for name in kinds if (number := level_of(name)) is not None]
    names = [name for name in kinds if level_of(name) is not None]
    if not names and not has_parents:
        names = [name for name, kind in kinds.items() if _RANK.fullmatch(name) or ("code" in kind and len(kind) > 1)]
    levels = [next(kinds[n][role] for role in ("name", "description", "code") if role in kinds[n]) for n in names]
    if len(levels) > 2 and role_of(sheet.titles[levels[-1]]) == "name" and _hold_codes(sheet, levels[:-1]):
        levels.pop()  # it names the last code of each row
    if len(levels) < 2:
        return []
    if numbers and (numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers)))):
        raise sheet.doubt("its columns skip or repeat a level", f"if that is meant, add {sheet.option(level=levels)}")
    firsts, lasts = sheet.column(levels[0]), sheet.column(levels[-1])
    n_pairs = len(set(zip(firsts, lasts, strict=True)))
    is_upside_down = not numbers and all(firsts) and all(lasts) and len(set(lasts)) < len(set(firsts)) == n_pairs
    return levels[::-1] if is_upside_down else levels


def _hold_codes(sheet: Sheet, columns: Sequence[int]) -> bool:
    return all(are_mere_codes(sheet.column(at)) for at in columns)


def _take_qualified(sheet: Sheet, roles: Roles, kinds: Kinds) -> None:
    """Give a role that is still open to the only column that has it in its name, as "HS code" or "Trade title" do."""
    unused = [] if roles.level_codes else roles.unused(sheet)

    def only(role: str) -> int | None:
        found = [kind[role] for kind in kinds.values() if kind.get(role) in unused and role not in roles.said]
        return found[0] if len(found) == 1 and 2 * len(set(sheet.column(found[0]))) > len(sheet.cells) else None

    if not roles.codes and (code := only("code")) is not None:
        roles.codes = [code]
    if roles.description is None:
        roles.description = only("description")
    if roles.name is None and roles.codes and not roles.levels and not are_mere_codes(sheet.column(only("name"))):
        roles.name = only("name")


def _find_names(sheet: Sheet, roles: Roles) -> None:
    """With no column of names, take one such as "category", the description, or the only column that is left."""
    unused = roles.unused(sheet)
    worded = [at for at in unused if are_names(sheet.column(at))]
    labels = [at for at in unused if is_label_name(sheet.titles[at]) and (at in worded or not roles.codes)]
    if len(labels) == 1 and roles.parent is None and roles.depth is None:
        roles.levels = labels
    elif len(labels) == 1:
        (roles.name,) = labels
    elif roles.codes and roles.description is not None and not any(at < roles.description for at in worded):
        roles.name, roles.description = roles.description, None
    elif len(unused) == 1 and roles.description is None and (roles.parent is not None or (roles.codes and worded)):
        (roles.name,) = unused
    elif unused or not roles.codes:
        codes = [at for at in unused if not roles.codes and are_mere_codes(sheet.column(at))][:1]
        option = sheet.option(code=codes, name=(worded or [roles.description or (unused or [0])[0]])[0])
        if len(unused) > 1 and not (codes or roles.codes) and roles.parent is None:
            option = sheet.option(level=unused)
        raise sheet.doubt("the header does not show which column names the categories", f"add {option}, or the like")


def _roles_by_values(sheet: Sheet) -> Roles:
    """Without a header, only an outline and a table of one or two columns show what they are."""
    every = list(range(len(sheet.titles)))
    if all(sum(map(bool, row)) == 1 for row in sheet.cells):
        return Roles(levels=every)
    columns = list(map(sheet.column, every))
    firsts, seconds = columns[:2]
    has_paths = [any(">" in cell for cell in column) for column in columns]
    codes = [at for at in (0, 1) if is_code_column(columns[at][1:] or columns[at], columns[1 - at])]
    counts = Counter(cell for row in sheet.cells for cell in row)
    may_be_header = all(cell and counts[cell] == 1 for cell in sheet.cells[0])
    if len(every) == 2 and (are_links(firsts, seconds) or are_links(seconds, firsts)):
        parent = int(not are_links(firsts, seconds) or len(set(firsts)) > len(set(seconds)))
        roles, option = Roles(parent=parent, name=1 - parent), {"parent": [parent], "name": [1 - parent]}
        is_sure = not may_be_header
    elif codes and ((code := codes[0]) == 0 or len(every) > 2 or has_paths[0]):
        first, *others = (len(re.findall(r"[^\W\d]", cell)) for cell in columns[code])  # the letters of each code
        may_be_header = first > 2 * max([1, *others]) or not is_code_column(columns[code], columns[1 - code])
        names = [at for at in every if at != code and are_names(columns[at])][:1]
        roles = Roles(codes=[code], levels=[1 - code])
        option = {"code": [code], "name": names, "level": [] if names else every[code + 1 :]}
        is_sure = not may_be_header
    else:
        roles, option = Roles(levels=every), {"path": [has_paths.index(True)]} if any(has_paths) else {"level": every}
        is_sure = "level" in option and (len(firsts) <= 2 or (len(set(firsts)) < len(firsts) and not may_be_header))
    if is_sure and len(every) == 2:
        return roles
    remedy = f"add {sheet.option(**option)}, or the like"
    if may_be_header:
        remedy = f"if that row is one, add {replace(sheet, header=sheet.cells[0]).option(**option)}; if not, {remedy}"
    raise sheet.doubt("nothing shows what its columns hold", remedy)
