"""User dictionaries: words for the Chinese segmenter to keep whole."""

import logging
import math
import re
from collections.abc import Iterable
from functools import lru_cache

from pipeline.stage1_tokenise.characters import HAN_CHARACTER
from pipeline.stage1_tokenise.normalise import normalise
from pipeline.stage1_tokenise.rules import Rules

log = logging.getLogger(__name__)

DEFAULT_FREQUENCY = 20_000  # makes a word likelier than any sequence of two words in jieba's dictionary
MAX_FREQUENCY = 10**12
IN_BLOCK = "[\u4e00-\u9fd5a-z0-9+#&._%-]"  # jieba looks for words only within a block, which is a run of these

_SEPARATOR = re.compile(r"[\s,;、\"'\ufeff]+")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]+)?")


def word_frequencies(lines: Iterable[str], rules: Rules) -> dict[str, int]:
    """Return the Chinese words of a user dictionary, folded as texts are, with their frequencies.

    Spaces, tabs or commas separate a line's fields. A field with a Han character is a word, and a number right after
    it is its frequency. Other fields, such as a part of speech, are skipped. A frequency of 0 forbids the word.
    """
    frequencies = {}
    for line in lines:
        fields = _fields(line, rules)
        for word, following in zip(fields, [*fields[1:], ""], strict=False):
            if HAN_CHARACTER.search(word) and re.fullmatch(f"{IN_BLOCK}+", word):
                frequency = math.ceil(float(following)) if _NUMBER.fullmatch(following) else DEFAULT_FREQUENCY
                frequencies[word] = min(frequency, MAX_FREQUENCY)
    return frequencies


@lru_cache(maxsize=1)  # a run may choose its tokeniser more than once
def warn_of_unused(lines: tuple[str, ...], rules: Rules, is_segmented: bool) -> None:
    """Warn of lines that can have no effect. A single word in another script stays whole anyway."""
    if lines and not is_segmented:
        log.warning("the user dictionary has no effect, as --language en turns the Chinese segmenter off")
        return
    unused = [
        line
        for line in lines
        if not word_frequencies([line], rules) and not all(map(_is_plain_word, _fields(line, rules)[:1]))
    ]
    if unused:
        log.warning(
            "the user dictionary has no effect in %d of its lines, such as %r: a word needs a Han character, "
            "and may hold only common Han characters, Latin letters, digits and + # & . _ %% -",
            len(unused),
            unused[0],
        )


def _fields(line: str, rules: Rules) -> list[str]:
    return [
        field for field in _SEPARATOR.split(normalise(line, rules).casefold().translate(rules.replacements)) if field
    ]


def _is_plain_word(field: str) -> bool:
    return field.isalnum() and not HAN_CHARACTER.search(field)
