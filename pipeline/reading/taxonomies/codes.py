"""Telling from codes alone which category lies below which, as 01.1 does below 01."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

_RANGE = re.compile(r"([A-Z]?\d+)[-–]([A-Z]?\d+)")  # as in 31-33, or A00-A09
_NUMBERED = re.compile(r"(.*?)(\d{1,18})")
_MAX_CODE_LENGTH = 64
_MIN_NESTED_SHARE = 0.9  # of the codes that are longer than the top level's
_MIN_SERIAL_DENSITY = 0.7


def parents_by_code(listed: Sequence[str]) -> dict[str, str]:
    """Return the parent of each code that has one. Serial numbers have none: 12 is not below 1 in 1, 2, … 12."""
    codes = [code for code in listed if 0 < len(code) <= _MAX_CODE_LENGTH]
    stems = {stem: code for code in sorted(codes) if (stem := code.rstrip("."))}
    if not _are_serial(stems):
        for spelling in (stems, _unpadded(codes)):
            parents = _longest_prefixes(spelling, at_marks=False)
            if _nest_throughout(spelling, parents, in_order=codes == sorted(codes)):
                return parents
    return _longest_prefixes(stems, at_marks=True)


def _longest_prefixes(stems: dict[str, str], *, at_marks: bool) -> dict[str, str]:
    """With ``at_marks``, a prefix counts only if a mark such as a full stop follows it."""
    known = stems if at_marks else _ranges_spelt_out(stems) | stems
    parents = {}
    for stem, code in stems.items():
        ends = (end for end in range(len(stem) - 1, 0, -1) if not (at_marks and stem[end].isalnum()))
        found = (known.get(stem[:end], code) for end in ends)
        if parent := next((parent for parent in found if parent != code), None):
            parents[code] = parent
    return parents


def _ranges_spelt_out(stems: dict[str, str]) -> dict[str, str]:
    """Map each code within a range to the range."""
    within = {}
    for stem, code in stems.items():
        match = _RANGE.fullmatch(stem)
        if match and len(match[1]) == len(match[2]) and match[1] < match[2]:
            width = len(match[1])
            within.update({other[:width]: code for other in stems if match[1] <= other[:width] <= match[2]})
    return within


def _unpadded(codes: Collection[str]) -> dict[str, str]:
    """Drop the zeros that fill numbers to one width. A zero inside, as in 110101, shows two digits a level."""
    numbers = {re.sub(r"(?<=\d{6})-\d$", "", code): code for code in codes}  # without any check digit
    widths = set(map(len, numbers))
    if len(widths) != 1 or not all(number.isdecimal() for number in numbers):
        return {}
    in_pairs = min(widths) % 2 == 0 and any(re.search(r"[1-9]0+[1-9]", number) for number in numbers)
    padding = re.compile(r"(?<=..)(00)+$" if in_pairs else r"(?<=.)0+$")
    return {padding.sub("", number): code for number, code in numbers.items()}


def _are_serial(codes: Collection[str]) -> bool:
    """Whether some codes end in a count that runs past a ten with few gaps."""
    counts: dict[str, set[int]] = defaultdict(set)
    for match in filter(None, map(_NUMBERED.fullmatch, codes)):
        counts[match[1]].add(int(match[2]))
    after_marks = [numbers for stem, numbers in counts.items() if stem]
    if any({9, 10} <= numbers for numbers in after_marks) and max(map(max, after_marks)) < 20:
        return True  # were 1.10 below 1.1, something would be below 1.2
    return any(
        len(numbers) >= _MIN_SERIAL_DENSITY * (max(numbers) - min(numbers) + 1)
        and any(number % 10 == 0 and number - 1 in numbers for number in numbers)
        for numbers in counts.values()
    )


def _nest_throughout(stems: dict[str, str], parents: dict[str, str], *, in_order: bool) -> bool:
    """Nearly all the longer codes have a parent. Most of the shortest have children, or these follow their parents."""
    single = {code: stem for stem, code in stems.items() if not _RANGE.fullmatch(stem)}
    numbered = {code: stem for code, stem in single.items() if re.search(r"\d", stem)}  # sections may be letters
    lengths = {code: len(stem) for code, stem in (numbered or single).items()}
    shortest = min(lengths.values(), default=0)
    tops = {code for code, length in lengths.items() if length == shortest}
    lower = lengths.keys() - tops
    if not parents or len(lower & parents.keys()) < _MIN_NESTED_SHARE * len(lower):
        return False
    return 2 * len(tops.intersection(parents.values())) >= len(tops) or (in_order and len(parents) > 1)
