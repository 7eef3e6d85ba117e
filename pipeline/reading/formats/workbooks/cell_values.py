"""Writing a cell's value as it is shown: the number 7 in the format ``"SKU-"0000`` is the code SKU-0007.

There are three departures from the screen. A date is written in ISO form. An amount, with thousands separators or a
currency, is a plain number, so that it can still be summed. And no digit is rounded away, as two codes would be one.
"""

import datetime
import math
import operator
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import filterfalse

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\!_*].|(?i:general)|.', re.DOTALL)
_SECTION = re.compile(rf"(?s)(?:(?!;)(?:{_TOKEN.pattern}))+")
_UNSEEN = re.compile(r"[_*]|\[(?!\$[^-])")  # padding, colours, conditions and locales
_CONDITION = re.compile(r"\[([<>]=?|=)(-?\d+(?:\.\d+)?)\]")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_DIGITS = {"0": "\0", "#": "\1", "?": "\1"}  # the placeholders, as characters that no literal holds
_PLACE = re.compile("[\0\1]")
_DATE_PARTS = frozenset("ymdhsYMDHS")
_LAST_DAY = 2_900_000  # in the year 9839
CURRENCIES = "$€£¥￥₩₹元"


def shown(value: float, number_format: str = "", *, from_1904: bool = False) -> str:
    """Write a number, which may stand for a date, or a truth value. Old Macs count the days from 1904."""
    if isinstance(value, bool):
        return str(value).upper()
    tokens = _section(number_format, value) if number_format and math.isfinite(value) else ()
    if 0 <= value < _LAST_DAY and not _DATE_PARTS.isdisjoint(tokens):
        elapsed = datetime.timedelta(milliseconds=round(value * 86_400_000))
        if re.search(r"(?i)\[[hms]+\]", number_format):
            return str(elapsed)
        moment = (datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)) + elapsed
        return shown_date(moment.isoformat()) if value >= 1 else str(moment.time())
    return _formatted(value, tokens) if _is_code(tokens) else plain_number(value)


def shown_date(moment: str) -> str:
    """Write a moment that is stored in ISO form: at midnight, only its date."""
    return re.sub(r"T00:00:00(\.0+)?Z?$", "", moment).replace("T", " ")


def plain_number(value: float) -> str:
    """Write a number with no format, to the 15 digits that a spreadsheet keeps."""
    return str(int(value)) if isinstance(value, int) or value.is_integer() else f"{value:.15g}"


def _section(number_format: str, value: float) -> tuple[str, ...]:
    """Choose the first section whose condition holds, or that has none."""
    for condition, tokens in _sections(number_format):
        if condition is None or _COMPARISONS[condition[1]](value, float(condition[2])):
            return tokens
    return ()


@lru_cache(maxsize=256)
def _sections(number_format: str) -> list[tuple[re.Match[str] | None, tuple[str, ...]]]:
    """Split a format into its sections: the condition of each, and the tokens that show."""
    sections = []
    for section in _SECTION.findall(number_format):
        tokens = ["0" if token.lower() in ("general", "@") else token for token in _TOKEN.findall(section)]
        sections.append((_CONDITION.search(section), tuple(filterfalse(_UNSEEN.match, tokens))))
    return sections


@lru_cache(maxsize=256)
def _is_code(tokens: tuple[str, ...]) -> bool:
    """Whether a section has digits, and is no plain number, amount, fraction or date."""
    is_other = any(token in _DATE_PARTS or token in ",/eE" or set(token) & set(CURRENCIES) for token in tokens)
    return not is_other and tokens != ("0",) and any(token in _DIGITS for token in tokens)


def _formatted(value: float, tokens: Sequence[str]) -> str:
    number = Decimal(plain_number(abs(value))).scaleb(2 * tokens.count("%"))
    whole, _, decimals = f"{number:f}".partition(".")
    end = max(position for position, token in enumerate(tokens) if token in _DIGITS) + 1
    point = tokens.index(".") if "." in tokens[:end] else end
    shapes = [_DIGITS.get(token) or (token[1:-1] if token.startswith('"') else token[-1]) for token in tokens]
    before = _filled("".join(shapes[:point])[::-1], whole.lstrip("0")[::-1])[::-1]
    after = _filled("".join(shapes[point + 1 : end]), decimals.rstrip("0"))
    return f"{'-' * (value < 0)}{before}{'.' * bool(after)}{after}{''.join(shapes[end:])}".strip() or "0"


def _filled(shape: str, digits: str) -> str:
    """Deal out digits, from the decimal point outwards. The last placeholder takes all that are left."""
    if not (n_places := len(_PLACE.findall(shape))):
        return digits + shape
    dealt = iter([*digits[: n_places - 1], digits[n_places - 1 :]])
    return _PLACE.sub(lambda place: next(dealt, "") or "0" * (place[0] == _DIGITS["0"]), shape)
