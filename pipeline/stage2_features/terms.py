"""Which terms a text holds. A term is a 64-bit key whose lowest bits name its kind.

Stored models hold these keys, so a change to any of them needs a new model format.
"""

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import Tokens
from pipeline.stage1_tokenise.characters import SYLLABLE

# The kinds of term: words and their bigrams; Han characters and their bigrams; the leading words again; and the
# character 4-grams of the first words in other scripts, which survive typing errors and compounds.
WORD, BIGRAM, CHARACTER, CHARACTER_BIGRAM, LEADING_WORD, CHARACTER_4GRAM = range(6)
N_KINDS = 8
N_LEADING_WORDS = 10
N_4GRAM_WORDS = 60
NGRAM_LENGTH = 4
MAX_4GRAMS_PER_WORD = 60


def term_kinds(keys: np.ndarray) -> np.ndarray:
    """Return each term's kind."""
    return keys.astype(np.uint8) & np.uint8(N_KINDS - 1)


def word_terms(tokens: Tokens) -> np.ndarray:
    """Return the term of each distinct word."""
    return tokens.stem_keys & ~np.uint64(N_KINDS - 1)


def occurrences(tokens: Tokens, words_only: bool, traced: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every occurrence of a term: its key, where each text's start and, if ``traced``, its two end tokens."""
    keys = word_terms(tokens)[tokens.word]
    if words_only:
        return keys, tokens.offsets, np.arange(len(keys) * traced, dtype=np.int32).repeat(2).reshape(-1, 2)
    capacity = 3 * len(keys) + 2 * len(tokens.characters)
    terms, ends = np.empty(capacity, np.uint64), np.empty((capacity * traced, 2), np.int32)
    starts = np.zeros_like(tokens.offsets)
    _occurrences(tokens.characters, tokens.kinds, tokens.spans, tokens.offsets, keys, terms, starts, ends)
    return terms[: starts[-1]], starts, ends[: starts[-1]]


@kernel
def _join(first: np.uint64, second: np.uint64) -> np.uint64:
    key = (first * np.uint64(0xD6E8FEB86659FD93) + second) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ (key >> np.uint64(32))


@kernel
def _occurrences(
    characters: np.ndarray,
    kinds: np.ndarray,
    spans: np.ndarray,
    offsets: np.ndarray,
    words: np.ndarray,
    terms: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
) -> None:
    traced = len(ends) > 0

    def put(n: int, kind: int, key: np.uint64, first: int, last: int) -> int:
        terms[n] = key & ~np.uint64(N_KINDS - 1) | np.uint64(kind)
        if traced:
            ends[n, 0], ends[n, 1] = first, last
        return n + 1

    n = 0
    for text in range(len(offsets) - 1):
        for token in range(offsets[text], offsets[text + 1]):
            start, end, place = spans[token, 0], spans[token, 1], token - offsets[text]
            n = put(n, WORD, words[token], token, token)
            if place < N_LEADING_WORDS:
                n = put(n, LEADING_WORD, words[token], token, token)
            if place > 0:
                n = put(n, BIGRAM, _join(words[token - 1], words[token]), token - 1, token)
            if kinds[start] >= SYLLABLE or kinds[end - 1] >= SYLLABLE:
                for i in range(start, end):
                    key = np.uint64(characters[i])
                    n = put(n, CHARACTER, _join(key, np.uint64(0)), token, token)
                    if i > start or (place > 0 and spans[token - 1, 1] == start):
                        key = _join(np.uint64(characters[i - 1]), key)
                        n = put(n, CHARACTER_BIGRAM, key, token - (i == start), token)
            elif place < N_4GRAM_WORDS:  # the word has a space at each end
                for i in range(start - 1, start - 1 + min(end - start + 3 - NGRAM_LENGTH, MAX_4GRAMS_PER_WORD)):
                    key = np.uint64(0)
                    for j in range(i, i + NGRAM_LENGTH):
                        key = key << np.uint64(16) ^ np.uint64(characters[j] if start <= j < end else 32)
                    n = put(n, CHARACTER_4GRAM, _join(key, np.uint64(0)), token, token)
        starts[text + 1] = n
