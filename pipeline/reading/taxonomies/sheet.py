"""A taxonomy file as a table: its columns, their roles, and what their values look like."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.separators import URI

NO_PARENT = {"", "0", "-1", "-", "root", "none", "null", "na", "n/a", "nan", "\\n"}  # in lower case

_MERE_CODE = re.compile(r"[A-Z]{0,4}[-_]?\d[\dA-Z .\-/]*|[A-Z]|[IVX]+|[!-/:-@]+")
_MIN_LINKED_SHARE = 0.25


@dataclass(eq=False)
class Column:
    """One column. A role that no column has gets a blank one, which is false."""

    number: int  # from 1
    header: str
    title: str  # what --taxonomy-column calls it: its header, or else its number
    cells: list[str]

    def __bool__(self) -> bool:
        return self.number > 0


class Sheet:
    """The filled rows of a taxonomy file below any header, by their numbers in it. ``assign_roles`` sets the roles."""

    def __init__(self, file: Path, header: list[str], rows: dict[int, list[str]], inside: dict[int, int]) -> None:
        self.file = file
        self.numbers = list(rows)
        self.inside = inside  # for a nested record, the number of the row that it lies in
        self.has_header = any(header)
        columns = enumerate(zip(header, *rows.values(), strict=True), 1)
        self.columns = [Column(number, title, title or str(number), cells) for number, (title, *cells) in columns]
        self.blank = Column(0, "", "", [""] * len(rows))
        self.said: dict[str, list[Column]] = {}  # the columns that the user gave each role
        self.levels: list[Column] = []  # one a level, or a single one that holds a whole path
        self.level_codes: dict[Column, Column] = {}  # for each of those that has its own column of codes
        self.codes: list[Column] = []  # the first is the code; a parent may be given by any
        self.name = self.parent = self.description = self.was = self.blank
        self.depth = self.blank  # the number of each row's level

    def first(self, columns: Iterable[Column]) -> Column:
        """The first of some columns, or else the blank one."""
        return next(iter(columns), self.blank)

    def unused(self) -> list[Column]:
        """The columns that hold something, and have no role."""
        used = {*self.levels, *self.level_codes.values(), *self.codes}
        used |= {self.name, self.parent, self.depth, self.description, self.was}
        return [column for column in self.columns if column not in used and any(column.cells)]

    def doubt(self, cause: str, remedy: str) -> InputError:
        """The error for a table whose roles are not certain."""
        tops = ", ".join(quoted(column.title if self.has_header else column.cells[0]) for column in self.columns[:40])
        shown = f"Its columns are {tops}" if self.has_header else f"It has no known header, and begins with {tops}"
        return InputError(f"{self.file}: {cause}. {shown}: {remedy}")


def option(**roles: Column | list[Column]) -> str:
    """Write the options that give columns these roles."""
    listed = {role: columns if isinstance(columns, list) else [columns] for role, columns in roles.items()}
    named = (f"{role}={column.title}" for role, columns in listed.items() for column in columns)
    return " ".join(f"--taxonomy-column {shlex.quote(each)}" for each in named)


def not_a_taxonomy(path: Path, cause: str) -> InputError:
    """The error for a file in none of the known forms."""
    return InputError(
        f"{path}: this is not a taxonomy, as {cause}: give a path a row, a column a level, "
        "the columns parent and name, codes with titles, nested JSON, or SKOS"
    )


def are_mere_codes(names: Iterable[str]) -> bool:
    """Whether most of some names are numbers, codes such as A01.1, the letters of sections, or marks."""
    are_codes = [bool(_MERE_CODE.fullmatch(name)) for name in names if name]
    return 2 * sum(are_codes) > len(are_codes)


def are_names(cells: Sequence[str]) -> bool:
    """Whether a column could name the categories: it is filled with words, most of which differ."""
    return 10 * cells.count("") < len(cells) and 2 * len(set(cells)) > len(cells) and not are_mere_codes(cells)


def is_code_column(firsts: Sequence[str], seconds: Sequence[str] = ()) -> bool:
    """Codes are URIs, or single words that nearly never repeat. They hold a digit, or else stand before paths."""
    firsts = [first.strip() for first in firsts]
    if all(map(URI.fullmatch, firsts)):
        return bool(firsts)
    if len(set(firsts)) < 0.9 * len(firsts) or not all(re.fullmatch(r"[\w.\-–:/#*†+]+", first) for first in firsts):
        return False
    n_numbered = sum(bool(re.search(r"\d", first)) for first in firsts)
    is_short = all(len(first) <= 2 or re.search(r"\d|^[IVX]+$", first) for first in firsts)  # those of sections
    return (is_short and 2 * n_numbered > len(firsts)) or any(">" in second for second in seconds)


def are_links(parents: list[str], children: list[str]) -> bool:
    """In a table of links, many parents are children too. A name under many parents, like Other, shows nothing."""
    if any(parent == child for parent, child in zip(parents, children, strict=True)):
        return False
    counts = Counter(children)
    distinct = set(parents) - {""}
    linked = [name for name in distinct if 0 < counts[name] <= max(1, len(distinct) // 4)]
    return bool(linked) and len(linked) >= _MIN_LINKED_SHARE * len(distinct)
