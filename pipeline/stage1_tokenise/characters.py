"""A batch of texts as one array of code points, normalised and case-folded.

A table gives most characters their final form, so a kernel can read Arrow's UTF-8 directly. Only a text with markup,
or with a character that expands or combines, becomes a Python string. The table is filled as characters are met.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import string_array, string_buffers
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.normalise import fold, normalise, without_markup
from pipeline.stage1_tokenise.rules import Rules

Texts: TypeAlias = Sequence[str] | pa.Array

# The kinds of character. Digits and combining marks count as letters, and katakana and Hangul as syllables.
N_KINDS = 6
OTHER, LETTER, EMOJI, SYLLABLE, HIRAGANA, HAN = range(N_KINDS)

HAN_CHARACTER = re.compile("[\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af]")
IN_BLOCK = "[\u4e00-\u9fd5a-z0-9+#&._%-]"  # jieba looks for words only within a block, which is a run of these
_MAY_CHANGE_LENGTH = re.compile("[^\x00-\x7f\u4e00-\u9fff]")
_SYLLABLE = re.compile("[\u3005\u30a0-\u30ff\u31f0-\u31ff\uac00-\ud7a3]")

# An entry of the table holds the final code point, then the kind, then three flags.
_CODE_POINT_MASK = (1 << 21) - 1
_KIND_SHIFT = 24
_KIND_MASK = 7
_IS_KNOWN = 1 << 27
_IS_FINAL = 1 << 28  # the character needs no more than the table
_IS_KEPT = 1 << 29
_CHUNK = 64  # bytes that are tried as plain ASCII at once
_COMMON_HAN = np.arange(0x4E00, 0xA000)
# What may stand beside a Han character and mean nothing: always, or only between two single Han characters.
_SPACE, _ORNAMENT = 1, 2
_FILLERS = np.zeros(0x3100, np.uint8)
_FILLERS[list(map(ord, " \t*"))], _FILLERS[list(map(ord, "\n\r.·•・_-~/|+=#★☆"))] = _SPACE, _ORNAMENT


class Characters(NamedTuple):
    """Texts end to end, each followed by a line break."""

    code_points: np.ndarray  # uint32
    kinds: np.ndarray  # uint8
    offsets: np.ndarray  # int64 (n_texts + 1,): where each text starts


def folded(texts: Texts, rules: Rules) -> Characters:
    """Return the texts without markup, in NFKC, case-folded, and with the rules' replacements."""
    characters = _rewritten(as_array(texts), rules)[0]
    return _without_fillers(characters, characters.code_points, rules)


def as_written(texts: Texts, rules: Rules) -> np.ndarray:
    """Return, for each code point that ``folded`` gives, the one that the text has there. 0 stands for none."""
    strings = as_array(texts)
    characters, is_final = _rewritten(strings, rules)
    written = strings.to_pylist()
    is_aligned = is_final & (pc.utf8_length(strings).to_numpy() == np.diff(characters.offsets) - 1)
    for row in np.flatnonzero(~is_aligned).tolist():
        start, end = characters.offsets[row : row + 2]
        text = without_markup(written[row], rules)
        if not text.isascii():
            text = unicodedata.normalize("NFC", text)
            text = text.translate({ord(each): _aligned(each, rules) for each in set(_MAY_CHANGE_LENGTH.findall(text))})
        written[row] = text if len(text) == end - start - 1 else as_text(characters.code_points[start : end - 1])
    code_points = np.frombuffer("\n".join([*written, ""]).encode("utf-32-le"), np.uint32).copy()
    return _without_fillers(characters, code_points, rules).code_points


@lru_cache(maxsize=1 << 14)
def _aligned(character: str, rules: Rules) -> str:
    """Return the character, padded to the length that it has when it is folded."""
    final = fold(character, rules)
    is_spelt_out = len(final) > 1 and final.isascii() and final.isalnum()
    return character.ljust(len(final), "\0") if len(final) == 1 or is_spelt_out else final


def _rewritten(strings: pa.Array, rules: Rules) -> tuple[Characters, np.ndarray]:
    characters, is_final = decode(strings, rules)
    if is_final.all():
        return characters, is_final
    mask = pa.array(~is_final)
    normal = (normalise(text, rules) for text in strings.filter(mask).to_pylist())
    rewritten = string_array([text if text.isascii() else text.casefold() for text in normal])
    return decode(pc.replace_with_mask(strings, mask, rewritten), rules)[0], is_final


def _without_fillers(characters: Characters, values: np.ndarray, rules: Rules) -> Characters:
    """Return the characters with ``values`` as their code points, and with spaced Han closed up. All move in place."""
    code_points, kinds, offsets = characters
    if "spaced_han" in rules.steps and kinds.max(initial=0) == HAN:
        _close_up(code_points, kinds, offsets, values)
    return Characters(values[: offsets[-1]], kinds[: offsets[-1]], offsets)


def decode(strings: pa.Array, rules: Rules) -> tuple[Characters, np.ndarray]:
    """Put the strings through the table alone. Also tell for each string whether that was all it needed."""
    table = _table(rules)
    data, byte_offsets = string_buffers(strings)
    capacity = int(byte_offsets[-1] - byte_offsets[0]) + len(strings) + _CHUNK
    code_points, kinds = np.empty(capacity, np.uint32), np.empty(capacity, np.uint8)
    offsets, flags = np.zeros(len(strings) + 1, np.int64), np.empty(len(strings), np.uint32)
    _decode(data, byte_offsets, table, Characters(code_points, kinds, offsets), flags)
    code_points = code_points[: offsets[-1]]
    if (flags & _IS_KNOWN).all():
        return Characters(code_points, kinds[: offsets[-1]], offsets), (flags & _IS_FINAL) > 0
    with_new = code_points[np.repeat((flags & _IS_KNOWN) == 0, np.diff(offsets))]
    for code_point in np.flatnonzero(np.bincount(with_new)).tolist():
        table[code_point] = table[code_point] or _entry(chr(code_point), rules)
    return decode(strings, rules)


def as_array(texts: Texts) -> pa.Array:
    """Return texts as Arrow's plain strings."""
    return texts.cast(pa.string()) if isinstance(texts, pa.Array) else string_array(texts)


def as_text(code_points: np.ndarray) -> str:
    return str(code_points.data, "utf-32-le", "replace")


@lru_cache(maxsize=4)
def _table(rules: Rules) -> np.ndarray:
    table = np.zeros(0x110000, np.uint32)
    table[_COMMON_HAN] = _COMMON_HAN | HAN << _KIND_SHIFT | _IS_KNOWN | _IS_FINAL | _IS_KEPT
    table[list(rules.replacements)] = 0
    table[:128] = [_entry(chr(code_point), rules) for code_point in range(128)]
    return table


def _entry(character: str, rules: Rules) -> int:
    final = fold(character, rules)
    if not final:
        return _IS_KNOWN | _IS_FINAL
    is_final = len(final) == 1 and final not in "<&\x1b" and not _combines(final)
    if not is_final:
        final = character
    kind = EMOJI if final in rules.emoji else _kind(final)
    if kind in (SYLLABLE, HIRAGANA) and "scripts" not in rules.steps:
        kind = LETTER
    return ord(final) | kind << _KIND_SHIFT | _IS_KNOWN | _IS_FINAL * is_final | _IS_KEPT


def _combines(character: str) -> bool:
    """Whether NFKC may join the character to the one before it: a mark, or the later part of a Hangul syllable."""
    return unicodedata.category(character).startswith("M") or "\u1160" <= character <= "\u11ff"


def _kind(character: str) -> int:
    if HAN_CHARACTER.match(character):
        return HAN
    if character.isalnum():
        if "\u3041" <= character <= "\u309f":
            return HIRAGANA
        return SYLLABLE if _SYLLABLE.match(character) else LETTER
    is_selector = "\ufe00" <= character <= "\ufe0f"  # a mark by category, but part of an emoji
    return LETTER if unicodedata.category(character) in ("Mn", "Mc") and not is_selector else OTHER


@kernel
def _close_up(code_points: np.ndarray, kinds: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> None:
    """Drop the fillers between a Han character and a word. Move ``values`` and ``kinds`` up, and mend the offsets."""
    n = i = np.uint64(0)
    one, last_filler = np.uint64(1), np.uint32(len(_FILLERS) - 1)
    for text in range(1, len(offsets)):
        first, end = n, np.uint64(offsets[text])
        run_start = n  # of what was kept since the last filler
        is_spaced_out = _is_spaced_out(kinds, i, end - one)
        while i < end:
            while i < end - one and not _FILLERS[min(code_points[i], last_filler)]:
                kinds[n], values[n] = kinds[i], values[i]
                n, i = n + one, i + one
            stop, n_ornaments = i, 0
            while stop < end - one and _FILLERS[min(code_points[stop], last_filler)]:
                n_ornaments += _FILLERS[code_points[stop]] == _ORNAMENT
                stop += one
            before, after = kinds[n - one] if n > first else np.uint8(OTHER), kinds[stop]
            is_gap = max(before, after) == HAN and min(before, after) != OTHER
            if n_ornaments and is_gap:
                is_single = n - run_start == 1 or kinds[n - one - one] != HAN
                is_gap = before == after and is_single and kinds[stop + one] != HAN
            if is_gap or (is_spaced_out and stop - i == 1 and code_points[i] == ord(" ")):
                i = stop
            while i < stop or i == end - one:
                kinds[n], values[n] = kinds[i], values[i]
                n, i = n + one, i + one
            run_start = n
        offsets[text] = n


@inner_kernel
def _is_spaced_out(kinds: np.ndarray, first: np.uint64, last: np.uint64) -> bool:
    """Whether a text has several Han characters, and no two characters of any word side by side."""
    n_han = 0
    for i in range(first, last):
        if kinds[i] != OTHER and kinds[i + np.uint64(1)] != OTHER:
            return False
        n_han += kinds[i] == HAN
    return n_han > 1


@kernel
def _decode(data: np.ndarray, byte_offsets: np.ndarray, table: np.ndarray, out: Characters, flags: np.ndarray) -> None:
    """Decode UTF-8 through the table, and note the flags that all of a text's characters have.

    A character that the table lacks is written as it is. Invalid bytes give nonsense, but stay within the arrays.
    """
    code_points, kinds, offsets = out
    one = np.uint64(1)
    n = np.uint64(0)
    for text in range(len(flags)):
        shared = np.int64(_IS_KNOWN | _IS_FINAL)
        i = np.uint64(byte_offsets[text])
        end = np.uint64(byte_offsets[text + 1])
        while i < end:
            stop = min(i + np.uint64(_CHUNK), end)
            has_room = i + np.uint64(_CHUNK) <= len(data)  # a whole chunk, even past the text's end, is quickest
            if data[i] < 0x80 and has_room and _copy_ascii(data, i, code_points, kinds, n):
                n += stop - i
                i = stop
            while i < stop:
                code_point = np.int64(data[i])
                i += one
                if code_point >> 4 == 0xE and i + one < end:  # three bytes, as nearly every Han character has
                    code_point = (code_point & 0xF) << 12 | (data[i] & 0x3F) << 6 | data[i + one] & 0x3F
                    i += one + one
                elif code_point >= 0x80:
                    n_following = 1 + (code_point >= 0xE0) + (code_point >= 0xF0)
                    code_point &= 0x3F >> n_following
                    last = min(i + np.uint64(n_following), end)
                    while i < last:
                        code_point = code_point << 6 | data[i] & 0x3F
                        i += one
                    code_point = min(code_point, np.int64(len(table) - 1))
                entry = np.int64(table[np.uint64(code_point)]) or code_point | _IS_KEPT
                shared &= entry
                code_points[n] = entry & _CODE_POINT_MASK
                kinds[n] = entry >> _KIND_SHIFT & _KIND_MASK
                n += np.uint64(entry & _IS_KEPT > 0)
        code_points[n] = 10
        kinds[n] = OTHER
        n += one
        offsets[text + 1] = n
        flags[text] = shared


@inner_kernel
def _copy_ascii(data: np.ndarray, start: np.uint64, code_points: np.ndarray, kinds: np.ndarray, n: np.uint64) -> bool:
    """Do the table's work in a loop that is vectorised. The result is good only for ASCII without markup."""
    is_special = np.uint8(0)
    for i in range(np.uint64(_CHUNK)):
        byte = data[start + i]
        is_letter = np.uint8((byte | 0x20) - 0x61) < 26
        is_special = np.uint8(is_special | (byte >= 0x80) | (byte == 0x3C) | (byte == 0x26) | (byte == 0x1B))
        code_points[n + i] = byte | 0x20 if is_letter else byte
        kinds[n + i] = is_letter | (np.uint8(byte - 0x30) < 10)  # LETTER or OTHER
    return not is_special
