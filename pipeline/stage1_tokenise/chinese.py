"""Chinese word boundaries, from jieba or from its compiled equivalent."""

import re
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pipeline.stage1_tokenise.characters import HAN, Characters, as_text
from pipeline.stage1_tokenise.rules import Rules
from pipeline.stage1_tokenise.user_words import IN_BLOCK, word_frequencies

_MAX_BLOCK = 1000  # jieba is quadratic in the length of a run without punctuation. No real sentence is this long.
_BLOCK = re.compile(f"{IN_BLOCK}{{2,{_MAX_BLOCK}}}")
_loading = threading.Lock()


def word_starts(characters: Characters, segmenter: str, user_words: tuple[str, ...], rules: Rules) -> np.ndarray:
    """Mark the characters before which the segmenter cuts. It sees only the texts that have a Han character."""
    code_points, kinds, offsets = characters
    is_start = np.ones(len(code_points), bool)
    if segmenter != "characters" and kinds.max(initial=0) == HAN:
        has_han = np.maximum.reduceat(kinds, offsets[:-1]) == HAN
        chosen = slice(None) if has_han.all() else np.repeat(has_han, np.diff(offsets))
        is_start[chosen] = _segment(code_points[chosen], segmenter, user_words, rules)
    return is_start


def _segment(code_points: np.ndarray, segmenter: str, user_words: tuple[str, ...], rules: Rules) -> np.ndarray:
    is_start = np.ones(len(code_points), bool)
    with _loading:
        join_words, forbidden = _load(segmenter, user_words, rules)
    join_words(code_points, is_start)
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

    return Segmenter(frequencies, rules).join_words, forbidden


def _folded_jieba(user_frequencies: dict[str, int], rules: Rules) -> Any:
    """Return jieba for folded text. Its ``add_word`` is avoided, as a frequency of 0 would reach every jieba."""
    import jieba

    tokeniser = jieba.Tokenizer()
    # jieba's own start-up prints, and trusts a cache file that all users share. Reading the dictionary is as quick.
    tokeniser.FREQ, tokeniser.total = tokeniser.gen_pfdict(tokeniser.get_dict_file())
    tokeniser.initialized = True
    cased = {word.lower(): count for word, count in tokeniser.FREQ.items() if count and word.lower() != word}
    variants: dict[str, int] = {}
    for word, count in tokeniser.FREQ.items() if rules.replaced else ():
        if count and count > tokeniser.FREQ.get(variant := word.translate(rules.replacements), 0):
            variants[variant] = max(count, variants.get(variant, 0))
    for word, frequency in (variants | cased | user_frequencies).items():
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
