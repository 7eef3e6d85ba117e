"""Which terms a text holds. A term is a 64-bit key whose lowest bits name its block.

Stored models hold these keys, so a change to any of them needs a new model format.
"""

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import Tokens
from pipeline.stage1_tokenise.normalise import HAN

# The blocks: words; pairs of words; single Han characters and pairs of them; the leading words again; and the
# four-letter pieces of the first words of other scripts, which survive typing errors and compounds.
WORD, WORD_PAIR, CHARACTER, CHARACTER_PAIR, LEAD, PIECE = range(6)
N_KINDS = 8
LEAD_WORDS = 10
PIECE_WORDS = 60
PIECE_LENGTH = 4
MAX_PIECES = 60  # of one word


def term_kinds(keys: np.ndarray) -> np.ndarray:
    """Return each term's block."""
    return keys.astype(np.uint8) & np.uint8(N_KINDS - 1)


def word_terms(tokens: Tokens) -> np.ndarray:
    """Return the term of each distinct word."""
    return tokens.stem_keys & ~np.uint64(N_KINDS - 1)


def occurrences(tokens: Tokens, words_only: bool, traced: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every occurrence of a term: its key, where each text's start and, if ``traced``, its two end tokens."""
    keys = word_terms(tokens)[tokens.word]
    if words_only:
        return keys, tokens.offsets, np.arange(len(keys) * traced, dtype=np.int32).repeat(2).reshape(-1, 2)
    room = 3 * len(keys) + 2 * len(tokens.characters)
    terms, ends = np.empty(room, np.uint64), np.empty((room * traced, 2), np.int32)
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

    def put(n: int, block: int, key: np.uint64, first: int, last: int) -> int:
        terms[n] = key & ~np.uint64(N_KINDS - 1) | np.uint64(block)
        if traced:
            ends[n, 0], ends[n, 1] = first, last
        return n + 1

    n = 0
    for text in range(len(offsets) - 1):
        for token in range(offsets[text], offsets[text + 1]):
            start, end, place = spans[token, 0], spans[token, 1], token - offsets[text]
            n = put(n, WORD, words[token], token, token)
            if place < LEAD_WORDS:
                n = put(n, LEAD, words[token], token, token)
            if place > 0:
                n = put(n, WORD_PAIR, _join(words[token - 1], words[token]), token - 1, token)
            if kinds[start] == HAN or kinds[end - 1] == HAN:
                for i in range(start, end):
                    key = np.uint64(characters[i])
                    n = put(n, CHARACTER, _join(key, np.uint64(0)), token, token)
                    if i > start or (place > 0 and spans[token - 1, 1] == start):
                        key = _join(np.uint64(characters[i - 1]), key)
                        n = put(n, CHARACTER_PAIR, key, token - (i == start), token)
            elif place < PIECE_WORDS:  # the word has a space at each end
                for i in range(start - 1, start - 1 + min(end - start + 3 - PIECE_LENGTH, MAX_PIECES)):
                    key = np.uint64(0)
                    for j in range(i, i + PIECE_LENGTH):
                        key = key << np.uint64(16) ^ np.uint64(characters[j] if start <= j < end else 32)
                    n = put(n, PIECE, _join(key, np.uint64(0)), token, token)
        starts[text + 1] = n
