"""Stages 1 and 2 once they are fitted: the one route from texts to features."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage1_tokenise import Texts, Tokeniser, Tokens
from pipeline.stage2_features.counts import Counts, count_occurrences
from pipeline.stage2_features.terms import CHARACTER, Occurrences, find_occurrences, term_kinds
from pipeline.stage2_features.weighting import Vocabulary


class Trace(NamedTuple):
    """The steps from texts to their features, along which a score can be shared out among the words."""

    tokens: Tokens
    occurrences: Occurrences
    columns: np.ndarray  # int32: the column in ``counts`` of each of the occurrences' keys
    counts: Counts


@dataclass(frozen=True)
class Features:
    """What a model sees of n texts."""

    matrix: csr_array  # float32 (n, n_columns)
    n_terms: np.ndarray  # each text's distinct terms, known or not
    n_words: np.ndarray  # int32: its words
    n_unknown: np.ndarray  # int32: those of its words that the vocabulary lacks
    trace: Trace | None = None


@dataclass(frozen=True)
class Vectoriser:
    """Turns texts into features. Predicting, explaining and validating all go through it."""

    tokeniser: Tokeniser
    vocabulary: Vocabulary
    words_only: bool  # the terms are the words alone, with no n-grams

    @property
    def knows_han(self) -> bool:
        """Whether the vocabulary may hold Chinese words. Words alone do not tell, as only their keys are kept."""
        return self.words_only or bool((term_kinds(self.vocabulary.keys) == CHARACTER).any())

    def from_texts(self, texts: Texts, traced: bool = False) -> Features:
        """Return the features of texts."""
        tokens = self.tokeniser(texts)
        found = find_occurrences(tokens, self.words_only)
        counts, columns = count_occurrences(found)
        return replace(self.from_counts(counts), trace=Trace(tokens, found, columns, counts) if traced else None)

    def from_counts(self, counts: Counts) -> Features:
        """Return the features of texts whose terms are already counted."""
        n_words, n_unknown = self.vocabulary.word_counts(counts).T
        return Features(self.vocabulary.features(counts), np.diff(counts.matrix.indptr), n_words, n_unknown)
