"""Personal data that can be told by its form: long numbers, and the local parts of e-mail addresses.

A long number has seven digits or more, which up to three spaces, dashes, dots or the like may separate. It takes in
the letters that touch it. ``mask`` finds the same in a string as the kernels find among tokens.
"""

import re

import numpy as np

from pipeline.runtime.jit import inner_kernel
from pipeline.stage1_tokenise.characters import LETTER

MIN_DIGITS = 7
MAX_GAP = 3
ORDINARY, LONG_NUMBER, ADDRESS = range(3)
PLACEHOLDERS = {LONG_NUMBER: "(long number)", ADDRESS: "(e-mail)"}

_BETWEEN_DIGITS, _IN_ADDRESS = " -.()/_*·—", "._+-'%"
_IS_BETWEEN_DIGITS, _IS_IN_ADDRESS = (
    np.isin(np.arange(0x2020), list(map(ord, each))) for each in (_BETWEEN_DIGITS, _IN_ADDRESS)
)
_WORD = r"[^\W\u3040-\u9fff\uac00-\ud7a3]"
_LOCAL = rf"(?:{_WORD}|[{re.escape(_IN_ADDRESS)}．])"
_GAP = rf"[{re.escape(_BETWEEN_DIGITS)}\u00a0\u00ad\u2000-\u2013\u202f\u2060−\u3000－．（）／]"
_ADDRESS = re.compile(rf"(?<!{_LOCAL}){_LOCAL}+(?=[@＠]\w)")
_NUMBER = re.compile(rf"\d(?:(?:{_GAP}{{1,{MAX_GAP}}}|[A-Za-z]*)\d)*(?:[Xx](?![A-Za-z]))?")


def mask(text: str) -> str:
    """Return a text with its long numbers and the local parts of its e-mail addresses hidden.

    >>> mask("Call 138-0013-8000 or ann.lee@example.org about the 2 kites")
    'Call *** or ***@example.org about the 2 kites'
    """
    text = _ADDRESS.sub("***", text)
    return _NUMBER.sub(lambda found: "***" if sum(map(str.isdigit, found[0])) >= MIN_DIGITS else found[0], text)


@inner_kernel
def is_digit(code_point: np.uint32) -> bool | np.bool_:
    return np.uint32(code_point - np.uint32(48)) < 10


@inner_kernel
def number_end(code_points: np.ndarray, spans: np.ndarray, token: int) -> tuple[int, int]:
    """Return the last token that carries on the digits of ``token``, and how many digits they hold."""
    n_digits = 0
    while True:
        for i in range(spans[token, 0], spans[token, 1]):
            n_digits += 1 if is_digit(code_points[i]) else 0
        if token + 1 == len(spans) or not (is_digit(code_points[i]) and is_digit(code_points[spans[token + 1, 0]])):
            return token, n_digits
        if not _are_joined(code_points, spans, token, _IS_BETWEEN_DIGITS):
            return token, n_digits
        token += 1


@inner_kernel
def address_start(code_points: np.ndarray, kinds: np.ndarray, spans: np.ndarray, token: int) -> int:
    """Return the first token of the local part that ends with ``token``."""
    while token > 0 and kinds[spans[token - 1, 1] - 1] == LETTER:
        if not _are_joined(code_points, spans, token - 1, _IS_IN_ADDRESS):
            break
        token -= 1
    return token


@inner_kernel
def _are_joined(code_points: np.ndarray, spans: np.ndarray, token: int, is_allowed: np.ndarray) -> bool:
    """Whether only a few allowed characters stand between a token and the next. A text's end is none of them."""
    start, end = spans[token, 1], spans[token + 1, 0]
    for i in range(start, end):
        if i - start == MAX_GAP or code_points[i] >= len(is_allowed) or not is_allowed[code_points[i]]:
            return False
    return True
