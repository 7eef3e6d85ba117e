"""Weigh the encoder against the sparse model on validation rows, and keep it only if it helps."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.encoder.blend import BIAS, SCORE_GAP, Blend, Revision
from pipeline.encoder.sampling import Encoded, encode_rows
from pipeline.ranking.link import Link, are_labels
from pipeline.runtime.parallel import ordered_map
from pipeline.runtime.run import Run

log = logging.getLogger(__name__)

# These did best in cold starts, where the sparse model's small probabilities mean nothing. With validation rows, they
# are the prior.
DEFAULT_WEIGHTS = np.array([0.0, 3.8, 0.5, 2.8, 0.0, -2.0])
PRIOR_DEVIATIONS = np.array([0.5, 3.0, 0.5, 3.0, 3.0, 3.0])
MIN_WEIGHTS = np.array([0, 0, 0, -np.inf, -np.inf, -np.inf])  # no score may count against a leaf
MIN_SIMILARITY_DEVIATION = 0.05
MIN_ROWS_TO_SHOW_GAIN = 100  # with fewer validation rows, an encoder is kept unless it does worse
MIN_LOSS_SAVED = 5.7  # a likelihood-ratio test of the encoder's three features, at the 1% level

Fold = tuple[np.ndarray, csr_array | None]  # the rows that are held out, and the guesses of its self-training


def fit_blend(
    encoded: Encoded,
    folds: Sequence[Fold],
    answers: tuple[np.ndarray, np.ndarray] | None,
    guesses: csr_array | None,
    link: Link,
    run: Run,
) -> tuple[Blend | None, Revision | None, dict[str, Any]]:
    """Return the blend and its answers to the folds' rows, or None twice if it does not help; and notes for the model.

    ``answers`` has the sparse model's leaves and probabilities (n, k) for the rows of the ``folds``, end to end.
    Without them, as in a cold start, the default weights serve.
    """
    name = encoded.encoder.settings.name
    blend = Blend(encoded.encoder, encoded.learn((), guesses), DEFAULT_WEIGHTS, link)
    notes: dict[str, Any] = {"name": name, "kept": True, "n_encoded": len(encoded.sample), "n_validation": 0}
    revised = None
    if answers is not None:
        blend, revised, verdict = _validated(blend, encoded, folds, *answers, run)
        notes |= verdict
    if notes["kept"]:  # the summary gives its scores
        return blend, revised, notes
    scores = f"{notes['measure']} {notes['with']:.1%} with it and {notes['without']:.1%} without"
    log.warning("the encoder %s does not help, so the model leaves it out: %s in validation", name, scores)
    return None, None, notes


def _validated(
    blend: Blend, encoded: Encoded, folds: Sequence[Fold], leaves: np.ndarray, probabilities: np.ndarray, run: Run
) -> tuple[Blend, Revision, dict[str, Any]]:
    """Fit the weights, and compare the scores with and without the encoder. It learns afresh for each fold."""
    rows = np.concatenate([held for held, _ in folds])
    revised, labels = Revision.of([encoded.texts[row] for row in rows], leaves, probabilities), encoded.labels[rows]
    # A row whose leaves have no encoded row outside its fold would teach the blend to prefer the leaves it knows least.
    counts = np.concatenate([encoded.labels[held] @ encoded.leaf_sizes(held) > 0 for held, _ in folds])
    asked, loss_saved = np.flatnonzero(revised.asked), 0.0
    if len(asked):
        vectors = encode_rows(encoded.encoder, encoded.texts, rows[asked], run)

        def evidence_of(fold: Fold) -> np.ndarray:
            own, learnt = np.isin(rows[asked], fold[0]), replace(blend, vectors=encoded.learn(*fold))
            return learnt.evidence(vectors[own], leaves[asked[own]], probabilities[asked[own]])

        evidence = np.concatenate(list(ordered_map(evidence_of, folds, run.runner.workers)))
        counted, truth = evidence[counts[asked]], labels[asked[counts[asked]]]
        blend, loss = _with_weights(blend, counted, truth)
        counted["features"][:, :, SCORE_GAP:BIAS] = 0
        loss_saved = _with_weights(blend, counted, truth)[1] - loss
        blend.answer(revised, evidence)
        similarity = revised.similarity[asked]
        deviation = max(float(similarity.std()), MIN_SIMILARITY_DEVIATION)
        blend = replace(blend, similarity_mean=float(similarity.mean()), similarity_deviation=deviation)
    if not (n := int(counts.sum())):
        return blend, revised, {}
    without = _score(labels[counts], leaves[counts], probabilities[counts], blend.link)
    with_it = _score(labels[counts], revised.leaves[counts], revised.probabilities[counts], blend.link)
    verdict = {
        "kept": with_it >= without if n < MIN_ROWS_TO_SHOW_GAIN else with_it > without and loss_saved > MIN_LOSS_SAVED,
        "n_validation": n,
        "measure": "micro-F1" if blend.link.is_independent else "accuracy",
        "with": with_it,
        "without": without,
    }
    return blend, revised, verdict


def _with_weights(blend: Blend, evidence: np.ndarray, labels: csr_array) -> tuple[Blend, float]:
    """Fit the weights to rows with these ``labels``. Also return the sum of their log losses."""
    from scipy.optimize import Bounds, minimize

    is_label = are_labels(evidence["leaf"], labels)
    if not blend.link.is_independent:
        is_label[:, -1] = ~is_label.any(axis=1)

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        probabilities = replace(blend, weights=weights).probabilities(evidence)
        deviations = (weights - DEFAULT_WEIGHTS) / PRIOR_DEVIATIONS
        loss = blend.link.log_loss(probabilities, is_label) + deviations @ deviations / 2
        return loss, np.tensordot(probabilities - is_label, evidence["features"]) + deviations / PRIOR_DEVIATIONS

    found = minimize(loss_and_gradient, DEFAULT_WEIGHTS, jac=True, bounds=Bounds(MIN_WEIGHTS, np.inf))
    fitted = replace(blend, weights=found.x)
    return fitted, blend.link.log_loss(fitted.probabilities(evidence), is_label)


def _score(labels: csr_array, leaves: np.ndarray, probabilities: np.ndarray, link: Link) -> float:
    """Return the accuracy or, with several labels, micro-F1 at the best cut."""
    scored = probabilities, are_labels(leaves, labels), np.diff(labels.indptr)
    measures = link.tuned(*scored).measures(*scored)
    return measures.get("micro_f1", measures["accuracy"])
