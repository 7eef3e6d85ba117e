"""Stages 1 and 2 once they are fitted: the one route from texts to features."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage1_tokenise import Texts, Tokeniser
from pipeline.stage2_features.counts import Trace, trace_terms
from pipeline.stage2_features.terms import CHARACTER, term_kinds, word_terms
from pipeline.stage2_features.weighting import Vocabulary


@dataclass(frozen=True)
class Features:
    """What a model sees of n texts."""

    matrix: csr_array  # float32 (n, n_columns)
    n_terms: np.ndarray  # each text's distinct terms, known or not
    n_words: np.ndarray  # int32: its words
    n_unknown: np.ndarray  # int32: those of its words that the vocabulary lacks
    trace: Trace | None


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

    def from_texts(self, texts: Texts, traced: bool = True) -> Features:
        """Return the features of texts. To hold on to their trace makes predicting short texts a tenth slower."""
        tokens = self.tokeniser(texts)
        trace, is_unknown = trace_terms(tokens, self.words_only), self.vocabulary.columns(word_terms(tokens)) < 0
        n_unknown = np.diff(np.flatnonzero(is_unknown.take(tokens.word)).searchsorted(tokens.offsets))
        n_terms, n_words = np.diff(trace.counts.matrix.indptr), np.diff(tokens.offsets)
        matrix = self.vocabulary.features(trace.counts)
        return Features(
            matrix, n_terms, n_words.astype(np.int32), n_unknown.astype(np.int32), trace if traced else None
        )
