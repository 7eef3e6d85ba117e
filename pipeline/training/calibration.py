"""Fit the reranker to the out-of-fold scores, blend in the encoder if there is one, and measure the result."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.model.provenance import Facts
from pipeline.ranking.features import SCORE_FEATURES
from pipeline.ranking.link import are_labels
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scope import Scope
from pipeline.runtime.parallel import ordered_map
from pipeline.runtime.run import Run
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.training.folds import Fold, OutOfFoldScores

if TYPE_CHECKING:
    from pipeline.encoder.blend import Blend
    from pipeline.encoder.sampling import Encoded

MIN_ROWS_TO_REORDER = 800
MIN_ROWS_TO_REORDER_SEVERAL = 200  # with several labels, every candidate is an example
MIN_ROWS_TO_ESTIMATE = 30


@dataclass(frozen=True)
class Calibration:
    """All that a model learns from its validation rows."""

    reranker: Reranker
    blend: "Blend | None"
    scope: Scope | None
    facts: Facts


def calibrate(
    given: TrainingSet,
    folds: list[Fold],
    reranker: Reranker,
    encoded: "Encoded | None",
    guesses: csr_array | None,
    seed: int,
    run: Run,
) -> Calibration:
    """Fit an uncalibrated ``reranker`` to the folds. ``guesses`` are those of self-training on all the rows."""
    facts: Facts = {"validation": {"n": 0, "too_few": True}}
    answers, blend, bonus = None, None, None
    scored = OutOfFoldScores.joined(fold.scored for fold in folds) if folds else None
    if scored is not None and scored.has_evidence.any():
        examples = OutOfFoldScores.joined([scored, *(copies for fold in folds for copies in fold.copies)])
        reranker, optimism = _fit_reranker(reranker, examples, folds[0].names, seed, run.runner.workers)
        leaves, probabilities = reranker.ranked(scored.candidates, scored.features)
        leaves[~scored.has_evidence], probabilities[~scored.has_evidence] = -1, 0
        answers = leaves, probabilities
    if encoded is not None:
        from pipeline.encoder.fitting import fit_blend

        held = [(fold.scored.rows, fold.guesses) for fold in folds]
        blend, revised, facts["encoder"] = fit_blend(encoded, held, answers, guesses, reranker.link, run)
        if blend and revised:
            leaves, probabilities, bonus = revised.leaves, revised.probabilities, blend.scope_bonus(revised)
    if scored is None or answers is None:
        return Calibration(reranker, blend, None, facts)

    labels, sizes, best = given.labels_of(scored.rows), given.leaf_sizes, leaves[:, 0]
    outcomes = probabilities, are_labels(leaves, labels), np.diff(labels.indptr)
    link = reranker.link.tuned(*outcomes)
    measures = link.measures(*outcomes)
    n_words, n_unknown = scored.word_counts.sum(axis=0).tolist()
    facts["validation"] = {
        "n": len(leaves),
        # With one row a leaf, a held row's leaf is known only by its name, which says little of how the model will do.
        "too_few": len(leaves) < MIN_ROWS_TO_ESTIMATE or bool(2 * np.count_nonzero(sizes == 1) > sizes.sum()),
        **measures,
        "accuracy": measures["accuracy"] - optimism,
        "mean_confidence": float(probabilities[best >= 0, 0].mean()),
        "unknown_share": n_unknown / max(n_words, 1),
    }
    scope = Scope.of(scored.candidates, sizes, scored.has_evidence, bonus)
    return Calibration(replace(reranker, link=link), blend, scope, facts)


def _fit_reranker(
    reranker: Reranker, scored: OutOfFoldScores, names: tuple[str, ...], seed: int, workers: int
) -> tuple[Reranker, float]:
    """Return the reranker, and by how much its accuracy on these same rows flatters it.

    With one label a row, it may reorder the candidates only if that improves accuracy in two-fold cross-validation.
    """
    features, is_label = scored.features[:, scored.has_evidence], scored.is_label[scored.has_evidence]
    if reranker.link.is_independent:
        names = names if len(is_label) >= MIN_ROWS_TO_REORDER_SEVERAL else SCORE_FEATURES
        return reranker.fitted(names, features, is_label, seed), 0.0
    n = reranker.shortlist.n_reranked
    is_none = ~is_label[:, :n].any(axis=1)
    is_right = np.column_stack((is_label[:, :n], is_none))[:, : features.shape[2]]

    def n_right(fitted: Reranker, rows: slice) -> int:
        best = fitted.probabilities(features[: len(fitted.names), rows])[:, :n].argmax(axis=1)
        return int(np.take_along_axis(is_right[rows], best[:, None], axis=1).sum())

    def n_right_in_half(half: int) -> int:
        other = slice(1 - half, None, 2)
        return n_right(reranker.fitted(names, features[:, other], is_right[other], seed), slice(half, None, 2))

    may_reorder = names != SCORE_FEATURES and len(is_label) >= MIN_ROWS_TO_REORDER
    n_as_scored = int(is_right[:, 0].sum())
    n_reordered = sum(ordered_map(n_right_in_half, (0, 1), workers)) if may_reorder else 0
    fitted = reranker.fitted(names if n_reordered > n_as_scored else SCORE_FEATURES, features, is_right, seed)
    if is_label.shape[1] == reranker.shortlist.n_candidates:  # there may be leaves that are no candidates
        fitted = replace(fitted, tail_share=float((is_label[is_none].sum() + 1) / (is_none.sum() + 2)))
    return fitted, (n_right(fitted, slice(None)) - max(n_as_scored, n_reordered)) / len(scored.rows)
