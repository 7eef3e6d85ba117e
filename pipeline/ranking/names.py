"""Name matches: how much of a category's name, or of its description, occurs in a text. They need no labelled row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import Csr, kernel
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.terms import LEADING_WORD, WORD, term_kinds
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.weights.layout import MAX_INT16
from pipeline.stage4_hierle.weights.matrix import Weights

# The share of the name that the text holds; the same with less weight on later terms, as a title comes first; the share
# of the text that the name covers; the root of the name's weight; the share of its whole words that the text holds; and
# the idf of its rarest word, since a common word is in many texts that are not about it.
SHARE, EARLY, COVER, SIZE, WORDS, RARITY = range(N_MEASURES := 6)
HALF_WEIGHT_AT = 150  # terms into the text, which is about fifteen words
LENGTH_POWER = 0.8  # below 1, so that a long name which is matched comes before a short one


@dataclass(frozen=True)
class Names:
    """The idf of the terms of each leaf's name and, in further rows if there are any, of each leaf's description.

    That of a whole word is negative, to mark it.
    """

    matrix: csr_array  # float32 (n_leaves or 2 n_leaves, n_terms)
    n_leaves: int

    @classmethod
    def of(cls, counts: Counts, vocabulary: Vocabulary, idf: np.ndarray, n_leaves: int) -> "Names":
        """Keep the counted terms that the model knows."""
        columns = np.where(term_kinds(counts.keys) == LEADING_WORD, -1, vocabulary.columns(counts.keys))
        terms = columns[counts.matrix.indices].astype(np.int32)
        is_known = (terms >= 0) & (counts.matrix.data > 0)
        starts = np.cumsum(np.append(0, is_known), dtype=np.int32)[counts.matrix.indptr]
        idf = np.where(term_kinds(vocabulary.keys) == WORD, -idf, idf)
        return cls(csr_array((idf[terms[is_known]], terms[is_known], starts), (len(starts) - 1, len(idf))), n_leaves)

    @property
    def has_descriptions(self) -> bool:
        return self.matrix.shape[0] > self.n_leaves

    def matches(self, X: csr_array, rows: np.ndarray) -> np.ndarray:
        """Return float32 (N_MEASURES, n, k): each text against its own ``rows`` (n, k) of the matrix."""
        measures = np.zeros((N_MEASURES, *rows.shape), np.float32)
        names = self.matrix.indptr, self.matrix.indices, self.matrix.data
        _match((X.indptr, X.indices, X.data), names, np.ascontiguousarray(rows), X.shape[1], measures)
        return measures

    @cached_property
    def index(self) -> Weights:
        """The leaves by term. A text's presence of terms scores those whose name or description it holds most of."""
        idf = abs(self.matrix)
        scaled = idf.multiply(idf.sum(axis=1).clip(1e-9)[:, None] ** -LENGTH_POWER).tocsr()
        by_leaf = scaled[: self.n_leaves] + scaled[self.n_leaves :] if self.has_descriptions else scaled
        by_term = csr_array(by_leaf.T, dtype=np.float32)
        return Weights.from_csr(by_term, float(by_term.data.max(initial=1e-9)) / MAX_INT16)

    def fits(self, n_terms: int, n_leaves: int) -> bool:
        """Whether the matrix is as the kernel assumes."""
        return self.matrix.dtype == np.float32 and self.matrix.shape in ((n_leaves, n_terms), (2 * n_leaves, n_terms))


@kernel
def _match(texts: Csr, names: Csr, rows: np.ndarray, n_terms: int, measures: np.ndarray) -> None:
    """A row of features lists its terms in the order in which the text first has them."""
    text_starts, text_terms, features = texts
    name_starts, name_terms, weights = names
    found = np.zeros(n_terms, np.int32)  # each term's place in the present text, from 1
    for text in range(len(rows)):
        first = text_starts[text]
        for j in range(first, text_starts[text + 1]):
            found[np.uint32(text_terms[j])] = j - first + 1
        for k in range(rows.shape[1]):
            total = share = early = cover = of_words = found_words = rarity = np.float32(0)
            for j in range(np.uint64(name_starts[rows[text, k]]), np.uint64(name_starts[rows[text, k] + 1])):
                weight, as_word = abs(weights[j]), max(-weights[j], np.float32(0))
                total, of_words, rarity = total + weight, of_words + as_word, max(rarity, as_word)
                place = found[np.uint32(name_terms[j])]
                if place:
                    share, found_words = share + weight, found_words + as_word
                    early += weight * np.float32(HALF_WEIGHT_AT) / np.float32(HALF_WEIGHT_AT + place)
                    cover += features[first + place - 1] ** 2
            if total > 0:
                measures[SHARE, text, k], measures[EARLY, text, k] = share / total, early / total
                measures[COVER, text, k], measures[SIZE, text, k] = np.sqrt(cover), np.sqrt(total)
                measures[WORDS, text, k], measures[RARITY, text, k] = found_words / (of_words + 1e-9), rarity
        for j in range(first, text_starts[text + 1]):
            found[np.uint32(text_terms[j])] = 0
