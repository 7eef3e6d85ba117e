"""How models of format 1 read their texts, which must never change.

They segment before folding case, with jieba or its Rust port, read a user dictionary as jieba does, and take kana and
Hangul for letters.
"""

import io
import re
import threading
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from pipeline.runtime.arrow import string_array
from pipeline.stage1_tokenise.characters import (
    HAN_CHARACTER,
    HAN_RANGES,
    HIRAGANA,
    LETTER,
    SYLLABLE,
    Characters,
    Texts,
    as_array,
    decode,
)
from pipeline.stage1_tokenise.chinese import new_jieba
from pipeline.stage1_tokenise.normalise import normalise

_BOUNDARY = "\x1f"
_MAX_RUN = 300  # jieba is quadratic in the length of a run without punctuation
_RUN = re.compile(f"[{HAN_RANGES}a-zA-Z0-9+#&._%-]{{1,{_MAX_RUN}}}")
_TEXTS_PER_CALL = 128  # with a call for each text, threads spend their time passing the GIL back and forth
_loading = threading.Lock()


def segmented(texts: Texts, segmenter: str, user_words: tuple[str, ...]) -> tuple[Characters, np.ndarray]:
    """Return the folded texts, and mark the characters before which the segmenter cuts."""
    strings = [normalise(text).replace(_BOUNDARY, " ") for text in as_array(texts).to_pylist()]
    with_han = [i for i, text in enumerate(strings) if not text.isascii() and HAN_CHARACTER.search(text)]
    if with_han:
        with _loading:
            cut = _load(segmenter, user_words)
        for i, text in zip(with_han, _with_boundaries([strings[i] for i in with_han], cut), strict=True):
            strings[i] = text
    (code_points, kinds, offsets), _ = decode(string_array([text.casefold() for text in strings]))
    kinds[(kinds == SYLLABLE) | (kinds == HIRAGANA)] = LETTER
    is_boundary = code_points == ord(_BOUNDARY)
    offsets -= np.searchsorted(np.flatnonzero(is_boundary), offsets)
    return Characters(code_points[~is_boundary], kinds[~is_boundary], offsets), np.roll(is_boundary, 1)[~is_boundary]


def _with_boundaries(texts: list[str], cut: Callable[[str], Iterable[str]]) -> list[str]:
    texts = [(_RUN.sub(_end_long_run, text) if len(text) > 2000 else text).replace("\0", " ") for text in texts]
    groups = ("\0".join(texts[start : start + _TEXTS_PER_CALL]) for start in range(0, len(texts), _TEXTS_PER_CALL))
    return [text for group in groups for text in _BOUNDARY.join(cut(group)).split("\0")]


def _end_long_run(run: re.Match[str]) -> str:
    return run[0] + _BOUNDARY if len(run[0]) == _MAX_RUN else run[0]


@lru_cache(maxsize=4)
def _load(segmenter: str, user_words: tuple[str, ...]) -> Callable[[str], Iterable[str]]:
    if segmenter == "characters":
        return list
    if segmenter == "rjieba":
        import rjieba

        return rjieba.cut
    from jieba.finalseg import Force_Split_Words as forbidden_everywhere

    tokeniser, before = new_jieba(), set(forbidden_everywhere)
    tokeniser.load_userdict(io.StringIO("\n".join(map(normalise, user_words))))
    forbidden = forbidden_everywhere - before  # the words of frequency 0, which are for this tokeniser alone
    forbidden_everywhere -= forbidden

    def cut(text: str) -> Iterable[str]:
        for word in tokeniser.cut(text):
            yield from word if word in forbidden and not tokeniser.FREQ[word] else [word]

    return cut
