"""The rules by which a text is read: named steps, and tables of characters. A model stores its own.

So a later release, or a later Unicode or OpenCC, changes no answer of a stored model. A step is never redefined: a new
behaviour gets a new name.
"""

import re
import unicodedata
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

STEPS = (
    "scripts",  # a word ends where the script changes to or from kana or Hangul
    "markup",  # HTML goes through a parser, and a terminal's colour codes are dropped
    "spaced_han",  # spaces and stars beside Han characters are dropped
    "signs",  # C++, C# and A- are words
    "personal",  # a long number, or the local part of an e-mail address, is one word of its own kind
)

_INVISIBLE = r"[\p{Default_Ignorable_Code_Point}\p{Emoji_Modifier}\N{ARABIC TATWEEL}]"
_EMOJI = r"(?![©®™])[\p{Extended_Pictographic}\p{Regional_Indicator}\u2600-\u2767]"
_ACCENT = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0670]")  # the marks of other scripts are vowels
_STROKED = re.compile(r"LATIN SMALL LETTER (?:DOTLESS )?(\w)(?: WITH .*)?")
# NFKC would join the first two to the word before them, as letters.
_LOOK_ALIKES = {"™": " ", "℠": " ", "♯": "#", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", **dict.fromkeys("‐‑‒–−", "-")}


@dataclass(frozen=True)
class Rules:
    """In a table, ``|`` separates the entries. An entry is a character, followed by what it becomes."""

    steps: tuple[str, ...] = ()
    replaced: str = ""  # a table of the characters that are read as others, or as nothing
    unaccented: str = ""  # a table of the letters without their accents
    emoji: str = ""  # the characters that are words by themselves

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"steps": list(self.steps)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Rules":
        """Undo ``to_json``. Raise ValueError if a step or a table is unknown."""
        tables = [stored.get(name, "") for name in ("replaced", "unaccented", "emoji")]
        if not (set(stored["steps"]) <= set(STEPS) and all(isinstance(table, str) for table in tables)):
            raise ValueError("its tokeniser has rules that this version of hierle does not know")
        return cls(tuple(stored["steps"]), *tables)

    @cached_property
    def replacements(self) -> dict[int, str]:
        """The table ``replaced``, for ``str.translate``."""
        return _read_table(self.replaced)

    @cached_property
    def early_replacements(self) -> list[tuple[str, str]]:
        """The few replacements that must be made before NFKC, as they or it would lengthen the text."""
        pairs = ((chr(old), new) for old, new in self.replacements.items() if old < 0x3400)
        return [(old, new) for old, new in pairs if max(len(new), len(unicodedata.normalize("NFKC", old))) > 1]

    @cached_property
    def bare_letters(self) -> dict[int, str]:
        """The table ``unaccented``, for ``str.translate``."""
        return _read_table(self.unaccented)

    @cached_property
    def bare_code_points(self) -> np.ndarray:
        """The same table for kernels: uint32, with 0 for an accent by itself. It ends after its last entry."""
        table = np.arange(max(self.bare_letters, default=0) + 1, dtype=np.uint32)
        table[list(self.bare_letters)] = [ord(letter[:1] or "\0") for letter in self.bare_letters.values()]
        return table


@cache
def current_rules() -> Rules:
    """Return the rules of a new model, from Unicode's properties and OpenCC's dictionaries."""
    import regex

    characters = _span(0x80, 0x3400) + _span(0xFE00, 0x10000) + _span(0x1F000, 0x1FC00) + _span(0xE0000, 0xE01F0)
    digits = {digit: str(int(digit)) for digit in re.findall(r"\d", characters) if digit < "\ufe00"}
    replaced = dict.fromkeys(regex.findall(_INVISIBLE, characters), "") | _LOOK_ALIKES | digits | _simplified()
    bare = {letter: _bare(letter) for letter in _span(0xE0, 0x700) + _span(0x1E00, 0x2000) if letter == letter.lower()}
    emoji = "".join(regex.findall(_EMOJI, characters))
    return Rules(STEPS, _write_table(replaced), _write_table(bare), emoji)


def _simplified() -> dict[str, str]:
    """Map Han characters to Simplified ones, each alone, so that its neighbours cannot change it."""
    from opencc import OpenCC

    han = _span(0x3400, 0x4DC0) + _span(0x4E00, 0xA000)
    table = dict(zip("瞭藉甦覆", "了借苏复", strict=True))  # OpenCC converts these only within words
    for variant in ("t2s", "tw2s", "hk2s"):
        converted = OpenCC(variant).convert("、".join(han)).split("、")
        simplified = set(table.values())  # Taiwan writes some of these for other characters
        table = {
            old: new for old, new in zip(han, converted, strict=True) if old != new and old not in simplified
        } | table
    return {old: table.get(new, new) for old, new in table.items()}


def _bare(letter: str) -> str:
    parts = unicodedata.normalize("NFD", letter)
    bare = "".join(part for part in parts if not (_ACCENT.match(part) and unicodedata.category(part) == "Mn"))
    stroked = _STROKED.fullmatch(unicodedata.name(bare, "")) if len(bare) == 1 else None
    return stroked[1].lower() if stroked else bare if len(bare) <= 1 else letter


def _span(start: int, end: int) -> str:
    return str(np.arange(start, end, dtype="<u4").data, "utf-32-le")


def _write_table(table: dict[str, str]) -> str:
    return "|".join(old + new for old, new in sorted(table.items()) if old != new)


def _read_table(table: str) -> dict[int, str]:
    return {ord(entry[0]): entry[1:] for entry in table.split("|") if entry}
