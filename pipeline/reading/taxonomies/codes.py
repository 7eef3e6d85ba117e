"""Telling from codes alone which category lies below which, as 01.1 does below 01."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

_RANGE = re.compile(r"([A-Z]?\d[\dA-Z]+) ?[-–] ?([A-Z]?\d[\dA-Z]+)")  # as in 31-33, or A00-A09
_SECTION = re.compile(r"[A-Z]{1,2}|[IVX]+")
_NUMBERED = re.compile(r"(.*?)(\d{1,18})")
_MAX_CODE_LENGTH = 64
_MIN_NESTED_SHARE = 0.9  # of the codes that are longer than the top level's
_MIN_SERIAL_DENSITY = 0.7

Parents = dict[str, str]  # for each code that has one


class DoubtfulCodesError(Exception):
    """The codes could nest in more than one way, or only by chance. The message says why."""


def parents_by_code(listed: Sequence[str], *, are_nested: bool = False) -> Parents:
    """Nest the codes of a list, in the order of its rows. ``are_nested`` says that they are no serial numbers."""
    codes = [code for code in dict.fromkeys(listed) if 0 < len(code) <= _MAX_CODE_LENGTH]
    sections = list(filter(_SECTION.fullmatch, codes)) if re.search(r"\d", "".join(codes)) else []
    ranges = _ranges(codes)
    apart = {*sections, *ranges}
    single = [code for code in codes if code not in apart]
    parents = _by_padding(single, are_nested)
    if parents is None:
        parents = _by_prefix(single, are_nested or bool(ranges))
    for code in [code for code in codes if ranges and code not in parents and code not in sections]:
        low, high = ranges.get(code, (code, code))
        around = [other for other, (a, b) in ranges.items() if other != code and a <= low and high[: len(b)] <= b]
        if around:
            parents[code] = max(sorted(around, key=lambda other: ranges[other][1]), key=lambda other: ranges[other][0])
    return parents | _by_section(codes, sections, parents) if sections else parents


def do_nest(codes: Sequence[str], *, are_nested: bool = False) -> bool:
    """Whether some codes lie below others, beyond doubt."""
    try:
        return bool(parents_by_code(codes, are_nested=are_nested))
    except DoubtfulCodesError:
        return False


def _ranges(codes: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The ends of each range. A range is listed before its first code, whereas 10-12 after 10 is a child of 10."""
    row = {code: position for position, code in enumerate(codes)}
    ends = {code: (match[1], match[2]) for code in codes if (match := _RANGE.fullmatch(code))}
    are_ranges = len(ends) < len(codes) and all(
        len(low) == len(high) and low <= high and (low[0].isalpha() or row.get(low, len(row)) > row[code])
        for code, (low, high) in ends.items()
    )
    return ends if are_ranges else {}


def _by_section(codes: Sequence[str], sections: Sequence[str], nested: Parents) -> Parents:
    """Put each top code in its section: the one that it begins with, or else the last one above its row."""
    tops = set(codes).difference(sections, nested)
    are_roman = all(re.fullmatch("[IVX]+", section) for section in sections)
    parents = {} if are_roman else _longest_prefixes({section: section for section in sections})
    begun = {code: section for section in sorted(sections) for code in tops if code.startswith(section)}
    if not are_roman and len(begun) == len(tops):
        return parents | begun
    above, last = {}, ""
    for code in codes:
        above[code] = last = code if code in sections else last
    # A code may begin with the 1 of another section, which has lost its zero.
    tops.update(code for code, parent in nested.items() if len(parent) == 1 and above[code] != above[parent])
    parents |= {code: above[code] for code in tops}
    if set(parents.values()) <= set(sections) and 2 * len(set(parents.values())) > len(sections):
        return parents
    if len(sections) > 1:
        raise DoubtfulCodesError(f"the order of the rows does not show which codes are in the section {sections[0]}")
    return {}


def _by_padding(codes: Sequence[str], are_nested: bool) -> Parents | None:
    """Nest numbers that zeros fill to one width, which take one digit a level or two; return None for other codes."""
    are_checked = all(re.fullmatch(r"\d{6,}-\d", code) for code in codes)
    numbers = {re.sub(r"[-. ]", "", code[:-2] if are_checked else code): code for code in codes}
    widths = set(map(len, numbers))
    if len(widths) == 2 and max(widths) - 1 in widths and (are_checked or any("0000" in code for code in codes)):
        numbers = {number.zfill(max(widths)): code for number, code in numbers.items()}  # a spreadsheet drops a first 0
        widths = {max(widths)}
    if len(numbers) < len(codes) or len(widths) != 1 or not all(map(str.isdecimal, numbers)):
        return None
    (width,) = widths
    top = 2 if width > 4 else 1
    singles = {number[:top] + number[top:].rstrip("0"): code for number, code in numbers.items()}
    pairs = {re.sub(r"(?<=..)(00)+$", "", number): code for number, code in numbers.items()}
    if are_checked:
        return _longest_prefixes(singles)
    if not are_nested and (width < 3 or _are_serial(codes, of_one_width=True)):
        return {}
    by_ones, by_twos = _longest_prefixes(singles), _longest_prefixes(pairs)
    are_pairs = all(re.fullmatch(r"(\d\d)+|\d\d(\D\d\d)+", code) for code in codes)
    fit_twos = are_pairs and _nested_share(pairs, 2) >= _MIN_NESTED_SHARE
    if _nested_share(singles, 1) < _MIN_NESTED_SHARE:
        if fit_twos:
            return by_twos
        if not are_nested and _nested_share(singles) < _MIN_NESTED_SHARE:
            return {}
    elif not (fit_twos and width >= 8 and max(map(len, pairs)) == 4):  # two levels of eight digits fit either way
        return by_ones
    if are_nested or by_ones == by_twos:
        return by_ones
    raise DoubtfulCodesError("the codes do not show how many digits each level takes")


def _by_prefix(codes: Sequence[str], are_nested: bool) -> Parents:
    """A code that is followed by a mark, as 1 is in 1.10, is always a parent. A mere prefix needs more evidence."""
    stems = {stem: code for code in sorted(codes) if (stem := code.rstrip(".*†+"))}
    at_marks = _longest_prefixes(stems, at_marks=True)
    counted = [stem for stem, code in stems.items() if code in at_marks or not at_marks]
    if _are_serial(counted) and (at_marks or not are_nested):
        return at_marks
    bare = {re.sub(r"[. ]", "", stem): code for stem, code in stems.items()}  # 0101.21 lies below 01.01
    if any(re.match(r"\D*0\d", stem) for stem in stems):  # no serial number of varying width begins so
        return _longest_prefixes(bare if len(bare) == len(stems) else stems)
    parents = _longest_prefixes(stems)
    if any(len(parent) == 1 for parent in at_marks.values()):  # beside 1.1, the code 10 is a sibling of 1
        return {code: parent for code, parent in parents.items() if code in at_marks}
    if are_nested or parents == at_marks:
        return parents
    if _nested_share(stems) <= 0.5:
        return at_marks
    if _nested_share(stems) < _MIN_NESTED_SHARE or not _are_numbered_as_a_tree(codes, parents):
        code, parent = min(parents.items())
        raise DoubtfulCodesError(f"{code} may begin with {parent} by chance, or because leading zeros were lost")
    return parents


def _are_numbered_as_a_tree(codes: Sequence[str], parents: Parents) -> bool:
    """Whether plain numbers are listed in order, and count each parent's children from the start, with few gaps."""
    numbers = [code for code in codes if re.fullmatch(r"\D*\d+", code)]
    known, inner = set(numbers), set(parents.values())
    tops, children = known - parents.keys(), known & parents.keys()
    widths = set(map(len, tops))
    # Without their zeros, 01 and 0111 stand beside 10 and 1311.
    are_uneven = {3, 4} <= set(map(len, known - inner))
    have_lost_zeros = 1 in widths and (are_uneven or any(top + "0" in known for top in tops))
    if have_lost_zeros or len(widths) > 1 or 2 * len(tops & inner) < len(tops):
        return False
    in_turn = {code for code in children if code[-1] in "01" or f"{code[:-1]}{int(code[-1]) - 1}" in known}
    if numbers != sorted(numbers):
        return in_turn == children and numbers == sorted(numbers, key=lambda code: (len(code), code))
    skipping = [code for code in children - in_turn if code[-1] != "9"]  # which is often kept for "Other"
    return 1 not in widths or 10 * len(skipping) <= len(children)


def _longest_prefixes(stems: dict[str, str], *, at_marks: bool = False) -> Parents:
    parents = {}
    for stem, code in stems.items():
        ends = (end for end in range(len(stem) - 1, 0, -1) if not (at_marks and stem[end].isalnum()))
        if parent := next((stems[stem[:end]] for end in ends if stem[:end] in stems), None):
            parents[code] = parent
    return parents


def _nested_share(stems: Collection[str], step: int = 0) -> float:
    """Of the codes that are longer than the shortest, the share that extend another: by one ``step``, or by any."""
    shortest = min(map(len, stems), default=0)
    lower = [stem for stem in stems if len(stem) > shortest]
    n_nested = sum(any(stem[:-cut] in stems for cut in ([step] if step else range(1, len(stem)))) for stem in lower)
    return n_nested / max(1, len(lower))


def _are_serial(codes: Collection[str], *, of_one_width: bool = False) -> bool:
    """Whether some codes end in a count that runs past a ten with few gaps, and is not filled with zeros."""
    counts: dict[str, set[str]] = defaultdict(set)
    for match in filter(None, map(_NUMBERED.fullmatch, codes)):
        counts[match[1]].add(match[2])
    runs = {
        stem: set(map(int, digits))
        for stem, digits in counts.items()
        if (of_one_width or len(set(map(len, digits))) > 1) and not any(re.match(r"0\d", each) for each in digits)
    }
    after_marks = [numbers for stem, numbers in runs.items() if stem]
    if any({9, 10} <= numbers for numbers in after_marks) and max(map(max, after_marks)) < 20:
        return True  # were 1.10 below 1.1, something would be below 1.2
    return any(
        len(numbers) >= _MIN_SERIAL_DENSITY * (max(numbers) - min(numbers) + 1)
        and any(number % 10 == 0 and number - 1 in numbers for number in numbers)
        for numbers in runs.values()
    )
