"""Other ways of writing the same words. The benchmark and the tests of stage 1 rewrite texts with them."""

import html
import re
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

_BETWEEN_HAN = re.compile("(?<=[\u4e00-\u9fff])(?=[\u4e00-\u9fff])")
_WITHIN_WORD = re.compile(r"(?<=\w\w)(?=\w\w)")
_PAGE = (
    "<!DOCTYPE html><html><head><style>body{{font-size:12px;color:#222}} td{{border:0}}</style>"
    "<script>var shown = 1 < 2;</script></head><body><!-- main text --><div class='text'><p>{}</p></div></body></html>"
)


@cache
def _converter(direction: str) -> Any:
    from opencc import OpenCC

    return OpenCC(direction)


def _without_accents(text: str) -> str:
    decomposed = unicodedata.normalize("NFD", text.replace("đ", "d").replace("Đ", "D"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", decomposed))


REWRITINGS: dict[str, Callable[[str], str]] = {
    "Traditional": lambda text: _converter("s2tw").convert(text),
    "Simplified": lambda text: _converter("tw2s").convert(text),
    "spaces": lambda text: _BETWEEN_HAN.sub(" ", text),
    "stars": lambda text: _BETWEEN_HAN.sub("*", text),
    "zero-width spaces": lambda text: _BETWEEN_HAN.sub("\u200b", text),
    "soft hyphens": lambda text: _WITHIN_WORD.sub("\u00ad", text),
    "joiners": lambda text: _WITHIN_WORD.sub("\u200d", text),
    "HTML page": lambda text: _PAGE.format(html.escape(text)),
    "no accents": _without_accents,
}
_ANY_SCRIPT = ("soft hyphens", "joiners", "HTML page", "no accents")
_HAN = ("spaces", "stars", "zero-width spaces", *_ANY_SCRIPT)
APPLIES_TO = {
    "devices": ("Traditional", *_HAN),
    "csl": ("Traditional", *_HAN),
    "massive_zh_tw": ("Simplified", *_HAN),
    "clinc": _ANY_SCRIPT,
}
