"""Term frequencies as CSR."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.stage1_tokenise import Tokeniser, Tokens
from pipeline.stage2_features.terms import occurrences


@dataclass(frozen=True)
class Counts:
    """How often each text of a batch holds each of the batch's own terms."""

    keys: np.ndarray  # uint64: the term of each column
    matrix: csr_array  # float32 (n_texts, n_keys); a row lists its terms in order of first appearance in that text


def count_terms(tokens: Tokens, words_only: bool = False) -> Counts:
    """Count the terms of each text."""
    keys, starts, _ = occurrences(tokens, words_only)
    index = KeyIndex()
    terms = index.add(keys)
    counts, indptr = np.empty(len(terms), np.float32), np.zeros(len(starts), np.int32)
    n = _count(terms, starts, np.full(len(index), -1, np.int32), counts, indptr)
    return Counts(index.keys, csr_array((counts[:n], terms[:n], indptr), shape=(len(starts) - 1, len(index))))


def count_words(texts: list[str]) -> csr_array:
    """Stages 1 and 2 as the paper has them: the raw count of every word, (n_texts, n_words)."""
    return count_terms(Tokeniser("jieba", "nltk")(texts), words_only=True).matrix.sorted_indices()


@kernel
def _count(terms: np.ndarray, starts: np.ndarray, latest: np.ndarray, counts: np.ndarray, indptr: np.ndarray) -> int:
    """Close up each text's repeated terms in place."""
    n = 0
    for text in range(len(starts) - 1):
        first = n
        for i in range(np.uint64(starts[text]), np.uint64(starts[text + 1])):
            term = np.uint32(terms[i])
            if latest[term] >= first:
                counts[np.uint32(latest[term])] += 1
            else:
                latest[term], terms[np.uint64(n)], counts[np.uint64(n)] = n, term, 1
                n += 1
        indptr[text + 1] = n
    return n
