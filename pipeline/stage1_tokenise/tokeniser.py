"""A batch of texts as arrays of words."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import chinese, english
from pipeline.stage1_tokenise.normalise import BOUNDARY, BREAK, HAN, HAN_CHARACTER, LETTER, OTHER, kinds_of, normalise

MAX_REMEMBERED = 1 << 17  # words whose stems a thread keeps from batch to batch
_of_thread = threading.local()  # for each stemmer, an index of words and the keys of their stems


@dataclass(frozen=True)
class Tokens:
    """The words of some texts. A token is one occurrence of a word."""

    text: str  # the normalised texts, end to end
    characters: np.ndarray  # uint32: the same, as code points
    kinds: np.ndarray  # uint8: each character's kind
    spans: np.ndarray  # int64 (n_tokens, 2): each token's start and end in ``characters``
    offsets: np.ndarray  # int64 (n_texts + 1,): text i holds the tokens offsets[i] to offsets[i + 1] - 1
    word: np.ndarray  # int32 (n_tokens,): each token's position in ``words``
    firsts: np.ndarray  # int64 (n_words, 2): the span of each distinct word's first token
    stem_keys: np.ndarray  # uint64: a key for each distinct word's stem

    @cached_property
    def words(self) -> list[str]:
        """The distinct words, in order of first appearance."""
        return _cut(self.text, self.firsts)

    def of(self, text: int) -> list[str]:
        """Return the words of one text."""
        return [self.words[word] for word in self.word[self.offsets[text] : self.offsets[text + 1]]]


@dataclass(frozen=True)
class Tokeniser:
    """Normalises, segments, folds case and stems, in that order."""

    segmenter: str = "rjieba"  # or "jieba", or "characters" for one word a Han character
    stemmer: str = "pystemmer"  # or "nltk", or "none"
    user_words: tuple[str, ...] = ()

    @classmethod
    def of_format_1(cls, segmenter: str, stemmer: str, user_words: tuple[str, ...]) -> "Tokeniser":
        """Return the tokeniser of a model of format 1."""
        return cls(segmenter, stemmer, user_words)

    @classmethod
    def from_settings(cls, settings: Any) -> "Tokeniser":
        """Superseded by ``choose_tokeniser``."""
        implementation = "reference" if settings.recipe == "paper" else "compiled"
        return choose_tokeniser(implementation, settings.language, settings.user_words)

    def __call__(self, texts: list[str]) -> Tokens:
        texts = [normalise(text).replace(BOUNDARY, " ") for text in texts]
        with_han = [i for i, text in enumerate(texts) if not text.isascii() and HAN_CHARACTER.search(text)]
        if with_han:
            segmented = chinese.segment([texts[i] for i in with_han], self.segmenter, self.user_words)
            for i, text in zip(with_han, segmented, strict=True):
                texts[i] = text
        texts = [text.casefold() for text in texts]
        ends = np.cumsum([len(text) + 1 for text in texts], dtype=np.int64)
        whole = "\n".join([*texts, ""])
        characters = np.frombuffer(whole.encode("utf-32-le", "replace"), np.uint32).copy()
        kinds = kinds_of(characters)
        spans, keys, offsets, length = _find_words(characters, kinds, ends)
        index, whole = KeyIndex(), whole.replace(BOUNDARY, "")
        word = index.add(keys)
        firsts = _first_spans(word, spans, len(index))
        stem_keys = self._stem_keys(index.keys, whole, firsts)
        return Tokens(whole, characters[:length], kinds[:length], spans, offsets, word, firsts, stem_keys)

    def _stem_keys(self, keys: np.ndarray, text: str, spans: np.ndarray) -> np.ndarray:
        """Only a word that has not been met lately becomes a string, and goes to the stemmer."""
        memory = vars(_of_thread)
        if self.stemmer not in memory or len(memory[self.stemmer][0]) > MAX_REMEMBERED:
            memory[self.stemmer] = KeyIndex(), np.empty(0, np.uint64)
        index, known = memory.pop(self.stemmer)  # an interruption must not leave the two out of step
        numbers = index.add(keys)
        stems = english.stems(_cut(text, spans[numbers >= len(known)]), self.stemmer)
        known = np.append(known, np.fromiter(map(xxh3_64_intdigest, map(str.encode, stems)), np.uint64, len(stems)))
        memory[self.stemmer] = index, known
        return known[numbers]


def choose_tokeniser(implementation: str, language: str | None = None, user_words: tuple[str, ...] = ()) -> Tokeniser:
    """Choose the tools: jieba and nltk for "reference", and their compiled equivalents for "compiled"."""
    is_reference = implementation == "reference"
    segmenter = "jieba" if is_reference or user_words else "rjieba"
    stemmer = "nltk" if is_reference else "pystemmer"
    return Tokeniser(
        "characters" if language == "en" else segmenter, "none" if language == "zh" else stemmer, user_words
    )


def _cut(text: str, spans: np.ndarray) -> list[str]:
    return [text[start:end] for start, end in zip(*spans.T.tolist(), strict=True)]


@kernel
def _first_spans(word: np.ndarray, spans: np.ndarray, n_words: int) -> np.ndarray:
    firsts, n = np.empty((n_words, 2), np.int64), 0
    for token in range(len(word)):
        if word[token] == n:
            firsts[n, 0], firsts[n, 1] = spans[token, 0], spans[token, 1]
            n += 1
    return firsts


@kernel
def _find_words(
    characters: np.ndarray, kinds: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Find the runs of letters and Han characters, and close up the segmenter's boundaries in place.

    A boundary between two letters is ignored, so English is split alike whichever segmenter has seen it.
    Every text must end in a character of no word.
    """
    spans = np.empty((len(characters) // 2 + 1, 2), np.int64)
    keys = np.empty(len(spans), np.uint64)
    offsets = np.zeros(len(ends) + 1, np.int64)
    n_tokens = length = text = 0
    start = -1
    key = np.uint64(0)
    for i in range(len(characters)):
        kind = kinds[i]
        if kind in (LETTER, HAN):
            if start < 0:
                start, key = length, np.uint64(0xCBF29CE484222325)
            key = (key ^ np.uint64(characters[i])) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        elif start >= 0 and (kind == OTHER or kinds[length - 1] == HAN or kinds[i + 1] == HAN):
            spans[n_tokens, 0], spans[n_tokens, 1], keys[n_tokens] = start, length, key
            n_tokens += 1
            start = -1
        if kind != BREAK:
            characters[length], kinds[length] = characters[i], kind
            length += 1
        if i + 1 == ends[text]:
            text += 1
            offsets[text] = n_tokens
    return spans[:n_tokens], keys[:n_tokens], offsets, length
