"""Stage 3 on a training set: by each term's presence, or by each word's count as in the paper."""

from dataclasses import dataclass

import numpy as np

from pipeline.runtime.spill import release_memory
from pipeline.stage2_features.statistics import TermStatistics, term_statistics
from pipeline.stage2_features.terms import WORD, min_documents, term_kinds
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.correlation import column_correlations, presence_correlations
from pipeline.stage3_screening.cuts import strongest, words_and_strongest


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
