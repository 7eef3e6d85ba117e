"""Term frequencies as CSR, and a record of which words are common enough to be kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.terms import (
    MIN_ROWS_OF_PERSONAL,
    PERSONAL,
    WORD,
    Occurrences,
    exact_terms,
    find_occurrences,
    term_kinds,
    word_terms,
)

MIN_ROWS_TO_SPELL = 3
MAX_SPELLING = 40  # characters
_ALL_BITS = np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Counts:
    """How often each text of a batch holds each of the batch's own terms."""

    keys: np.ndarray  # uint64: the term of each column
    matrix: csr_array  # float32 (n_texts, n_keys); a row lists its terms in order of first appearance in that text


def count_terms(tokens: Tokens, words_only: bool = False) -> Counts:
    """Count the terms of each text."""
    return count_occurrences(find_occurrences(tokens, words_only))[0]


def count_occurrences(found: Occurrences) -> tuple[Counts, np.ndarray]:
    """Also return the column of each of ``found.keys``."""
    keys, places, offsets, _ = found
    index = KeyIndex(capacity=len(keys) // 2)
    columns = index.add(keys)
    counts = np.empty(len(places), np.float32)
    indices = np.empty(len(places), np.int32)
    indptr = np.zeros(len(offsets), np.int32)
    _count(columns, places, offsets, np.full(len(index), -1, np.int32), counts, indices, indptr)
    n = indptr[-1]
    matrix = csr_array((counts[:n], indices[:n], indptr), shape=(len(offsets) - 1, len(index)))
    return Counts(index.keys, matrix), columns


class SeenWords:
    """The distinct words of some rows, each with a lower bound on the different rows that hold it.

    A row sets one of a word's 64 bits, chosen by its split hash. Copies of a row share that hash, so they count once.
    """

    def __init__(
        self, keys: np.ndarray | None = None, terms: np.ndarray | None = None, spellings: Sequence[str] = ()
    ) -> None:
        """Words that are given here count as common."""
        self._keys = np.empty(0, np.uint64) if keys is None else keys
        self._index: KeyIndex | None = None
        self._terms = self._keys.copy() if terms is None else terms
        self._rows = np.full(len(self._keys), _ALL_BITS)
        self._spellings = list(spellings)

    @classmethod
    def of(cls, tokens: Tokens, split_hashes: np.ndarray) -> "SeenWords":
        """Record one batch. A document from the taxonomy, whose hash has every bit set, makes its words common."""
        terms = np.where(tokens.personal > 0, exact_terms(tokens), word_terms(tokens))
        seen = cls(tokens.exact_keys, terms, tokens.words)
        bits = np.where(split_hashes == _ALL_BITS, _ALL_BITS, np.uint64(1) << (split_hashes & np.uint64(63)))
        seen._rows[:] = 0
        _mark_rows(tokens.word, tokens.offsets, bits, seen._rows)
        return seen

    def add(self, other: "SeenWords") -> None:
        """Take in the words of more rows."""
        self._index = self._index or KeyIndex(self._keys)
        numbers = self._index.add(other._keys)
        new = np.flatnonzero(numbers >= len(self._keys))
        self._keys = self._index.keys
        if len(self._keys) > len(self._rows):  # both arrays have room to spare, and its zeros mean no rows
            self._terms, self._rows = (np.pad(each, (0, len(self._keys))) for each in (self._terms, self._rows))
        self._terms[numbers[new]] = other._terms[new]
        self._spellings += [other._spellings[word] for word in new.tolist()]
        self._rows[numbers] |= other._rows[: len(numbers)]

    @property
    def common_personal(self) -> np.ndarray:
        """The personal terms that enough different rows hold for them to be learnt."""
        is_common = np.bitwise_count(self._rows) >= MIN_ROWS_OF_PERSONAL
        return self._terms[is_common & (term_kinds(self._terms) == PERSONAL)]

    def common_spellings(self, terms: np.ndarray | None = None) -> dict[int, str]:
        """Return the commonest spelling of each word, or of each of ``terms``, if enough different rows hold it."""
        n_rows = np.bitwise_count(self._rows)
        is_chosen = (n_rows >= MIN_ROWS_TO_SPELL) & (term_kinds(self._terms) == WORD)
        words = np.flatnonzero(is_chosen if terms is None else is_chosen & np.isin(self._terms, terms))
        words = words[np.lexsort((self._keys[words], n_rows[words]))].tolist()
        return {int(self._terms[word]): self._spellings[word][:MAX_SPELLING] for word in words}


@kernel
def _mark_rows(words: np.ndarray, offsets: np.ndarray, bits: np.ndarray, rows: np.ndarray) -> None:
    for text in range(len(bits)):
        for token in range(offsets[text], offsets[text + 1]):
            rows[words[token]] |= bits[text]


@kernel
def _count(
    columns: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    latest: np.ndarray,
    counts: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
) -> None:
    """Merge each text's repeated terms. ``latest`` holds each term's last entry. No branch depends on the data."""
    n = np.int64(0)
    for text in range(len(offsets) - 1):
        first = n
        for i in range(np.uint64(offsets[text]), np.uint64(offsets[text + 1])):
            column = np.uint32(columns[np.uint32(places[i])])
            is_new = np.int64(latest[column] < first)
            entry = latest[column] + (n - latest[column] & -is_new)
            indices[np.uint64(n)] = column
            counts[np.uint64(n)] = 0
            counts[np.uint64(entry)] += np.float32(1)
            latest[column] = entry
            n += is_new
        indptr[text + 1] = n
