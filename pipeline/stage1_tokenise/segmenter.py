"""jieba's algorithm as kernels, with jieba's own dictionary and model, which are read without importing it.

A text is cut into the likeliest sequence of dictionary words. Runs of single characters that remain go to a hidden
Markov model, which finds unknown words. Ties are broken as jieba breaks them, so the words are the same.
"""

import math
import pickle
import re
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pipeline.runtime.arrow import string_array
from pipeline.runtime.hash_table import KeyIndex, extend_key
from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.characters import IN_BLOCK, Characters, decode
from pipeline.stage1_tokenise.rules import Rules

_FIRST_HAN, _LAST_HAN = 0x4E00, 0x9FD5  # the Han characters that jieba knows
_IN_BLOCK = np.array([re.match(IN_BLOCK, chr(code_point)) is not None for code_point in range(128)])
_IMPOSSIBLE = -3.14e100  # jieba's logarithm of zero
_STATES = "BMES"  # a character begins a word, is in its middle, ends it, or is a word by itself
_BEGIN, _MIDDLE, _END, _SINGLE = range(4)
_PREVIOUS = np.array([[_END, _SINGLE], [_BEGIN, _MIDDLE], [_BEGIN, _MIDDLE], [_END, _SINGLE]])  # the second wins a tie

# The dictionary is a hash table of every prefix of a word. An entry holds the high bits of the prefix's key, whether
# a longer word starts with it, and the number of its frequency as a word. A look-up is so one trip to memory.
_FREQUENCY_MASK = np.uint64((1 << 22) - 1)
_CONTINUES = np.uint64(1 << 22)
_KEY_MASK = ~(_FREQUENCY_MASK | _CONTINUES)
_PREFETCH_DISTANCE = 6


class Segmenter(NamedTuple):
    """jieba's dictionary with a user's words added, for folded text, and the logarithms of its Markov model."""

    entries: np.ndarray
    log_probabilities: np.ndarray  # of each distinct frequency
    log_total: float
    start: np.ndarray  # (4,)
    transition: np.ndarray  # (4, 4), from and to
    emission: np.ndarray  # (n_han, 4)

    @classmethod
    def of(cls, user_frequencies: dict[str, int], rules: Rules) -> "Segmenter":
        """Read jieba's files."""
        folder = Path(find_spec("jieba").origin).parent  # type: ignore[arg-type, union-attr]
        dictionary = csv.read_csv(
            pa.BufferReader((folder / "dict.txt").read_bytes()),
            csv.ReadOptions(use_threads=False, column_names=["word", "frequency", "tag"]),
            csv.ParseOptions(delimiter=" ", quote_char=False),
            csv.ConvertOptions(include_columns=["word", "frequency"]),
        )
        words = decode(pa.concat_arrays([*dictionary["word"].chunks, string_array(list(user_frequencies))]), rules)[0]
        frequencies = np.append(dictionary["frequency"].to_numpy(), np.fromiter(user_frequencies.values(), np.int64))
        # There are fewer prefixes than characters, so the table is never full. jieba's own fill half of it.
        entries = np.zeros(1 << (len(words.code_points) - len(frequencies)).bit_length(), np.uint64)
        distinct = KeyIndex(np.unique(np.append(0, frequencies)))  # a prefix that is no word has the frequency 0
        _insert(entries, words, distinct.find(frequencies), len(dictionary))
        log_total = math.log(frequencies.sum())
        log_probabilities = np.array([-np.inf, *map(math.log, distinct.keys[1:].tolist())]) - log_total
        return cls(entries, log_probabilities, log_total, *_read_model(folder / "finalseg"))

    def join_words(self, code_points: np.ndarray, is_start: np.ndarray) -> None:
        """Clear ``is_start`` inside each word. The text must end in a line break."""
        scores, lengths = np.empty(len(code_points)), np.empty(len(code_points), np.int32)
        _choose_words(self, code_points, scores, lengths)
        _join(self, code_points, lengths, is_start)


def _read_model(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    files = (folder / f"prob_{name}.p" for name in ("start", "trans", "emit"))
    start, transitions, emissions = (pickle.loads(file.read_bytes()) for file in files)
    emission = np.full((_LAST_HAN + 1 - _FIRST_HAN, len(_STATES)), _IMPOSSIBLE)
    for number, state in enumerate(_STATES):
        code_points = np.fromiter(map(ord, emissions[state]), np.int64)
        is_han = (code_points >= _FIRST_HAN) & (code_points <= _LAST_HAN)
        emission[code_points[is_han] - _FIRST_HAN, number] = np.fromiter(emissions[state].values(), float)[is_han]
    transition = [[transitions[before].get(after, _IMPOSSIBLE) for after in _STATES] for before in _STATES]
    return np.array([start[state] for state in _STATES]), np.array(transition), emission


@inner_kernel
def _slot(entries: np.ndarray, key: np.uint64) -> np.uint64:
    """The slot that holds the key, or else the empty slot where it belongs."""
    mask = np.uint64(len(entries) - 1)
    slot = key & mask
    while entries[slot] and (entries[slot] ^ key) & _KEY_MASK:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _insert(entries: np.ndarray, words: Characters, numbers: np.ndarray, first_of_user: int) -> None:
    """The ``numbers`` rise with the frequencies. Of words that fold alike, the user's wins, or else the commonest."""
    code_points, _, offsets = words
    for word in range(len(numbers)):
        key = np.uint64(0)
        last = offsets[word + 1] - 2
        for i in range(offsets[word], last + 1):
            key = extend_key(key, code_points[i])
            slot = _slot(entries, key)
            if i < last:
                entries[slot] |= key & _KEY_MASK | _CONTINUES
            elif word >= first_of_user or numbers[word] > entries[slot] & _FREQUENCY_MASK:
                entries[slot] = key & _KEY_MASK | entries[slot] & _CONTINUES | np.uint64(numbers[word])


@kernel
def _choose_words(segmenter: Segmenter, code_points: np.ndarray, scores: np.ndarray, lengths: np.ndarray) -> None:
    """From the end backwards, find the length of the best word that starts at each character; 0 outside a block."""
    entries, log_probabilities, log_total = segmenter[:3]
    for start in range(len(code_points) - 1, -1, -1):
        code_point = code_points[start]
        if not (_IN_BLOCK[code_point] if code_point < len(_IN_BLOCK) else _FIRST_HAN <= code_point <= _LAST_HAN):
            scores[start] = 0.0
            lengths[start] = 0
            continue
        if start >= _PREFETCH_DISTANCE:
            key = extend_key(np.uint64(0), code_points[start - _PREFETCH_DISTANCE])
            for size in range(1, 3):
                key = extend_key(key, code_points[start - _PREFETCH_DISTANCE + size])
                prefetch(entries, np.int64(key & np.uint64(len(entries) - 1)))
        best = -np.inf
        length = 1
        key = np.uint64(0)
        end = start
        while True:
            key = extend_key(key, code_points[end])
            entry = entries[_slot(entries, key)]
            end += 1
            score = log_probabilities[entry & _FREQUENCY_MASK] + scores[end]
            length = end - start if score >= best else length
            best = max(best, score)
            if not entry & _CONTINUES or lengths[end] == 0:
                break
        scores[start] = best if best > -np.inf else scores[start + 1] - log_total
        lengths[start] = length if best > -np.inf else 1


@kernel
def _join(segmenter: Segmenter, code_points: np.ndarray, lengths: np.ndarray, is_start: np.ndarray) -> None:
    """Follow the chosen words. A run of single characters that is not itself a word goes to the model."""
    scores, choices = np.empty((2, len(_PREVIOUS))), np.empty((len(code_points), len(_PREVIOUS)), np.uint8)
    start, entries = 0, segmenter.entries
    while start < len(code_points):
        end = start + max(lengths[start], 1)
        for i in range(start + 1, end):
            is_start[i] = False
        if lengths[start] == 1 and lengths[end] == 1:
            key = extend_key(np.uint64(0), code_points[start])
            while lengths[end] == 1:
                key = extend_key(key, code_points[end])
                end += 1
            if not entries[_slot(entries, key)] & _FREQUENCY_MASK:
                first = start
                for i in range(start, end + 1):
                    if i == end or code_points[i] < _FIRST_HAN:
                        if i - first > 1:
                            _viterbi(segmenter, code_points[first:i], scores, choices, is_start[first:i])
                        first = i + 1
        start = end


@inner_kernel
def _viterbi(model: Segmenter, run: np.ndarray, scores: np.ndarray, choices: np.ndarray, is_start: np.ndarray) -> None:
    """Cut a run of Han characters by its likeliest states. The two rows of ``scores`` take turns."""
    for state in range(len(_PREVIOUS)):
        scores[0, state] = model.start[state] + model.emission[run[0] - _FIRST_HAN, state]
    for i in range(1, len(run)):
        for state in range(len(_PREVIOUS)):
            emission = model.emission[run[i] - _FIRST_HAN, state]
            best = -np.inf
            for option in range(2):
                previous = _PREVIOUS[state, option]
                score = scores[~i & 1, previous] + model.transition[previous, state] + emission
                if score >= best:
                    best = score
                    choices[i, state] = previous
            scores[i & 1, state] = best
    state = _SINGLE if scores[~len(run) & 1, _SINGLE] >= scores[~len(run) & 1, _END] else _END
    for i in range(len(run) - 1, 0, -1):
        is_start[i] = state in (_BEGIN, _SINGLE)
        state = choices[i, state]
