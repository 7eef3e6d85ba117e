"""Validation rows, taken from the training split, and the scores of a fit that has not seen them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage4_hierle.reranking.features import N_RERANKED
from pipeline.stage4_hierle.scorer import chunks
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import Fit, FitInput

NEVER_HELD_OUT = np.iinfo(np.uint64).max  # the split hash of a category's own name
MAX_HELD_OUT = 8000
ENOUGH_HELD_OUT = 3000  # a smaller corpus holds out several fifths in turn


@dataclass(frozen=True)
class OutOfFoldScores:
    """How a fit fared on held-out rows. Each field has one entry a row."""

    features: np.ndarray  # (n, n_candidates, n_features), for the reranker
    truth: np.ndarray  # the right candidate, or N_RERANKED for "none of these"
    has_evidence: np.ndarray
    centroid_is_right: np.ndarray
    n_words: np.ndarray
    n_unknown: np.ndarray

    @classmethod
    def joined(cls, several: list["OutOfFoldScores"]) -> "OutOfFoldScores":
        """Put several end to end."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in several), strict=True)))


def folds(counted: CountedCorpus) -> list[np.ndarray]:
    """Return the rows to hold out in turn: fifths of every leaf, by split hash. Equal texts stay together."""
    is_name = counted.split_hashes == NEVER_HELD_OUT
    rows = np.flatnonzero(~is_name)
    if not len(rows):
        return []
    rows = rows[np.lexsort((counted.split_hashes[rows], counted.leaves[rows]))]
    leaves = counted.leaves[rows]
    hashes = counted.split_hashes[rows]
    sizes = counted.sizes - np.bincount(counted.leaves[is_name], minlength=len(counted.sizes))
    first = np.searchsorted(leaves, leaves)
    starts_group = np.append(True, hashes[1:] != hashes[:-1])
    rank = np.maximum.accumulate(np.arange(len(rows)) * starts_group).clip(first) - first
    # A leaf's rows are spaced evenly from 0 to 1, from a start that differs by leaf.
    places = (rank + (hashes[first] % np.uint64(1024) + 0.5) / 1024) / sizes[leaves]
    share = min(1 / 5, MAX_HELD_OUT / sizes.sum())
    n_folds = min(int(np.ceil(ENOUGH_HELD_OUT / (share * sizes.sum()))), 5)
    helds = (np.sort(rows[places // share == fold]) for fold in range(n_folds))
    return [held for held in helds if 0 < len(held) < sizes.sum()]


def fit_fold(given: FitInput) -> Fit:
    """Run stages 3 and 4 without the held rows."""
    recipe = RECIPES[given.settings.recipe]
    return recipe.fit(recipe.screen(given))


def score_fold(given: FitInput, fit: Fit, features: Sequence[str]) -> OutOfFoldScores:
    """Score the held rows, and work out the named features of their candidates."""
    counted, scorer = given.counted, fit.scorer
    vectoriser = Vectoriser(Tokeniser(), fit.vocabulary, RECIPES[given.settings.recipe].words_only)
    held = vectoriser.from_counts(Counts(counted.counts.keys, counted.counts.matrix[given.held]))
    leaves = counted.leaves[given.held]
    scored = []
    for rows, X in chunks(held.matrix, given.tree.n_nodes):
        candidates, values = scorer.describe(X, held.n_terms[rows], features)
        is_right = candidates.leaves == leaves[rows, None]
        scored.append(
            OutOfFoldScores(
                features=values,
                truth=np.where(is_right.any(axis=1), is_right.argmax(axis=1), N_RERANKED),
                has_evidence=np.diff(X.indptr) > 0,
                centroid_is_right=scorer.nearest_centroids(X) == leaves[rows],
                n_words=held.n_words[rows],
                n_unknown=held.n_unknown[rows],
            )
        )
    return OutOfFoldScores.joined(scored)
