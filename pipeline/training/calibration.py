"""Fit the reranker to the out-of-fold scores."""

from typing import Any

import numpy as np

from pipeline.runtime.parallel import ordered_map
from pipeline.stage4_hierle.reranking.features import N_RERANKED, SCORE_FEATURES
from pipeline.stage4_hierle.reranking.reranker import Reranker, fit_reranker
from pipeline.training.folds import OutOfFoldScores

MIN_ROWS_TO_REORDER = 800


def calibrate(
    scored: OutOfFoldScores | None, names: tuple[str, ...], seed: int, workers: int
) -> tuple[Reranker, dict[str, Any]]:
    """Return the reranker, and the scores on these rows, whose features have the given ``names``.

    It may reorder the candidates only if that improves accuracy in two-fold cross-validation.
    """
    if scored is None or not scored.has_evidence.any():
        return Reranker.identity(SCORE_FEATURES), {"n": 0}
    features = scored.features[scored.has_evidence]
    truth = scored.truth[scored.has_evidence]

    def n_right_in_half(half: int) -> int:
        reranker = fit_reranker(names, features[1 - half :: 2], truth[1 - half :: 2], seed)
        best = reranker.probabilities(features[half::2])[:, :N_RERANKED].argmax(axis=1)
        return int(np.sum(best == truth[half::2]))

    may_reorder = names != SCORE_FEATURES and len(truth) >= MIN_ROWS_TO_REORDER
    n_right = int(np.sum(truth == 0))
    n_right_reordered = sum(ordered_map(n_right_in_half, (0, 1), workers)) if may_reorder else 0
    if n_right_reordered <= n_right:
        features = features[:, :, : len(SCORE_FEATURES)]
        names = SCORE_FEATURES
    reranker = fit_reranker(names, features, truth, seed)
    return reranker, {
        "n": len(scored.truth),
        "accuracy": max(n_right, n_right_reordered) / len(scored.truth),
        "closed_form_accuracy": float(np.mean(scored.centroid_is_right & scored.has_evidence)),
        "mean_confidence": float(reranker.probabilities(features)[:, :N_RERANKED].max(axis=1).mean()),
        "unknown_share": int(scored.n_unknown.sum()) / max(int(scored.n_words.sum()), 1),
    }
