"""The words of a batch of texts, as arrays."""

import threading
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.characters import EMOJI, HAN, LETTER, N_KINDS, OTHER, Characters, as_text
from pipeline.stage1_tokenise.english import stems
from pipeline.stage1_tokenise.personal import (
    ADDRESS,
    LONG_NUMBER,
    MAX_GAP,
    MIN_DIGITS,
    ORDINARY,
    PLACEHOLDERS,
    address_start,
    is_digit,
    number_end,
)
from pipeline.stage1_tokenise.rules import Rules

MAX_REMEMBERED = 1 << 18  # words whose stems a thread keeps from batch to batch
MAX_BEFORE_SIGN = 3  # characters; after a longer word, a single sign is punctuation
_of_thread = threading.local()  # for each stemmer and rules, an index of words and the keys of their stems
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.array([_MULTIPLIER, 0, 0, 0], np.uint64)  # by step: a cut starts a new key
_PLUS, _SHARP, _MINUS, _AT, _UNDERSCORE = b"+#-@_"
_JOINED = 3  # the form of a token that has become part of another
# For each character that may make a word special by following it, the longest such word.
_LONGEST_BEFORE = np.zeros(256, np.uint32)
_LONGEST_BEFORE[[_SHARP, _MINUS]], _LONGEST_BEFORE[[_PLUS, _AT, _UNDERSCORE]] = MAX_BEFORE_SIGN, 2**31
_STAND_INS = np.array([0, *(xxh3_64_intdigest(name.encode()) for name in PLACEHOLDERS.values())], np.uint64)


def _step(before: int, kind: int, is_start: int) -> int:
    """What happens between two kinds of character: bit 0 is set if there is a cut, and bit 1 if it ends a token."""
    is_cut = OTHER in (before, kind) or EMOJI in (before, kind) or bool(is_start and (kind != before or kind == HAN))
    return is_cut + 2 * (is_cut and before != OTHER)


_STEPS = np.array([_step(*case) for case in np.ndindex(N_KINDS, 8, 2)], np.uint8)


class Tokens(NamedTuple):
    """The words of some texts. A token is one occurrence of a word."""

    characters: np.ndarray  # uint32: the code points of the folded texts, end to end
    kinds: np.ndarray  # uint8: each character's kind
    spans: np.ndarray  # int32 (n_tokens, 2): each token's start and end in ``characters``
    offsets: np.ndarray  # int64 (n_texts + 1,): text i holds the tokens offsets[i] to offsets[i + 1] - 1
    word: np.ndarray  # int32 (n_tokens,): each token's position in ``words``
    firsts: np.ndarray  # int32 (n_words, 2): the span of each distinct word's first token
    stem_keys: np.ndarray  # uint64 (n_words,): a key for each distinct word's stem without accents, or its placeholder
    exact_keys: np.ndarray  # uint64 (n_words,): a key for the word itself
    has_accents: np.ndarray  # bool (n_words,)
    personal: np.ndarray  # uint8 (n_words,): ORDINARY, LONG_NUMBER or ADDRESS
    bare: np.ndarray  # the rules' ``bare_code_points``

    @property
    def words(self) -> list[str]:
        """The distinct words, folded, in order of first appearance. Personal data is named by its placeholder."""
        words = spell(self.characters, self.firsts)
        for word in np.flatnonzero(self.personal).tolist():
            words[word] = PLACEHOLDERS[self.personal[word]]
        return words

    @property
    def n_han_tokens(self) -> int:
        """The number of tokens that start with a Han character."""
        is_han = self.kinds[self.firsts[:, 0]] == HAN
        return int(np.count_nonzero(is_han.take(self.word))) if is_han.any() else 0


def find_tokens(characters: Characters, is_start: np.ndarray, stemmer: str, rules: Rules) -> Tokens:
    """Find the runs of letters, syllables and Han characters, cut them where ``is_start`` says, and stem them.

    A cut counts only among Han characters or where the script changes, so English is split alike by every segmenter.
    """
    code_points, kinds, _ = characters
    packed, keys = np.empty(len(kinds), np.uint64), np.empty(len(kinds), np.uint64)
    offsets = _find_spans(characters, is_start, packed, keys)
    spans, forms = packed.view(np.int32).reshape(-1, 2)[: offsets[-1]], np.zeros(offsets[-1], np.uint8)
    steps = "signs" in rules.steps, "personal" in rules.steps
    if any(steps) and _join_special(characters, steps, spans, keys, forms):
        _drop_joined(packed, keys, forms, offsets)
    spans, keys = spans[: offsets[-1]], keys[: offsets[-1]]
    index = KeyIndex(capacity=len(keys) // 8)
    word = index.add(keys)
    first_tokens: np.ndarray = _first_tokens(word)
    firsts, personal = spans.take(first_tokens, axis=0), forms[first_tokens]
    stem_keys, has_accents = _STAND_INS[personal], np.zeros(len(index), bool)
    plain = np.flatnonzero(personal == ORDINARY) if personal.any() else slice(None)
    stem_keys[plain], has_accents[plain] = _stem_keys(index.keys[plain], code_points, firsts[plain], stemmer, rules)
    by_word = firsts, stem_keys, index.keys, has_accents, personal
    return Tokens(code_points, kinds, spans, offsets, word, *by_word, rules.bare_code_points)


def _stem_keys(
    keys: np.ndarray, code_points: np.ndarray, spans: np.ndarray, stemmer: str, rules: Rules
) -> tuple[np.ndarray, np.ndarray]:
    """Also tell which words have accents. Only a word that has not been met lately becomes a string."""
    memory, name = vars(_of_thread).setdefault("stems", {}), (stemmer, rules.unaccented)
    if name not in memory or len(memory[name][0]) > MAX_REMEMBERED:
        memory[name] = KeyIndex(), np.empty(0, np.uint64), np.empty(0, bool)
    index, known, has_accents = memory.pop(name)  # an interruption must not leave the three out of step
    numbers = index.add(keys)
    words = spell(code_points, spans[numbers >= len(known)])
    bare = [word if word.isascii() else word.translate(rules.bare_letters) for word in words]
    new = stems(bare, stemmer)
    known = np.append(known, np.fromiter(map(xxh3_64_intdigest, map(str.encode, new)), np.uint64, len(new)))
    has_accents = np.append(has_accents, np.fromiter(map(str.__ne__, words, bare), bool, len(new)))
    memory[name] = index, known, has_accents
    return known[numbers], has_accents[numbers]


def spell(code_points: np.ndarray, spans: np.ndarray) -> list[str]:
    """Return the words at these spans. They are copied into one string, with a line break after each, and split."""
    sizes = spans[:, 1] - spans[:, 0] + 1
    ends = np.cumsum(sizes)
    joined = code_points[np.arange(sizes.sum()) + np.repeat(spans[:, 1] + 1 - ends, sizes)]
    joined[ends - 1] = ord("\n")
    return as_text(joined).replace("\0", "").split("\n")[:-1]


@kernel
def _find_spans(characters: Characters, is_start: np.ndarray, spans: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """List each token's span, as two int32 in one number, and a hash of its characters. Return the texts' offsets.

    A branch at the end of each word would be mispredicted, so every character writes a token, and few are kept.
    """
    code_points, kinds, text_offsets = characters
    offsets = np.zeros(len(text_offsets), np.int64)
    n = start = key = np.uint64(0)
    before = np.uint8(OTHER)
    for text in range(len(offsets) - 1):
        for i in range(np.uint64(text_offsets[text]), np.uint64(text_offsets[text + 1])):
            kind = kinds[i]
            spans[n] = start | i << np.uint64(32)
            keys[n] = key
            step = np.uint64(_STEPS[np.uint8((before * 8 + kind) * 2 + is_start[i])])
            n += step >> np.uint64(1)
            goes_on = (step & np.uint64(1)) - np.uint64(1)  # all ones within a token, and otherwise 0
            start = start & goes_on | i & ~goes_on
            key = key * _MULTIPLIERS[step] + np.uint64(code_points[i])
            before = kind
        offsets[text + 1] = n
    return offsets


@kernel
def _join_special(
    characters: Characters, steps: tuple[bool, bool], spans: np.ndarray, keys: np.ndarray, forms: np.ndarray
) -> bool:
    """Add their signs to words such as C++, and make one token of each long number and of each local part.

    Mark these in ``forms``, and tell whether any token has become part of another.
    """
    (code_points, kinds, _), (with_signs, with_personal) = characters, steps
    has_joined, next_number = False, 0
    for token in _possibly_special(code_points, spans):
        if forms[token] == _JOINED:
            continue
        first = last = token
        form = ORDINARY
        if with_personal and token >= next_number:
            last_part, n_digits = number_end(code_points, spans, token)
            next_number = last_part + 1
            if n_digits >= MIN_DIGITS:
                form, last = LONG_NUMBER, last_part
        start, end = spans[token, 0], spans[last, 1]
        at = end + (code_points[end] == _UNDERSCORE)
        if with_personal and code_points[at] == _AT and kinds[end - 1] == kinds[at + 1] == LETTER:
            form, first = ADDRESS, address_start(code_points, kinds, spans, token)
        if form != ORDINARY:
            forms[first + 1 : last + 1] = _JOINED
            forms[first], keys[first], spans[first, 1] = form, form, end
            has_joined |= last > first
            for i in range(spans[first, 0], end):  # however its parts are separated
                keys[first] = keys[first] * _MULTIPLIER + code_points[i] if kinds[i] != OTHER else keys[first]
        elif with_signs and code_points[end] in (_PLUS, _SHARP, _MINUS) and kinds[end - 1] == LETTER:
            for i in range(end, end + _n_signs(code_points, kinds, start, end)):
                spans[token, 1], keys[token], kinds[i] = i + 1, keys[token] * _MULTIPLIER + code_points[i], LETTER
    return has_joined


@kernel
def _possibly_special(code_points: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """List the few tokens that need a closer look, from the last to the first and with no branch."""
    tokens, n = np.empty(len(spans) + 1, np.int32), np.uint64(0)
    next_start = most_digits = np.uint32(0)  # of the token that follows, and of the number that it may start
    for token in range(len(spans) - 1, -1, -1):
        start, end = np.uint32(spans[np.uint64(token), 0]), np.uint32(spans[np.uint64(token), 1])
        length, ends_in_digit = np.uint32(end - start), is_digit(code_points[np.uint32(end - 1)])
        # In a word of up to 13 characters, 7 digits in a row cover the middle.
        has_digit = ends_in_digit | is_digit(code_points[np.uint32(start + end) >> np.uint32(1)]) | (length > 13)
        goes_on = ends_in_digit & is_digit(code_points[next_start]) & (np.uint32(next_start - end) <= MAX_GAP)
        most_digits, next_start = np.uint32(most_digits * goes_on + length), start
        tokens[n] = token
        n += np.uint64(
            has_digit & (most_digits >= MIN_DIGITS) | (length <= _LONGEST_BEFORE[np.uint8(code_points[end])])
        )
    return tokens[:n][::-1]


@kernel
def _drop_joined(spans: np.ndarray, keys: np.ndarray, forms: np.ndarray, offsets: np.ndarray) -> None:
    n = start = np.uint64(0)
    for text in range(1, len(offsets)):
        for token in range(start, np.uint64(offsets[text])):
            spans[n], keys[n], forms[n] = spans[token], keys[token], forms[token]
            n += np.uint64(forms[n] != _JOINED)
        start, offsets[text] = np.uint64(offsets[text]), n


@inner_kernel
def _n_signs(code_points: np.ndarray, kinds: np.ndarray, start: int, end: int) -> int:
    """How many of the signs after a word belong to it. One that stands between two words belongs to neither."""
    sign, n = code_points[end], 1
    while n < MAX_BEFORE_SIGN and code_points[end + n] == sign:
        n += 1
    if is_digit(code_points[start]) or (sign != _PLUS and n > 1):
        return 0
    if n > 1:
        return n
    is_free = kinds[end + 1] != LETTER or (sign == _SHARP and end - start == 1 and is_digit(code_points[end + 1]))
    longest = 1 if sign == _SHARP or (sign == _MINUS and kinds[end + 1] != OTHER) else MAX_BEFORE_SIGN
    return 1 if is_free and end - start <= longest else 0


@kernel
def _first_tokens(word: np.ndarray) -> np.ndarray:
    first_tokens, n = np.empty(len(word), np.int32), 0
    for token in range(len(word)):
        first_tokens[n] = token
        n += word[token] == n
    return first_tokens[:n]
