"""Chinese word boundaries, from jieba or from its compiled equivalent, and the words that a user adds to either."""

import logging
import math
import re
import threading
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pipeline.stage1_tokenise.characters import HAN, HAN_CHARACTER, IN_BLOCK, Characters, as_text
from pipeline.stage1_tokenise.normalise import fold
from pipeline.stage1_tokenise.rules import Rules

log = logging.getLogger(__name__)

DEFAULT_FREQUENCY = 20_000  # makes a word likelier than any sequence of two words in jieba's dictionary
MAX_FREQUENCY = 10**12
_FIELD = re.compile(r"[^\s,;、\"'\ufeff]+")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]+)?")
_MAX_BLOCK = 1000  # jieba is quadratic in the length of a run without punctuation. No real sentence is this long.
_BLOCK = re.compile(f"{IN_BLOCK}{{2,{_MAX_BLOCK}}}")
_loading = threading.Lock()


def word_starts(characters: Characters, segmenter: str, user_words: tuple[str, ...], rules: Rules) -> np.ndarray:
    """Mark the characters before which the segmenter cuts. It sees only the texts that have a Han character."""
    code_points, kinds, offsets = characters
    is_start = np.ones(len(code_points), bool)
    if segmenter == "characters" or kinds.max(initial=0) != HAN:
        return is_start
    with _loading:
        join_words, forbidden = _load(segmenter, user_words, rules)
    has_han = np.maximum.reduceat(kinds, offsets[:-1]) == HAN
    chosen = slice(None) if has_han.all() else np.repeat(has_han, np.diff(offsets))
    starts = is_start[chosen]
    join_words(code_points[chosen], starts)
    is_start[chosen] = starts
    text = as_text(code_points) if forbidden else ""
    for word in forbidden:  # the hidden Markov model may find a word that the dictionary lacks
        for match in re.finditer(f"(?={re.escape(word)})", text):
            start, end = match.start(), match.start() + len(word)
            if is_start[start] and is_start[end] and not is_start[start + 1 : end].any():
                is_start[start:end] = True
    return is_start


@lru_cache(maxsize=4)
def _load(
    segmenter: str, user_words: tuple[str, ...], rules: Rules
) -> tuple[Callable[[np.ndarray, np.ndarray], None], list[str]]:
    """Return a function that clears the starts inside words, and the words that the user forbids."""
    frequencies = word_frequencies(user_words, rules)
    forbidden = [word for word, frequency in frequencies.items() if frequency == 0]
    if segmenter == "jieba":
        return partial(_join_with_jieba, _folded_jieba(frequencies, rules)), forbidden
    from pipeline.stage1_tokenise.segmenter import Segmenter

    return Segmenter.of(frequencies, rules).join_words, forbidden


def _folded_jieba(user_frequencies: dict[str, int], rules: Rules) -> Any:
    """Return jieba for folded text. Its ``add_word`` is avoided, as a frequency of 0 would reach every jieba."""
    import jieba

    tokeniser = jieba.Tokenizer()
    # jieba's own start-up prints, and trusts a cache file that all users share. Reading the dictionary is as quick.
    tokeniser.FREQ, tokeniser.total = tokeniser.gen_pfdict(tokeniser.get_dict_file())
    tokeniser.initialized = True
    variants: dict[str, int] = {}  # of words that fold alike, the commonest wins
    for word, count in tokeniser.FREQ.items():
        if count and count > tokeniser.FREQ.get(variant := word.lower().translate(rules.replacements), 0):
            variants[variant] = max(count, variants.get(variant, 0))
    for word, frequency in (variants | user_frequencies).items():
        tokeniser.FREQ[word] = frequency
        for end in range(1, len(word)):
            tokeniser.FREQ.setdefault(word[:end], 0)
    tokeniser.total += sum(user_frequencies.values())
    return tokeniser


def _join_with_jieba(tokeniser: Any, code_points: np.ndarray, is_start: np.ndarray) -> None:
    for block in _BLOCK.finditer(as_text(code_points)):
        if not block[0].isascii():
            start = block.start()
            for word in tokeniser.cut(block[0]):
                is_start[start + 1 : start + len(word)] = False
                start += len(word)


def word_frequencies(lines: Iterable[str], rules: Rules) -> dict[str, int]:
    """Return the Chinese words of a user dictionary, folded as texts are, with their frequencies.

    Spaces, tabs or commas separate a line's fields. A field with a Han character is a word, and a number right after
    it is its frequency. Other fields, such as a part of speech, are skipped. A frequency of 0 forbids the word.
    """
    frequencies = {}
    for line in lines:
        fields = _FIELD.findall(fold(line, rules))
        for word, following in zip(fields, [*fields[1:], ""], strict=False):
            if HAN_CHARACTER.search(word) and re.fullmatch(f"{IN_BLOCK}+", word):
                frequency = math.ceil(float(following)) if _NUMBER.fullmatch(following) else DEFAULT_FREQUENCY
                frequencies[word] = min(frequency, MAX_FREQUENCY)
    return frequencies


@lru_cache(maxsize=1)  # a run may choose its tokeniser more than once
def warn_of_unused(lines: tuple[str, ...], rules: Rules, is_segmented: bool) -> None:
    """Warn of lines that can have no effect."""
    if lines and not is_segmented:
        log.warning("the user dictionary has no effect, as --language en turns the Chinese segmenter off")
        return
    unused = [line for line in lines if not (word_frequencies([line], rules) or _stays_whole(line, rules))]
    if unused:
        log.warning(
            "the user dictionary has no effect in %d of its lines, such as %r: a word needs a Han character, "
            "and may hold only common Han characters, Latin letters, digits and + # & . _ %% -",
            len(unused),
            unused[0],
        )


def _stays_whole(line: str, rules: Rules) -> bool:
    """Whether a line is empty, or starts with a plain word in another script, which is never cut."""
    return all(word.isalnum() and not HAN_CHARACTER.search(word) for word in _FIELD.findall(fold(line, rules))[:1])
