"""Writing a cell's value as it is shown: the number 7 in the format ``"SKU-"0000`` is the code SKU-0007.

There are three departures from the screen. A date is written in ISO form. An amount, with thousands separators or a
currency, is a plain number, so that it can still be summed. And no digit is rounded away, as two codes would be one.
"""

import datetime
import math
import operator
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\!_*].|(?i:general)|.', re.DOTALL)
_CONDITION = re.compile(r"\[([<>]=?|=)(-?\d+(?:\.\d+)?)\]")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_DIGITS = ("0", "#", "?")
CURRENCIES = "$€£¥￥₩₹元"


def shown(value: object, number_format: str = "General") -> str:
    """Write a value of any type."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        tokens = _section(number_format, value) if math.isfinite(value) else None
        return _formatted(value, tokens) if tokens else plain_number(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def plain_number(value: float) -> str:
    """Write a number with no format, to the 15 digits that a spreadsheet keeps."""
    return str(int(value)) if isinstance(value, int) or value.is_integer() else f"{value:.15g}"


def shapes_numbers(number_format: str) -> bool:
    """Whether a format shows any number otherwise than plainly."""
    return any(tokens for _, tokens in _sections(number_format))


def _section(number_format: str, value: float) -> list[str] | None:
    """Choose the first section whose condition holds, or that has none."""
    for condition, tokens in _sections(number_format):
        if condition is None or _COMPARISONS[condition[1]](value, float(condition[2])):
            return tokens
    return None


@lru_cache(maxsize=256)
def _sections(number_format: str) -> list[tuple[re.Match[str] | None, list[str] | None]]:
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append("0" if token.lower() in ("general", "@") else token)
    conditions = [next(filter(None, map(_CONDITION.fullmatch, tokens)), None) for tokens in sections]
    return list(zip(conditions, map(_code_tokens, sections), strict=True))


def _code_tokens(tokens: list[str]) -> list[str] | None:
    """Keep a section's digits and literals; return None for a plain number, an amount, a fraction or a date."""
    visible = [token for token in tokens if not re.match(r"[_*]|\[(?!\$[^-])", token)]
    is_other = any(re.fullmatch(r"(?i)[,/ymdhse]", token) or set(token) & set(CURRENCIES) for token in visible)
    return None if is_other or visible == ["0"] or not set(visible) & set(_DIGITS) else visible


def _formatted(value: float, tokens: list[str]) -> str:
    number = Decimal(plain_number(abs(value))).scaleb(2 * tokens.count("%"))
    whole, _, decimals = f"{number:f}".partition(".")
    decimals = decimals.rstrip("0")
    last_digit = max(position for position, token in enumerate(tokens) if token in _DIGITS)
    point = tokens.index(".") if "." in tokens[:last_digit] else last_digit + 1
    before = "".join(reversed(list(_filled(tokens[:point][::-1], whole.lstrip("0")[::-1], backwards=True))))
    after = "".join(_filled(tokens[point + 1 : last_digit + 1] or ["#"], decimals, backwards=False))
    ending = "".join(map(_literal, tokens[last_digit + 1 :]))
    return f"{'-' * (value < 0)}{before}{'.' * bool(after)}{after}{ending}".strip() or "0"


def _filled(tokens: list[str], digits: str, *, backwards: bool) -> Iterator[str]:
    """Deal out digits, from the decimal point outwards. The last placeholder takes all that are left."""
    n_left = sum(token in _DIGITS for token in tokens)
    if not n_left:
        tokens, n_left = ["#", *tokens], 1
    for token in tokens:
        if token not in _DIGITS:
            yield _literal(token)
            continue
        n_left -= 1
        taken, digits = (digits[:1], digits[1:]) if n_left else (digits, "")
        yield (taken[::-1] if backwards else taken) or ("0" if token == "0" else "")


def _literal(token: str) -> str:
    return token[1:-1] if token.startswith('"') else token[-1]
