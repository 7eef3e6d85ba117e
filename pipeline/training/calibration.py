"""Fit the reranker to the out-of-fold scores, blend in the encoder if there is one, and measure the result."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.ranking.confidence import ranked
from pipeline.ranking.features import N_CANDIDATES, N_RERANKED, SCORE_FEATURES
from pipeline.ranking.reranker import Reranker, fit_reranker
from pipeline.ranking.scope import Scope
from pipeline.runtime.parallel import ordered_map
from pipeline.stage4_hierle.leaf_models import Candidates
from pipeline.training.folds import OutOfFoldScores, are_labels
from pipeline.training.recipes.base import FitInput

if TYPE_CHECKING:
    from pipeline.encoder.blend import Blend
    from pipeline.encoder.fitting import BlendFit

MIN_ROWS_TO_REORDER = 800
MIN_ROWS_TO_REORDER_SEVERAL = 200  # with several labels, every candidate is an example
MIN_ROWS_TO_ESTIMATE = 30
CUTS = np.arange(20, 71) / 100


@dataclass(frozen=True)
class Calibration:
    """All that a model learns from its validation rows."""

    reranker: Reranker
    blend: "Blend | None"
    scope: Scope | None
    info: dict[str, Any]


def calibrate(given: FitInput, scored: OutOfFoldScores | None, names: tuple[str, ...], language: str) -> Calibration:
    """Learn from the ``scored`` rows, whose features have the given ``names``."""
    settings = given.settings
    if scored is None or not scored.has_evidence.any():
        reranker = Reranker.uncalibrated(settings.multi_label)
        encoded = _fit_blend(given, language, None) if settings.encoder else None
        info = {"validation": {"n": 0, "too_few": True}, **({"encoder": encoded.notes} if encoded else {})}
        return Calibration(reranker, encoded.blend if encoded else None, None, info)

    reranker, optimism = (_fit_several if settings.multi_label else _fit_one)(given, scored, names)
    features = scored.features[:, :, : len(reranker.names)]
    candidates = Candidates(scored.leaves, scored.scores)
    leaves, probabilities = ranked(candidates, features, reranker, N_CANDIDATES)
    leaves[~scored.has_evidence], probabilities[~scored.has_evidence] = -1, 0
    info, blend, bonus = {}, None, None
    if settings.encoder:
        encoded = _fit_blend(given, language, (scored.rows, scored.folds, leaves, probabilities))
        info["encoder"], blend = encoded.notes, encoded.blend
        if blend is not None and encoded.revised is not None:
            leaves, probabilities = encoded.revised.leaves, encoded.revised.probabilities
            bonus = blend.scope_bonus(encoded.revised)

    is_label = are_labels(leaves, given.labelling.leaves_of(given.counted.classes[scored.rows]))
    is_answered = leaves[:, 0] >= 0
    validation = {
        "n": len(leaves),
        "too_few": len(leaves) < MIN_ROWS_TO_ESTIMATE or _has_one_row_a_leaf(given),
        "accuracy": float(np.mean(is_label[:, 0])) - optimism,
        "mean_confidence": float(probabilities[is_answered, 0].mean()),
        "unknown_share": int(scored.n_unknown.sum()) / max(int(scored.n_words.sum()), 1),
    }
    if settings.multi_label:
        cut, measures = _best_cut(probabilities, is_label, is_answered, scored.n_labels)
        reranker, validation = replace(reranker, cut=cut), validation | measures
    scope = Scope.of(candidates, _leaf_sizes(given), scored.has_evidence, bonus)
    return Calibration(reranker, blend, scope, {"validation": validation, **info})


def _fit_one(given: FitInput, scored: OutOfFoldScores, names: tuple[str, ...]) -> tuple[Reranker, float]:
    """Return the reranker for one label a row, and by how much its accuracy on these same rows flatters it.

    It may reorder the candidates only if that improves accuracy in two-fold cross-validation.
    """
    seed = given.settings.seed
    features, is_label = scored.features[scored.has_evidence], scored.is_label[scored.has_evidence]
    is_none = ~is_label[:, :N_RERANKED].any(axis=1)
    is_right = np.column_stack((is_label[:, :N_RERANKED], is_none))[:, : features.shape[1]]

    def n_right(reranker: Reranker, rows: slice) -> int:
        best = reranker.probabilities(features[rows])[:, :N_RERANKED].argmax(axis=1)
        return int(np.take_along_axis(is_right[rows], best[:, None], axis=1).sum())

    def n_right_in_half(half: int) -> int:
        other = slice(1 - half, None, 2)
        return n_right(fit_reranker(names, features[other], is_right[other], False, seed), slice(half, None, 2))

    may_reorder = names != SCORE_FEATURES and len(features) >= MIN_ROWS_TO_REORDER
    n_as_scored = int(is_right[:, 0].sum())
    n_reordered = sum(ordered_map(n_right_in_half, (0, 1), given.workers)) if may_reorder else 0
    if n_reordered <= n_as_scored:
        names, features = SCORE_FEATURES, features[:, :, : len(SCORE_FEATURES)]
    reranker = fit_reranker(names, features, is_right, False, seed)
    if given.labelling.tree.n_leaves > N_CANDIDATES:
        n_in_tail = is_label[is_none].sum()
        reranker = replace(reranker, tail_share=float((n_in_tail + 1) / (is_none.sum() + 2)))
    return reranker, (n_right(reranker, slice(None)) - max(n_as_scored, n_reordered)) / len(scored.rows)


def _fit_several(given: FitInput, scored: OutOfFoldScores, names: tuple[str, ...]) -> tuple[Reranker, float]:
    features, is_label = scored.features[scored.has_evidence], scored.is_label[scored.has_evidence]
    names = names if len(features) >= MIN_ROWS_TO_REORDER_SEVERAL else SCORE_FEATURES
    return fit_reranker(names, features[:, :, : len(names)], is_label, True, given.settings.seed), 0.0


def _best_cut(
    probabilities: np.ndarray, is_label: np.ndarray, is_answered: np.ndarray, n_labels: np.ndarray
) -> tuple[float, dict[str, float]]:
    """Return the cut of the highest micro-F1, and the measures there. A row's best path is always given."""

    def measures(cut: float) -> dict[str, float]:
        is_given = probabilities >= cut
        is_given[:, 0] = is_answered
        n_given, n_right = is_given.sum(axis=1), (is_given & is_label).sum(axis=1)
        return {
            "micro_f1": float(2 * n_right.sum() / (n_given.sum() + n_labels.sum())),
            "accuracy": float(np.mean((n_right == n_given) & (n_right == n_labels))),
        }

    f1 = np.array([measures(cut)["micro_f1"] for cut in CUTS])
    # The curve is flat and noisy near its top, so each cut is judged together with its neighbours.
    smoothed = np.convolve(np.pad(f1, 5, mode="edge"), np.ones(11), mode="valid")
    cut = float(np.median(CUTS[smoothed >= smoothed.max() - 1e-12]))
    return cut, measures(cut)


def _has_one_row_a_leaf(given: FitInput) -> bool:
    """A held row's leaf is then known only by its name, which says little of how the model will do."""
    sizes = _leaf_sizes(given)
    return bool(2 * np.count_nonzero(sizes == 1) > sizes.sum())


def _leaf_sizes(given: FitInput) -> np.ndarray:
    return given.labelling.by_leaf(given.counted.sizes - given.counted.n_names)


def _fit_blend(given: FitInput, language: str, out_of_fold: tuple[np.ndarray, ...] | None) -> "BlendFit":
    from pipeline.encoder.fitting import fit_blend
    from pipeline.encoder.source import encoder_name, load_encoder
    from pipeline.encoder.validation import OutOfFold

    settings, counted = given.settings, given.counted
    assert settings.encoder is not None and counted.texts is not None
    return fit_blend(
        load_encoder(encoder_name(settings.encoder, language, counted.texts)),
        counted.texts,
        given.labelling.leaves_of(counted.classes),
        OutOfFold(*out_of_fold) if out_of_fold else None,
        multi_label=settings.multi_label,
        workers=given.workers,
        clock=given.clock,
    )
