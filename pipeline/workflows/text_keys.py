"""A hash of a text that ignores case, width, spacing and punctuation. Models store these, so it must never change.

It reads UTF-8 directly, as tokenising every row once more would add a tenth to a fit. A long number, or the local part
of an e-mail address, gives only 12 bits, so that nobody can find it by trying them all.
"""

import numpy as np
import pyarrow as pa

from pipeline.runtime.arrow import string_buffers
from pipeline.runtime.jit import kernel

_MIN_DIGITS = 7
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HIDDEN = np.uint64(52)
_ZERO, _NINE, _AT, _POINT, _SPACE = b"09@. "
# What stands for each code point up to U+FFFF; 0 if it is ignored.
_FOLDED = np.arange(2**16, dtype=np.uint16)
_FOLDED[:0x180] = [ord(c.lower()[0]) * (c.isalnum() or c in "@+#") for c in map(chr, range(0x180))]
_FOLDED[0xFF01:0xFF5F] = _FOLDED[0x21:0x7F]  # full-width ASCII
_FOLDED[0x2000:0x2070] = _FOLDED[0x3000:0x3005] = _FOLDED[0x3008:0x3020] = _FOLDED[0xFEFF] = 0


def folded_keys(texts: pa.Array) -> np.ndarray:
    """Return a uint64 for each text."""
    keys = np.empty(len(texts), np.uint64)
    _hash(*string_buffers(texts), _FOLDED, keys)
    for _ in range(2):
        keys = (keys ^ keys >> np.uint64(32)) * _MULTIPLIER
    return keys


@kernel
def _hash(data: np.ndarray, offsets: np.ndarray, folded: np.ndarray, keys: np.ndarray) -> None:
    for text in range(len(keys)):
        key = before_word = before_number = np.uint64(0)
        at, end, n_digits = np.int64(offsets[text]), np.int64(offsets[text + 1]), 0
        while at < end:
            point, size = np.int64(data[at]), np.int64(1)
            if point >= 0x80:
                size = 2 + (point >= 0xE0) + (point >= 0xF0)
                point &= 0x7F >> size
                for later in range(at + 1, min(at + size, end)):
                    point = point << 6 | data[later] & 0x3F
            at += size
            value = np.int64(folded[point]) if point < len(folded) else point
            if _ZERO <= value <= _NINE:
                before_number = before_number if n_digits else key
                n_digits += 1
            elif n_digits and point == _POINT and at < end and _ZERO <= data[at] <= _NINE:
                value = point  # 1.5 is not 15
            elif value and (n_digits or value == _AT):
                if value == _AT or n_digits >= _MIN_DIGITS:
                    key = (before_word if value == _AT else before_number) + (key >> _HIDDEN)
                n_digits = 0
            mixed = (key ^ key >> np.uint64(29) ^ np.uint64(value)) * _MULTIPLIER
            key = mixed if value else key
            before_word = key if not n_digits and (point <= _SPACE or value >= 0x3000) else before_word
        keys[text] = before_number + (key >> _HIDDEN) if n_digits >= _MIN_DIGITS else key
