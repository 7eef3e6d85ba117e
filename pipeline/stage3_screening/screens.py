"""Stage 3 on a training set: by each term's presence, or by each word's count as in the paper."""

from dataclasses import dataclass

import numpy as np

from pipeline.runtime.spill import release_memory
from pipeline.stage2_features.statistics import TermStatistics, term_statistics
from pipeline.stage2_features.terms import WORD, min_documents, term_kinds
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.correlation import column_correlations, presence_correlations

MIN_NGRAM_SHARE = 0.25  # however many of the terms are words


@dataclass(frozen=True)
class Cut:
    """How many terms the screening keeps."""

    size: int | float | None  # a number of terms; as a float, a share that includes every word; None for no screening
    by_frequency: bool = False  # an n-gram competes only with those of like document frequency


@dataclass(frozen=True)
class Screened:
    """The result of stage 3."""

    keys: np.ndarray  # uint64: every term that was screened
    correlations: np.ndarray | None  # None if every term was to be kept
    kept: np.ndarray  # positions in ``keys``
    terms: TermStatistics | None = None  # of the kept terms, where the screening went by presence


def screen_presence(given: TrainingSet, cut: Cut, workers: int) -> Screened:
    """Keep the terms whose presence has the highest distance correlation with the label."""
    counted = given.counted if given.held is None else given.counted.without(given.held)
    release_memory()
    terms, presence = term_statistics(counted, given.members, workers)
    del counted
    release_memory()
    if cut.size is None:
        return Screened(terms.keys, None, np.arange(len(terms.keys)), terms)
    correlations = presence_correlations(presence, terms.label_sizes, given.labels, workers)
    if isinstance(cut.size, int):
        kept = strongest(correlations, cut.size)
    else:
        frequency = terms.document_frequency if cut.by_frequency else None
        kept = words_and_strongest(correlations, term_kinds(terms.keys) == WORD, cut.size, frequency)
    del presence
    return Screened(terms.keys, correlations, kept, terms.select(kept))


def screen_counts(given: TrainingSet, cut: Cut) -> Screened:
    """Keep the words whose counts have the highest distance correlation with the label, which is one whole path."""
    counted = given.counted
    frequency = np.bincount(counted.matrix.indices, minlength=len(counted.keys))
    words = np.flatnonzero(frequency >= min_documents(counted.keys, counted.seen.common_personal))
    if not isinstance(cut.size, int):
        return Screened(counted.keys, None, words)
    correlations = column_correlations(counted.matrix[given.rows], counted.classes[given.rows], given.tree)
    return Screened(counted.keys, correlations, words[strongest(correlations[words], cut.size)])


def strongest(scores: np.ndarray, n: int) -> np.ndarray:
    """Return the indices of the ``n`` highest scores, in rising order of index. The lower index wins a tie."""
    if not 0 < n < len(scores):
        return np.arange(len(scores) if n > 0 else 0)
    lowest = np.partition(scores, -n)[-n]
    kept = scores > lowest
    kept[np.flatnonzero(scores == lowest)[: n - np.count_nonzero(kept)]] = True
    return np.flatnonzero(kept)


def words_and_strongest(
    scores: np.ndarray, is_word: np.ndarray, share: float, document_frequency: np.ndarray | None = None
) -> np.ndarray:
    """Return the indices of every word, and of enough of the strongest n-grams to make up a ``share`` of all terms.

    A rare term's correlation is small whatever its worth, so one cut over all the terms would drop the rare words.
    Given ``document_frequency``, an n-gram competes only within its half-octave of frequency. That drops frequent
    n-grams too, and they are where the time goes on long texts.
    """
    kept, n_words = is_word.copy(), int(np.count_nonzero(is_word))
    ngram_share = max((share * len(scores) - n_words) / max(len(scores) - n_words, 1), MIN_NGRAM_SHARE)
    bands = np.zeros(len(scores), int) if document_frequency is None else (2 * np.log2(document_frequency)).astype(int)
    for band in np.flatnonzero(np.bincount(bands)):
        ngrams = np.flatnonzero((bands == band) & ~is_word)
        kept[ngrams[strongest(scores[ngrams], round(ngram_share * len(ngrams)))]] = True
    return np.flatnonzero(kept)
