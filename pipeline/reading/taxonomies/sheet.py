"""A taxonomy file as a table, and what the values of its columns look like."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.labels.cells import quoted
from pipeline.reading.labels.separators import URI

NO_PARENT = {"", "0", "-1", "-", "root", "none", "null", "na", "n/a", "nan", "\\n"}  # in lower case

_MERE_CODE = re.compile(r"[A-Z]{0,4}[-_]?\d[\dA-Z .\-/]*|[A-Z]|[IVX]+|[!-/:-@]+")
_MIN_LINKED_SHARE = 0.25


@dataclass(frozen=True)
class Sheet:
    """The filled rows of a taxonomy file, below any header."""

    file: Path
    header: list[str]  # empty where there is none
    numbers: list[int]  # each row's place in the file, from 1
    cells: list[list[str]]  # all of one width
    inside: dict[int, int] = field(default_factory=dict)  # the position of the row that a nested one lies in

    @cached_property
    def titles(self) -> list[str]:
        """What ``--taxonomy-column`` calls each column: its name, or else its number."""
        return [title or str(at + 1) for at, title in enumerate(self.header or [""] * len(self.cells[0]))]

    def column(self, position: int | None) -> list[str]:
        """A column's cells, which are all empty where there is no such column."""
        return ["" if position is None else row[position] for row in self.cells]

    def option(self, **roles: int | Iterable[int] | None) -> str:
        """Write the options that give columns these roles. None says that no column has the role."""
        named = [
            f"{role}={'' if at is None else self.titles[at]}"
            for role, columns in roles.items()
            for at in (columns if isinstance(columns, Iterable) else [columns])
        ]
        return " ".join(f"--taxonomy-column {shlex.quote(each)}" for each in named)

    def doubt(self, cause: str, remedy: str) -> InputError:
        """The error for a table whose roles are not certain."""
        columns = ", ".join(map(quoted, (self.titles if self.header else self.cells[0])[:40]))
        shown = f"Its columns are {columns}" if self.header else f"It has no known header, and begins with {columns}"
        return InputError(f"{self.file}: {cause}. {shown}: {remedy}")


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
    if firsts and all(map(URI.fullmatch, firsts)):
        return True
    if not firsts or not all(re.fullmatch(r"[\w.\-–:/#*†+]+", first) for first in firsts):
        return False
    if len(set(firsts)) < 0.9 * len(firsts):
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
