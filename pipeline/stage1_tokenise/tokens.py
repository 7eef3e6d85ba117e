"""The words of a batch of texts, as arrays."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from xxhash import xxh3_64_intdigest

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise.characters import HAN, N_KINDS, OTHER, Characters, as_text
from pipeline.stage1_tokenise.english import stems

MAX_REMEMBERED = 1 << 18  # words whose stems a thread keeps from batch to batch
_of_thread = threading.local()  # for each stemmer, an index of words and the keys of their stems


def _step(before: int, kind: int, is_start: int) -> int:
    """What happens between two kinds of character: bit 0 is set if there is a cut, and bit 1 if it ends a token."""
    is_cut = OTHER in (before, kind) or bool(is_start and (kind != before or kind == HAN))
    return is_cut + 2 * (is_cut and before != OTHER)


_STEPS = np.array([_step(*case) for case in np.ndindex(N_KINDS, N_KINDS, 2)], np.uint8).reshape(N_KINDS, N_KINDS, 2)


@dataclass(frozen=True)
class Tokens:
    """The words of some texts. A token is one occurrence of a word."""

    characters: np.ndarray  # uint32: the code points of the folded texts, end to end
    kinds: np.ndarray  # uint8: each character's kind
    spans: np.ndarray  # int32 (n_tokens, 2): each token's start and end in ``characters``
    offsets: np.ndarray  # int64 (n_texts + 1,): text i holds the tokens offsets[i] to offsets[i + 1] - 1
    word: np.ndarray  # int32 (n_tokens,): each token's position in ``words``
    firsts: np.ndarray  # int32 (n_words, 2): the span of each distinct word's first token
    stem_keys: np.ndarray  # uint64 (n_words,): a key for each distinct word's stem

    @cached_property
    def words(self) -> list[str]:
        """The distinct words, in order of first appearance."""
        return _spell(self.characters, self.firsts)

    @property
    def n_han_tokens(self) -> int:
        """The number of tokens that start with a Han character."""
        is_han = self.kinds[self.firsts[:, 0]] == HAN
        return int(np.count_nonzero(is_han.take(self.word))) if is_han.any() else 0

    def of(self, text: int) -> list[str]:
        """Return the words of one text."""
        return [self.words[word] for word in self.word[self.offsets[text] : self.offsets[text + 1]]]


def find_tokens(characters: Characters, is_start: np.ndarray, stemmer: str) -> Tokens:
    """Find the runs of letters, syllables and Han characters, cut them where ``is_start`` says, and stem them.

    A cut counts only among Han characters or where the script changes, so English is split alike by every segmenter.
    """
    code_points, kinds, text_offsets = characters
    spans = np.empty((len(kinds), 2), np.int32)
    keys = np.empty(len(kinds), np.uint64)
    offsets = np.zeros_like(text_offsets)
    _find_spans(code_points, kinds, text_offsets, is_start, spans, keys, offsets)
    spans, keys = spans[: offsets[-1]], keys[: offsets[-1]]
    index = KeyIndex(capacity=len(keys) // 8)
    word = index.add(keys)
    firsts = np.empty((len(index), 2), np.int32)
    _first_spans(word, spans, firsts)
    stem_keys = _stem_keys(index.keys, code_points, firsts, stemmer)
    return Tokens(code_points, kinds, spans, offsets, word, firsts, stem_keys)


def _stem_keys(keys: np.ndarray, code_points: np.ndarray, spans: np.ndarray, stemmer: str) -> np.ndarray:
    """Only a word that has not been met lately becomes a string, and goes to the stemmer."""
    memory = vars(_of_thread)
    if stemmer not in memory or len(memory[stemmer][0]) > MAX_REMEMBERED:
        memory[stemmer] = KeyIndex(), np.empty(0, np.uint64)
    index, known = memory.pop(stemmer)  # an interruption must not leave the two out of step
    numbers = index.add(keys)
    new = stems(_spell(code_points, spans[numbers >= len(known)]), stemmer)
    known = np.append(known, np.fromiter(map(xxh3_64_intdigest, map(str.encode, new)), np.uint64, len(new)))
    memory[stemmer] = index, known
    return known[numbers]


def _spell(code_points: np.ndarray, spans: np.ndarray) -> list[str]:
    """Return the words at these spans. They are copied into one string, with a space after each, and split."""
    sizes = spans[:, 1] - spans[:, 0] + 1
    ends = np.cumsum(sizes)
    joined = code_points[np.arange(sizes.sum()) + np.repeat(spans[:, 1] + 1 - ends, sizes)]
    joined[ends - 1] = ord(" ")
    return as_text(joined).split(" ")[:-1]


@kernel(allocates=False)
def _find_spans(
    code_points: np.ndarray,
    kinds: np.ndarray,
    text_offsets: np.ndarray,
    is_start: np.ndarray,
    spans: np.ndarray,
    keys: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """List each token's span and a hash of its characters.

    A branch at the end of each word would be mispredicted, so every character writes a token, and few are kept.
    """
    n = start = key = np.uint64(0)
    before = np.uint8(OTHER)
    for text in range(len(offsets) - 1):
        for i in range(np.uint64(text_offsets[text]), np.uint64(text_offsets[text + 1])):
            kind = kinds[i]
            spans[n, 0] = start
            spans[n, 1] = i
            keys[n] = key
            step = np.uint64(_STEPS[before, kind, np.uint8(is_start[i])])
            n += step >> np.uint64(1)
            goes_on = (step & np.uint64(1)) - np.uint64(1)  # all ones within a token, and otherwise 0
            start = start & goes_on | i & ~goes_on
            key = (key * np.uint64(0x9E3779B97F4A7C15) & goes_on) + np.uint64(code_points[i])
            before = kind
        offsets[text + 1] = n


@kernel(allocates=False)
def _first_spans(word: np.ndarray, spans: np.ndarray, firsts: np.ndarray) -> None:
    n = 0
    for token in range(len(word)):
        if word[token] == n:
            firsts[n, 0] = spans[token, 0]
            firsts[n, 1] = spans[token, 1]
            n += 1
