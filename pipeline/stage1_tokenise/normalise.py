"""Markup and Unicode forms, for one text at a time."""

import html
import re
import unicodedata
from functools import lru_cache
from itertools import groupby

from pipeline.stage1_tokenise.rules import Rules

_TAGS = (
    "a|article|b|blockquote|body|br|button|center|code|dd|div|dl|dt|em|font|footer|form|h[1-6]|head|header|hr|html|i|"
    "iframe|img|input|label|li|link|meta|nav|ol|p|pre|script|section|small|span|strong|style|sub|sup|table|tbody|td|th|"
    "thead|title|tr|u|ul"
)
# Only HTML's own tags count as markup, so that "a <b and c" and "<name@host>" keep their words.
_MARKUP = re.compile(rf"</?(?:{_TAGS})(?:\s[^<>=]{{0,200}}=[^<>]{{0,2000}})?\s?/?>|<!doctype[^<>]{{0,200}}>", re.I)
_ENTITY = re.compile(r"&(?:[a-zA-Z]{2,8}|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});")
# A text is HTML if it closes an element or a comment. A lone "<script>" is more often talked about than used.
_IS_HTML = re.compile(r"<(?:/[a-z][a-z0-9:-]*\s*>|!--(?:[^-<]|-(?!->))*+(?:-->|<)|!doctype html|!\[cdata\[|wbr)", re.I)
_IS_ESCAPED = re.compile("<(?:/|br)")  # feeds often hold HTML that was escaped once more
_INLINE = "a|abbr|b|big|code|del|em|font|i|ins|mark|nobr|s|small|span|strike|strong|sub|sup|tt|u|wbr"
_TAG_START = re.compile(rf"<(?!/?(?:script|style)[\s/>])/?(?=[a-z])(?:(?:({_INLINE})|([a-z0-9:-]++))(?=[\s/>]))?", re.I)
_COLOUR = re.compile(r"\x1b\[[0-9;?]{0,40}[A-Za-z]")  # a terminal's escape, as logs hold them
_CDATA = re.compile(r"<!\[CDATA\[|\]\]>")
_ANY_ENTITY = re.compile(r"&(?:amp;){0,3}([a-zA-Z][a-zA-Z0-9]{1,30}|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});")
# With these out of the way most Chinese text is already in NFKC, which Python then sees several times sooner.
_FULL_WIDTH = [(wide, unicodedata.normalize("NFKC", wide)) for wide in "，：；（）！？\u3000"]
# Leaves out the commonest characters, none of which decomposes into combining marks alone.
_POSSIBLE_MARKS = re.compile(r"[^\x00-\u02ff\u3400-\u9fff]{32,}")
_MAX_UNSORTED = 500  # characters; Python's own sorting of this many marks takes no time to speak of


def normalise(text: str, rules: Rules) -> str:
    """Drop markup and apply NFKC, in time linear in the text's length."""
    text = without_markup(text, rules)
    if text.isascii():
        return text
    for old, new in rules.early_replacements:
        text = text.replace(old, new) if old in text else text
    for wide, narrow in _FULL_WIDTH:
        text = text.replace(wide, narrow)
    if unicodedata.is_normalized("NFKC", text):
        return text
    if len(text) > _MAX_UNSORTED and not unicodedata.is_normalized("NFKD", text):
        text = _POSSIBLE_MARKS.sub(_sort_marks, text)
    return unicodedata.normalize("NFKC", text)


def fold(text: str, rules: Rules) -> str:
    """Normalise, fold the case, and make the rules' replacements."""
    return normalise(text, rules).casefold().translate(rules.replacements)


def without_markup(text: str, rules: Rules) -> str:
    """Return what a reader of the text would see."""
    if "markup" not in rules.steps:
        text = _MARKUP.sub(" ", text) if "<" in text else text
        return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text) if "&" in text else text
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    if "<" in text:
        text = _without_tags(text)
    if "&" in text:
        text = _ANY_ENTITY.sub(lambda entity: _decoded(entity[1]), text)
        if "<" in text and _IS_ESCAPED.search(text, text.index("<"), text.rindex("<") + 3):
            text = _without_tags(text)
    return text


@lru_cache(maxsize=1024)
def _decoded(name: str) -> str:
    return html.unescape(f"&{name};")


def _without_tags(text: str) -> str:
    if not _IS_HTML.search(text):
        return _MARKUP.sub(" ", text)
    from selectolax.lexbor import LexborHTMLParser

    tree = LexborHTMLParser("<body>" + _TAG_START.sub(_as_empty_element, _CDATA.sub(" ", text)))
    tree.strip_tags(["script", "style"])
    return tree.body.text() if tree.body else ""


def _as_empty_element(tag: re.Match[str]) -> str:
    """A flat tree is parsed in linear time, and a deep one is not. An element that is not inline ends a word."""
    return "<wbr" if tag[1] else " <wbr" if tag[2] else "&lt;"


def _sort_marks(run: re.Match[str]) -> str:
    """Put combining marks in their canonical order, which Python would find by insertion, in quadratic time."""
    if run[0].isalpha() and unicodedata.is_normalized("NFKC", run[0]):
        return run[0]
    decomposed = "".join(unicodedata.normalize("NFKD", character) for character in run[0])
    groups = groupby(decomposed, lambda character: unicodedata.combining(character) > 0)
    return "".join(character for _, group in groups for character in sorted(group, key=unicodedata.combining))
