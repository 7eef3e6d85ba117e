"""Markup and Unicode forms, for one text at a time."""

import html
import re
import unicodedata
from itertools import groupby

_TAGS = (
    "a|article|b|blockquote|body|br|button|center|code|dd|div|dl|dt|em|font|footer|form|h[1-6]|head|header|hr|html|i|"
    "iframe|img|input|label|li|link|meta|nav|ol|p|pre|script|section|small|span|strong|style|sub|sup|table|tbody|td|th|"
    "thead|title|tr|u|ul"
)
# Only HTML's own tags count as markup, so that "a <b and c" and "<name@host>" keep their words.
_MARKUP = re.compile(rf"</?(?:{_TAGS})(?:\s[^<>=]{{0,200}}=[^<>]{{0,2000}})?\s?/?>|<!doctype[^<>]{{0,200}}>", re.I)
_ENTITY = re.compile(r"&(?:[a-zA-Z]{2,8}|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});")
# With these out of the way most Chinese text is already in NFKC, which Python then sees several times sooner.
_FULL_WIDTH = [(wide, unicodedata.normalize("NFKC", wide)) for wide in "，：；（）！？\u3000"]
# Leaves out the commonest characters, none of which decomposes into combining marks alone.
_POSSIBLE_MARKS = re.compile(r"[^\x00-\u02ff\u3400-\u9fff]{32,}")
_MAX_UNSORTED = 500  # characters; Python's own sorting of this many marks takes no time to speak of


def normalise(text: str) -> str:
    """Drop HTML tags, decode entities and apply NFKC, in time linear in the text's length."""
    if "<" in text:
        text = _MARKUP.sub(" ", text)
    if "&" in text:
        text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    if text.isascii():
        return text
    for wide, narrow in _FULL_WIDTH:
        text = text.replace(wide, narrow)
    if len(text) > _MAX_UNSORTED and not unicodedata.is_normalized("NFKD", text):
        text = _POSSIBLE_MARKS.sub(_sort_marks, text)
    return unicodedata.normalize("NFKC", text)


def _sort_marks(run: re.Match[str]) -> str:
    """Put combining marks in their canonical order, which Python would find by insertion, in quadratic time."""
    if run[0].isalpha() and unicodedata.is_normalized("NFKC", run[0]):
        return run[0]
    decomposed = "".join(unicodedata.normalize("NFKD", character) for character in run[0])
    groups = groupby(decomposed, lambda character: unicodedata.combining(character) > 0)
    return "".join(character for _, group in groups for character in sorted(group, key=unicodedata.combining))
