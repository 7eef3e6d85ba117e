"""Term frequencies as CSR."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import Tokeniser, Tokens
from pipeline.stage2_features.terms import find_occurrences


@dataclass(frozen=True)
class Counts:
    """How often each text of a batch holds each of the batch's own terms."""

    keys: np.ndarray  # uint64: the term of each column
    matrix: csr_array  # float32 (n_texts, n_keys); a row lists its terms in order of first appearance in that text


def count_terms(tokens: Tokens, words_only: bool = False) -> Counts:
    """Count the terms of each text."""
    keys, places, offsets, _ = find_occurrences(tokens, words_only)
    index = KeyIndex(capacity=len(keys) // 2)
    columns = index.add(keys)
    counts = np.empty(len(places), np.float32)
    indices = np.empty(len(places), np.int32)
    indptr = np.zeros(len(offsets), np.int32)
    _count(columns, places, offsets, np.full(len(index), -1, np.int32), counts, indices, indptr)
    n = indptr[-1]
    return Counts(index.keys, csr_array((counts[:n], indices[:n], indptr), shape=(len(offsets) - 1, len(index))))


def count_words(texts: list[str]) -> csr_array:
    """Stages 1 and 2 as the paper has them: the raw count of every word, (n_texts, n_words)."""
    return count_terms(Tokeniser("jieba", "nltk")(texts), words_only=True).matrix.sorted_indices()


@kernel(allocates=False)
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
