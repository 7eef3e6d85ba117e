"""A batch of texts as one array of code points, normalised and case-folded.

A table gives most characters their final form, so a kernel can read Arrow's UTF-8 directly. Only a text with markup,
or with a character that expands or combines, becomes a Python string. The table is filled as characters are met.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import string_array, string_buffers
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.normalise import normalise

Texts: TypeAlias = Sequence[str] | pa.Array

# The kinds of character. Digits and combining marks count as letters, and katakana and Hangul as syllables.
N_KINDS = 5
OTHER, LETTER, SYLLABLE, HIRAGANA, HAN = range(N_KINDS)

HAN_RANGES = "\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"
HAN_CHARACTER = re.compile(f"[{HAN_RANGES}]")
_SYLLABLE = re.compile("[\u3005\u30a0-\u30ff\u31f0-\u31ff\uac00-\ud7a3]")

# An entry of the table holds the final code point, then the kind, then two flags.
_CODE_POINT_MASK = (1 << 21) - 1
_KIND_SHIFT = 24
_KIND_MASK = 7
_IS_KNOWN = 1 << 27
_IS_FINAL = 1 << 28  # the character needs no more than the table
_CHUNK = 64  # bytes that are tried as plain ASCII at once
_table = np.zeros(0x110000, np.uint32)
_COMMON_HAN = np.arange(0x4E00, 0xA000)
_table[_COMMON_HAN] = _COMMON_HAN | HAN << _KIND_SHIFT | _IS_KNOWN | _IS_FINAL


class Characters(NamedTuple):
    """Texts end to end, each followed by a line break."""

    code_points: np.ndarray  # uint32
    kinds: np.ndarray  # uint8
    offsets: np.ndarray  # int64 (n_texts + 1,): where each text starts


def folded(texts: Texts) -> Characters:
    """Return the texts without markup, in NFKC and case-folded."""
    strings = as_array(texts)
    characters, is_final = decode(strings)
    if is_final.all():
        return characters
    mask = pa.array(~is_final)
    rewritten = string_array([normalise(text).casefold() for text in strings.filter(mask).to_pylist()])
    return decode(pc.replace_with_mask(strings, mask, rewritten))[0]


def decode(strings: pa.Array) -> tuple[Characters, np.ndarray]:
    """Put the strings through the table alone. Also tell for each string whether that was all it needed."""
    data, byte_offsets = string_buffers(strings)
    capacity = int(byte_offsets[-1] - byte_offsets[0]) + len(strings)
    code_points = np.empty(capacity, np.uint32)
    kinds = np.empty(capacity, np.uint8)
    offsets = np.zeros(len(strings) + 1, np.int64)
    flags = np.empty(len(strings), np.uint32)
    _decode(data, byte_offsets, _table, code_points, kinds, offsets, flags)
    code_points = code_points[: offsets[-1]]
    if (flags & _IS_KNOWN).all():
        return Characters(code_points, kinds[: offsets[-1]], offsets), (flags & _IS_FINAL) > 0
    with_new = code_points[np.repeat((flags & _IS_KNOWN) == 0, np.diff(offsets))]
    for code_point in np.flatnonzero(np.bincount(with_new)).tolist():
        _table[code_point] = _table[code_point] or _entry(chr(code_point))
    return decode(strings)


def as_array(texts: Texts) -> pa.Array:
    """Return texts as Arrow's plain strings."""
    return texts.cast(pa.string()) if isinstance(texts, pa.Array) else string_array(texts)


def as_text(code_points: np.ndarray) -> str:
    """Return code points as a Python string."""
    return str(code_points.data, "utf-32-le", "replace")


def _entry(character: str) -> int:
    final = unicodedata.normalize("NFKC", character).casefold()
    is_final = len(final) == 1 and final not in "<&" and not _combines(final)
    if not is_final:
        final = character
    return ord(final) | _kind(final) << _KIND_SHIFT | _IS_KNOWN | _IS_FINAL * is_final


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


_table[:128] = [_entry(chr(code_point)) for code_point in range(128)]


@kernel(allocates=False)
def _decode(
    data: np.ndarray,
    byte_offsets: np.ndarray,
    table: np.ndarray,
    code_points: np.ndarray,
    kinds: np.ndarray,
    offsets: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Decode UTF-8 through the table, and note the flags that all of a text's characters have.

    A character that the table lacks is written as it is. Invalid bytes give nonsense, but stay within the arrays.
    """
    one = np.uint64(1)
    n = np.uint64(0)
    for text in range(len(flags)):
        shared = np.int64(_IS_KNOWN | _IS_FINAL)
        i = np.uint64(byte_offsets[text])
        end = np.uint64(byte_offsets[text + 1])
        while i < end:
            stop = min(i + np.uint64(_CHUNK), end)
            if data[i] < 0x80 and _copy_ascii(data, i, stop - i, code_points, kinds, n):
                n += stop - i
                i = stop
            while i < stop:
                code_point = np.int64(data[i])
                i += one
                if code_point >= 0x80:
                    n_following = 1 + (code_point >= 0xE0) + (code_point >= 0xF0)
                    code_point &= 0x3F >> n_following
                    last = min(i + np.uint64(n_following), end)
                    while i < last:
                        code_point = code_point << 6 | data[i] & 0x3F
                        i += one
                    code_point = min(code_point, np.int64(len(table) - 1))
                entry = np.int64(table[np.uint64(code_point)]) or code_point
                shared &= entry
                code_points[n] = entry & _CODE_POINT_MASK
                kinds[n] = entry >> _KIND_SHIFT & _KIND_MASK
                n += one
        code_points[n] = 10
        kinds[n] = OTHER
        n += one
        offsets[text + 1] = n
        flags[text] = shared


@inner_kernel
def _copy_ascii(
    data: np.ndarray, start: np.uint64, size: np.uint64, code_points: np.ndarray, kinds: np.ndarray, n: np.uint64
) -> bool:
    """Do the table's work in a loop that is vectorised. The result is good only for ASCII without "<" or "&"."""
    is_special = np.uint8(0)
    for i in range(size):
        byte = data[start + i]
        is_letter = np.uint8((byte | 0x20) - 0x61) < 26
        is_special = np.uint8(is_special | (byte >= 0x80) | (byte == 0x3C) | (byte == 0x26))
        code_points[n + i] = byte | 0x20 if is_letter else byte
        kinds[n + i] = is_letter | (np.uint8(byte - 0x30) < 10)  # LETTER or OTHER
    return not is_special
