"""Which terms a text holds. A term is a 64-bit key whose lowest bits name its kind.

Stored models hold these keys, so a change to any of them needs a new model format.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise import Tokens
from pipeline.stage1_tokenise.characters import SYLLABLE

# The kinds of term: words without their accents, and their bigrams; Han, kana and Hangul characters and their bigrams;
# the leading words again; the character 4-grams of the first words in other scripts, which survive typing errors; words
# with their accents; and long numbers and local parts of e-mail addresses, which enter no term of another kind.
WORD, BIGRAM, CHARACTER, CHARACTER_BIGRAM, LEADING_WORD, CHARACTER_4GRAM, ACCENTED_WORD, PERSONAL = range(8)
N_KINDS = 8
N_LEADING_WORDS = 10
N_4GRAM_WORDS = 60
NGRAM_LENGTH = 4
MAX_4GRAMS_PER_WORD = 60
MIN_ROWS_OF_PERSONAL = 5  # a number that so many different rows hold is a product's or a firm's

_KEY_MASK = ~np.uint64(N_KINDS - 1)
_WORD_AT, _LEADING_AT, _NGRAMS_FROM, _NGRAMS_TO = range(4)  # where a word's terms are listed, or -1
_RUN = 16  # places that are written for every word's n-grams, however few it has


def term_kinds(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.uint8) & np.uint8(N_KINDS - 1)


def min_documents(keys: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Return how many documents must hold each term for it to be learnt.

    ``common`` holds the personal terms that are in enough rows, copies aside. No other personal term is learnt.
    """
    kinds = term_kinds(keys)
    minimum = np.where((kinds == WORD) | (kinds == ACCENTED_WORD), 1, 2)
    personal = np.flatnonzero(kinds == PERSONAL)
    is_common = np.isin(keys[personal], common)
    minimum[personal] = np.where(is_common, MIN_ROWS_OF_PERSONAL, np.iinfo(np.int32).max)
    return minimum


def word_terms(tokens: Tokens) -> np.ndarray:
    """Return the term of each distinct word."""
    return tokens.stem_keys & _KEY_MASK


def exact_terms(tokens: Tokens) -> np.ndarray:
    """Return the further term of each distinct word that has accents or is personal data, and 0 for any other."""
    terms = np.zeros(len(tokens.exact_keys), np.uint64)
    words = np.flatnonzero(tokens.has_accents | (tokens.personal > 0))
    kinds = np.where(tokens.has_accents[words], ACCENTED_WORD, PERSONAL).astype(np.uint64)
    terms[words] = scrambled(tokens.exact_keys[words], 0) & _KEY_MASK | kinds
    return terms


class Occurrences(NamedTuple):
    """Every occurrence of a term in some texts. The terms within a word are worked out once, for all its tokens."""

    keys: np.ndarray  # uint64: terms in order of first appearance; a term may be listed more than once
    places: np.ndarray  # int32: each occurrence's position in ``keys``
    offsets: np.ndarray  # int64 (n_texts + 1,): where each text's occurrences start
    # int32 (n_tokens, 2): for each token, the end of the bigrams that it shares with the token before it, and then the
    # end of its own terms
    ends: np.ndarray


def find_occurrences(tokens: Tokens, words_only: bool) -> Occurrences:
    n_tokens = len(tokens.word)
    n_word_characters = int((tokens.firsts[:, 1] - tokens.firsts[:, 0]).sum())
    capacity = 4 * n_tokens + 2 * len(tokens.characters) + _RUN
    found = Occurrences(
        keys=np.empty(2 * (n_tokens + 2 * len(tokens.firsts) + n_word_characters), np.uint64),
        places=np.empty(capacity, np.int32),
        offsets=np.zeros_like(tokens.offsets),
        ends=np.empty((n_tokens, 2), np.int32),
    )
    n_keys = _find_occurrences(tokens, exact_terms(tokens), words_only, found)
    return found._replace(keys=found.keys[:n_keys], places=found.places[: found.offsets[-1]])


@inner_kernel
def _term(key: np.uint64, kind: np.uint64) -> np.uint64:
    return key & _KEY_MASK | kind


@inner_kernel
def _pair(first: np.uint64, second: np.uint64, kind: np.uint64) -> np.uint64:
    key = (first * np.uint64(0xD6E8FEB86659FD93) + second) * np.uint64(0x9E3779B97F4A7C15)
    return _term(key ^ (key >> np.uint64(32)), kind)


@inner_kernel
def _bare(letter: np.uint32, bare: np.ndarray) -> np.uint32:
    return bare[letter] if letter < len(bare) else letter


@inner_kernel
def _list_ngrams(
    characters: np.ndarray, start: int, end: int, is_syllabic: bool, bare: np.ndarray, keys: np.ndarray, n: int
) -> int:
    """Add the character n-grams of one word to the first ``n`` keys, and return their new number."""
    nothing = np.uint64(0)
    if is_syllabic:
        for i in range(start, end):
            keys[n] = _pair(np.uint64(characters[i]), nothing, np.uint64(CHARACTER))
            n += 1
            if i > start:
                keys[n] = _pair(np.uint64(characters[i - 1]), np.uint64(characters[i]), np.uint64(CHARACTER_BIGRAM))
                n += 1
        return n
    key, length = np.uint64(32), 1  # the word has a space at each end
    for i in range(start, end + 1):
        letter = _bare(characters[i], bare) if i < end else np.uint32(32)
        if letter and length < MAX_4GRAMS_PER_WORD + NGRAM_LENGTH - 1:
            key, length = key << np.uint64(16) ^ np.uint64(letter), length + 1
            keys[n] = _pair(key, nothing, np.uint64(CHARACTER_4GRAM))
            n += length >= NGRAM_LENGTH
    return n


@kernel
def _find_occurrences(tokens: Tokens, exact: np.ndarray, words_only: bool, found: Occurrences) -> np.int64:
    """Fill ``found``, and return the number of its keys."""
    characters, kinds, spans, token_offsets, words = tokens[:5]
    keys, places, offsets, ends = found
    listed, bare = np.full((len(exact), 4), -1, np.int32), tokens.bare  # where in the keys each word's terms are
    one = np.uint64(1)
    n = np.uint64(0)
    n_keys = np.int64(0)
    previous, was_personal = np.uint64(0), False
    for text in range(len(offsets) - 1):
        for token in range(np.uint64(token_offsets[text]), np.uint64(token_offsets[text + 1])):
            position = np.int64(token) - token_offsets[text]
            word = np.uint32(words[token])
            key = _term(tokens.stem_keys[word], np.uint64(WORD))
            start = np.int64(np.uint32(spans[token, 0]))
            end = np.int64(np.uint32(spans[token, 1]))
            is_syllabic = max(kinds[start], kinds[np.uint64(end - 1)]) >= SYLLABLE
            if position > 0 and not words_only:
                keys[np.uint64(n_keys)] = _pair(previous, key, np.uint64(BIGRAM))
                places[n] = n_keys
                n_keys += 1
                n += one
                if is_syllabic and spans[token - one, 1] == start and not was_personal:
                    before = np.uint64(_bare(characters[start - 1], bare))
                    keys[np.uint64(n_keys)] = _pair(before, np.uint64(characters[start]), np.uint64(CHARACTER_BIGRAM))
                    places[n] = n_keys
                    n_keys += 1
                    n += one
            ends[token, 0] = n
            if listed[word, _WORD_AT] < 0:
                keys[n_keys], keys[n_keys + 1] = key, exact[word]
                listed[word, _WORD_AT] = n_keys
                n_keys += 1 + (exact[word] > 0)
            places[n], places[n + one] = listed[word, _WORD_AT], listed[word, _WORD_AT] + 1
            n += one + np.uint64(exact[word] > 0)
            is_personal = exact[word] & ~_KEY_MASK == PERSONAL
            if position < N_LEADING_WORDS and not words_only:
                if listed[word, _LEADING_AT] < 0:
                    keys[n_keys] = _term(key, np.uint64(LEADING_WORD))
                    listed[word, _LEADING_AT] = n_keys
                    n_keys += 1
                places[n] = listed[word, _LEADING_AT]
                n += one
            if (is_syllabic or position < N_4GRAM_WORDS) and not (is_personal or words_only):
                if listed[word, _NGRAMS_FROM] < 0:
                    listed[word, _NGRAMS_FROM] = n_keys
                    n_keys = _list_ngrams(characters, start, end, is_syllabic, bare, keys, n_keys)
                    listed[word, _NGRAMS_TO] = n_keys
                # Most words have few n-grams. Writing a fixed number avoids a mispredicted branch.
                ngram = listed[word, _NGRAMS_FROM]
                n_ngrams = np.uint64(listed[word, _NGRAMS_TO] - ngram)
                for i in range(np.uint64(_RUN)):
                    places[n + i] = ngram + np.int32(i)
                for i in range(np.uint64(_RUN), n_ngrams):
                    places[n + i] = ngram + np.int32(i)
                n += n_ngrams
            ends[token, 1] = n
            previous, was_personal = key, is_personal
        offsets[text + 1] = n
    return n_keys
