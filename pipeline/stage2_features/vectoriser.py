"""Stages 1 and 2 once they are fitted: the one route from texts to features."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage1_tokenise import Texts, Tokeniser, Tokens
from pipeline.stage2_features.counts import Counts, count_terms
from pipeline.stage2_features.terms import CHARACTER, term_kinds
from pipeline.stage2_features.weighting import Vocabulary


@dataclass(frozen=True)
class Features:
    """What a model sees of n texts."""

    matrix: csr_array  # float32 (n, n_columns)
    n_terms: np.ndarray  # each text's distinct terms, known or not
    n_words: np.ndarray  # int32: its words
    n_unknown: np.ndarray  # int32: those of its words that the vocabulary lacks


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

    def from_texts(self, texts: Texts) -> Features:
        """Return the features of texts."""
        return self.from_tokens(self.tokeniser(texts))

    def from_tokens(self, tokens: Tokens) -> Features:
        """Return the features of texts that are already tokenised."""
        return self.from_counts(count_terms(tokens, self.words_only))

    def from_counts(self, counts: Counts) -> Features:
        """Return the features of texts whose terms are already counted."""
        n_words, n_unknown = self.vocabulary.word_counts(counts).T
        return Features(self.vocabulary.features(counts), np.diff(counts.matrix.indptr), n_words, n_unknown)
