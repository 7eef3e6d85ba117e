"""Which terms to keep, given their distance correlations."""

import numpy as np

MIN_NGRAM_SHARE = 0.25  # however many of the terms are words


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
