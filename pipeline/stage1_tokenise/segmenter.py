"""jieba's algorithm as kernels, with jieba's own dictionary and model, which are read without importing it.

A text is cut into the likeliest sequence of dictionary words. Runs of single characters that remain go to a hidden
Markov model, which finds unknown words. Ties are broken as jieba breaks them, so the words are the same.
"""

import math
import re
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pipeline.runtime.arrow import string_array
from pipeline.runtime.hash_table import KeyIndex, extend_key
from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage1_tokenise.characters import decode
from pipeline.stage1_tokenise.rules import Rules
from pipeline.stage1_tokenise.user_words import IN_BLOCK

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


class _HiddenMarkovModel(NamedTuple):
    """Logarithms of probabilities."""

    start: np.ndarray  # (4,)
    transition: np.ndarray  # (4, 4), from and to
    emission: np.ndarray  # (n_han, 4)


class Segmenter:
    """jieba's dictionary with a user's words added, for folded text."""

    def __init__(self, user_frequencies: dict[str, int], rules: Rules) -> None:
        folder = Path(find_spec("jieba").origin).parent  # type: ignore[arg-type, union-attr]
        dictionary = csv.read_csv(
            pa.BufferReader((folder / "dict.txt").read_bytes()),
            csv.ReadOptions(use_threads=False, column_names=["word", "frequency", "tag"]),
            csv.ParseOptions(delimiter=" ", quote_char=False),
            csv.ConvertOptions(include_columns=["word", "frequency"]),
        )
        spellings = pa.concat_arrays([*dictionary["word"].chunks, string_array(list(user_frequencies))])
        words, unfolded = decode(spellings, rules)[0], decode(spellings, Rules())[0]
        is_variant = np.logical_or.reduceat(words.code_points != unfolded.code_points, words.offsets[:-1])
        frequencies = np.append(dictionary["frequency"].to_numpy(), np.fromiter(user_frequencies.values(), np.int64))
        # There are fewer prefixes than characters, so the table is never full. jieba's own fill half of it.
        self._entries = np.zeros(1 << (len(words.code_points) - len(frequencies)).bit_length(), np.uint64)
        distinct = KeyIndex(np.zeros(1, np.uint64))  # a prefix that is no word has the frequency 0, with the number 0
        numbers = distinct.add(frequencies)
        order = np.argsort(is_variant | (np.arange(len(numbers)) >= len(dictionary)), kind="stable")
        _insert(self._entries, words.code_points, words.offsets, order, numbers, is_variant, distinct.keys)
        self._log_total = math.log(frequencies.sum())
        self._log_probabilities = np.array([-np.inf, *map(math.log, distinct.keys[1:].tolist())]) - self._log_total
        self._model = _read_model(folder / "finalseg")

    def join_words(self, code_points: np.ndarray, is_start: np.ndarray) -> None:
        """Clear ``is_start`` inside each word. The text must end in a line break."""
        scores = np.empty(len(code_points))
        lengths = np.empty(len(code_points), np.int32)
        _choose_words(self._entries, self._log_probabilities, self._log_total, code_points, scores, lengths)
        choices = np.empty((len(code_points), len(_STATES)), np.uint8)
        _join(self._entries, self._model, code_points, lengths, np.empty((2, len(_STATES))), choices, is_start)


def _read_model(folder: Path) -> _HiddenMarkovModel:
    start, transitions, emissions = (_read_table(folder / f"prob_{name}.py") for name in ("start", "trans", "emit"))
    emission = np.full((_LAST_HAN + 1 - _FIRST_HAN, len(_STATES)), _IMPOSSIBLE)
    for number, state in enumerate(_STATES):
        code_points = np.fromiter(map(ord, emissions[state]), np.int64)
        is_han = (code_points >= _FIRST_HAN) & (code_points <= _LAST_HAN)
        emission[code_points[is_han] - _FIRST_HAN, number] = np.fromiter(emissions[state].values(), float)[is_han]
    transition = [[transitions[before].get(after, _IMPOSSIBLE) for after in _STATES] for before in _STATES]
    return _HiddenMarkovModel(np.array([start[state] for state in _STATES]), np.array(transition), emission)


def _read_table(path: Path) -> dict[str, Any]:
    spec: Any = spec_from_file_location(path.stem, path)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.P


@inner_kernel
def _slot(entries: np.ndarray, key: np.uint64) -> np.uint64:
    """The slot that holds the key, or else the empty slot where it belongs."""
    mask = np.uint64(len(entries) - 1)
    slot = key & mask
    while entries[slot] and (entries[slot] ^ key) & _KEY_MASK:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _insert(
    entries: np.ndarray,
    code_points: np.ndarray,
    offsets: np.ndarray,
    order: np.ndarray,
    numbers: np.ndarray,
    is_variant: np.ndarray,
    frequencies: np.ndarray,
) -> None:
    """A later word takes the place of an earlier one. One that the rules have respelt must be commoner to do so."""
    for word in order:
        key = np.uint64(0)
        last = offsets[word + 1] - 2
        for i in range(offsets[word], last + 1):
            key = extend_key(key, code_points[i])
            slot = _slot(entries, key)
            if i < last:
                entries[slot] |= key & _KEY_MASK | _CONTINUES
            elif not is_variant[word] or frequencies[numbers[word]] > frequencies[entries[slot] & _FREQUENCY_MASK]:
                entries[slot] = key & _KEY_MASK | entries[slot] & _CONTINUES | np.uint64(numbers[word])


@kernel
def _choose_words(
    entries: np.ndarray,
    log_probabilities: np.ndarray,
    log_total: float,
    code_points: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """From the end backwards, find the length of the best word that starts at each character; 0 outside a block."""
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
def _join(
    entries: np.ndarray,
    model: _HiddenMarkovModel,
    code_points: np.ndarray,
    lengths: np.ndarray,
    scores: np.ndarray,
    choices: np.ndarray,
    is_start: np.ndarray,
) -> None:
    """Follow the chosen words. A run of single characters that is not itself a word goes to the model."""
    start = 0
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
                            _viterbi(model, code_points, first, i, scores, choices, is_start)
                        first = i + 1
        start = end


@inner_kernel
def _viterbi(
    model: _HiddenMarkovModel,
    code_points: np.ndarray,
    start: int,
    end: int,
    scores: np.ndarray,
    choices: np.ndarray,
    is_start: np.ndarray,
) -> None:
    """Cut a run of Han characters by its likeliest states. The two rows of ``scores`` take turns."""
    for state in range(len(_PREVIOUS)):
        scores[start & 1, state] = model.start[state] + model.emission[code_points[start] - _FIRST_HAN, state]
    for i in range(start + 1, end):
        for state in range(len(_PREVIOUS)):
            emission = model.emission[code_points[i] - _FIRST_HAN, state]
            best = -np.inf
            for option in range(2):
                previous = _PREVIOUS[state, option]
                score = scores[~i & 1, previous] + model.transition[previous, state] + emission
                if score >= best:
                    best = score
                    choices[i, state] = previous
            scores[i & 1, state] = best
    state = _SINGLE if scores[~end & 1, _SINGLE] >= scores[~end & 1, _END] else _END
    for i in range(end - 1, start, -1):
        is_start[i] = state in (_BEGIN, _SINGLE)
        state = choices[i, state]
