"""Validation rows, taken from the training split, and the scores of a fit that has not seen them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.features import N_CANDIDATES
from pipeline.runtime.parallel import ordered_map
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counted import NOT_A_ROW, CountedCorpus
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage4_hierle.leaf_models import chunks
from pipeline.training.labelling import Labelling
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import Fit, FitInput

MAX_HELD_OUT = 8000
ENOUGH_HELD_OUT = 3000  # a smaller corpus holds out several fifths in turn
ENOUGH_WITH_SEVERAL_LABELS = 7500  # the reranker then has more to learn


@dataclass(frozen=True)
class OutOfFoldScores:
    """How a fit fared on held-out rows. Each field has one entry a row."""

    rows: np.ndarray
    folds: np.ndarray  # the same for rows that were held out together
    leaves: np.ndarray  # (n, k): the candidates, best first
    scores: np.ndarray  # (n, k)
    is_label: np.ndarray  # (n, k)
    features: np.ndarray  # (n, n_reranked, n_features)
    n_labels: np.ndarray
    has_evidence: np.ndarray
    n_words: np.ndarray
    n_unknown: np.ndarray

    @classmethod
    def joined(cls, several: list["OutOfFoldScores"]) -> "OutOfFoldScores":
        """Put several end to end."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in several), strict=True)))


def folds(counted: CountedCorpus, labelling: Labelling) -> list[np.ndarray]:
    """Return the rows to hold out in turn: fifths of every class, by split hash.

    Near copies stay together. A row with a partial label is never held out, as its right answer is not known.
    """
    sizes = (counted.sizes - counted.n_names) * ~labelling.has_partial
    rows = np.flatnonzero((counted.split_hashes != NOT_A_ROW) & (sizes[counted.classes] > 0))
    if not len(rows):
        return []
    rows = rows[np.lexsort((counted.split_hashes[rows], counted.classes[rows]))]
    classes, hashes = counted.classes[rows], counted.split_hashes[rows]
    first = np.searchsorted(classes, classes)
    # A class's rows are spaced evenly from 0 to 1, from a start that differs by class.
    places = (np.arange(len(rows)) - first + (hashes[first] % np.uint64(1024) + 0.5) / 1024) / sizes[classes]
    _, first_copies, groups = np.unique(hashes, return_index=True, return_inverse=True)
    places = places[first_copies[groups]]
    share = min(1 / 5, MAX_HELD_OUT / sizes.sum())
    enough = ENOUGH_WITH_SEVERAL_LABELS if labelling.members.nnz > len(sizes) else ENOUGH_HELD_OUT
    n_folds = min(int(np.ceil(enough / (share * sizes.sum()))), 5)
    helds = (np.sort(rows[places // share == fold]) for fold in range(n_folds))
    return [held for held in helds if 0 < len(held) < sizes.sum()]


def score_fold(given: FitInput, fit: Fit, rows: np.ndarray, features: Sequence[str]) -> OutOfFoldScores:
    """Score rows that the fit has not seen, and work out the named features of their candidates."""
    counted = given.counted
    vectoriser = Vectoriser(Tokeniser(), fit.vocabulary, RECIPES[given.settings.recipe].words_only)
    held = vectoriser.from_counts(Counts(counted.counts.keys, counted.counts.matrix[rows]))
    labels = given.labelling.leaves_of(counted.classes[rows])

    def score(chunk: tuple[slice, csr_array]) -> OutOfFoldScores:
        run, X = chunk
        candidates, values = fit.scorer.describe(X, held.n_terms[run], features, N_CANDIDATES)
        return OutOfFoldScores(
            rows=rows[run],
            folds=np.full(X.shape[0], rows[0]),
            leaves=candidates.leaves,
            scores=candidates.scores,
            is_label=are_labels(candidates.leaves, labels[run]),
            features=values,
            n_labels=np.diff(labels.indptr)[run],
            has_evidence=np.diff(X.indptr) > 0,
            n_words=held.n_words[run],
            n_unknown=held.n_unknown[run],
        )

    return OutOfFoldScores.joined(list(ordered_map(score, chunks(held.matrix, N_CANDIDATES), given.workers)))


def are_labels(leaves: np.ndarray, labels: csr_array) -> np.ndarray:
    """Mark each row's ``leaves`` (n, k) that are among its ``labels`` (n, n_leaves). The padding -1 is not."""
    rows = np.arange(len(leaves)).repeat(leaves.shape[1])
    return (labels[rows, leaves.clip(0).ravel()].reshape(leaves.shape) > 0) & (leaves >= 0)
