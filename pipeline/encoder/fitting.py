"""Fit the blend on validation rows, and keep the encoder only if it helps there."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.encoder.blend import Blend, Revision, doubted, revision
from pipeline.encoder.combination import Combination, Evidence, gather_evidence
from pipeline.encoder.leaf_vectors import LeafVectors, Whitening
from pipeline.encoder.sampling import encode_rows, encode_sample
from pipeline.encoder.sentence_encoder import SentenceEncoder
from pipeline.encoder.source import load_encoder, suitable_encoder
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import ordered_map

logger = logging.getLogger(__name__)

MIN_ROWS_TO_SHOW_GAIN = 100  # with fewer validation rows, an encoder is kept unless it does worse
MIN_LOSS_SAVED = 5.7  # a likelihood-ratio test of the encoder's three features, at the 1% level
MIN_SIMILARITY_DEVIATION = 0.05


@dataclass(frozen=True)
class OutOfFold:
    """The sparse model's calibrated answers to n rows that were held out of its fit."""

    rows: np.ndarray  # (n,)
    folds: np.ndarray  # (n,): rows with the same number were held out together
    leaves: np.ndarray  # (n, k): best first, padded with -1
    probabilities: np.ndarray  # (n, k)


@dataclass(frozen=True)
class BlendFit:
    """The result of fitting."""

    blend: Blend | None  # None if the encoder did not help
    notes: dict[str, Any]  # for the model's info
    revised: Revision | None  # the blend's answers to the held-out rows
    encoder: SentenceEncoder  # with the vectors that it has cached


def fit_blend(
    name: str,
    language: str,
    texts: Sequence[str],
    labels: csr_array,
    out_of_fold: OutOfFold | None,
    *,
    multi_label: bool,
    workers: int,
    clock: Clock,
    previous: BlendFit | None = None,
) -> BlendFit:
    """Encode the texts, whose 0/1 ``labels`` are (n_texts, n_leaves), and weigh the encoder against the sparse model.

    Without held-out rows, as in a cold start, the default weights serve. ``previous`` is an earlier fit of this run,
    whose encoder and vectors are used again.
    """
    if previous:
        encoder = previous.encoder
    else:
        encoder = load_encoder(suitable_encoder(language, texts) if name == "auto" else name)
    sample, vectors = encode_sample(encoder, texts, labels, workers, clock)
    combination = Combination.default(multi_label)
    notes: dict[str, Any] = {"name": encoder.settings.name, "kept": True, "n_encoded": len(sample), "n_validation": 0}
    revised = None
    if out_of_fold is not None and len(out_of_fold.rows):
        held = out_of_fold
        asked = doubted([texts[row] for row in held.rows.tolist()], held.leaves, held.probabilities)
        evidence = None
        loss_saved = 0.0
        if asked.any():
            queries = encode_rows(encoder, texts, held.rows[asked], workers, clock)
            evidence = _held_out_evidence(sample, vectors, labels, held, asked, queries, workers)
            combination, loss_saved = _fitted(combination, evidence, labels[held.rows[asked]])
        revised = revision(held.leaves, held.probabilities, asked, evidence, combination)
        notes |= _verdict(labels[held.rows], held, revised, loss_saved, multi_label)
    logger.log(logging.INFO if notes["kept"] else logging.WARNING, "%s", _described(notes))
    if not notes["kept"]:
        return BlendFit(None, notes, None, encoder)
    blend = Blend(encoder, *_learn(vectors, labels[sample]), combination)
    if revised is not None and revised.asked.any():
        similarity = revised.similarity[revised.asked]
        deviation = max(float(similarity.std()), MIN_SIMILARITY_DEVIATION)
        blend = replace(blend, similarity_mean=float(similarity.mean()), similarity_deviation=deviation)
    return BlendFit(blend, notes, revised, encoder)


def _described(notes: dict[str, Any]) -> str:
    """Say in one line what became of the encoder."""
    name = f"the encoder {notes['name']}"
    if not notes["n_validation"]:
        return f"{name} is used with its default weights, as there are no validation rows"
    scores = f"{notes['measure']} {notes['with']:.1%} with it and {notes['without']:.1%} without"
    scores += f", on {notes['n_validation']:,} validation rows"
    if not notes["kept"]:
        return f"{name} does not help, so the model leaves it out: {scores}"
    return f"{name} is asked about {notes['asked_share']:.0%} of rows: {scores}"


def _learn(vectors: np.ndarray, labels: csr_array) -> tuple[Whitening, LeafVectors]:
    whitening = Whitening.fit(vectors, labels)
    return whitening, LeafVectors.fit(whitening(vectors), labels)


def _held_out_evidence(
    sample: np.ndarray,
    vectors: np.ndarray,
    labels: csr_array,
    held: OutOfFold,
    asked: np.ndarray,
    queries: np.ndarray,
    workers: int,
) -> Evidence:
    """Describe each asked row by vectors that were learnt without its fold."""
    folds, leaves, probabilities = held.folds[asked], held.leaves[asked], held.probabilities[asked]

    def of_fold(fold: int) -> Evidence:
        rest = ~np.isin(sample, held.rows[held.folds == fold])
        whitening, learnt = _learn(vectors[rest], labels[sample[rest]])
        rows = folds == fold
        return gather_evidence(learnt, whitening(queries[rows]), leaves[rows], probabilities[rows])

    by_fold = Evidence.joined(list(ordered_map(of_fold, np.unique(folds).tolist(), workers)))
    return by_fold[np.argsort(np.argsort(folds, kind="stable"))]


def _fitted(prior: Combination, evidence: Evidence, labels: csr_array) -> tuple[Combination, float]:
    """Fit the weights. Also return how much log loss the encoder saves, against a fit to the sparse model alone."""
    is_label = _is_label(labels, evidence.leaves)
    if not prior.multi_label:
        is_label[:, -1] = ~is_label.any(axis=1)
    usable = is_label[:, :-1].any(axis=1) | evidence.has_others
    evidence, is_label = evidence[usable], is_label[usable]
    zeros = np.zeros_like(evidence.nearest)
    blind = replace(evidence, score_gaps=zeros, nearest_gaps=zeros, nearest=zeros)
    combination = prior.fitted(evidence, is_label)
    return combination, prior.fitted(blind, is_label).log_loss(blind, is_label) - combination.log_loss(
        evidence, is_label
    )


def _verdict(
    labels: csr_array, held: OutOfFold, revised: Revision, loss_saved: float, multi_label: bool
) -> dict[str, Any]:
    """Compare the validation scores with and without the encoder."""
    without = _score(labels, held.leaves, held.probabilities, multi_label)
    with_encoder = _score(labels, revised.leaves, revised.probabilities, multi_label)
    if len(held.rows) < MIN_ROWS_TO_SHOW_GAIN:
        kept = with_encoder >= without
    else:
        kept = with_encoder > without and loss_saved > MIN_LOSS_SAVED
    return {
        "kept": kept,
        "n_validation": len(held.rows),
        "measure": "micro-F1" if multi_label else "accuracy",
        "with": with_encoder,
        "without": without,
        "asked_share": float(revised.asked.mean()),
    }


def _score(labels: csr_array, leaves: np.ndarray, probabilities: np.ndarray, multi_label: bool) -> float:
    """Return the accuracy or, with several labels, micro-F1 at the best of some cuts."""
    is_label = _is_label(labels, leaves)
    if not multi_label:
        return float(is_label[:, 0].mean())
    is_best = np.arange(leaves.shape[1]) == 0
    given = [(leaves >= 0) & (is_best | (probabilities >= cut)) for cut in (0.3, 0.4, 0.5)]
    return max(float(2 * np.sum(each & is_label) / max(each.sum() + labels.nnz, 1)) for each in given)


def _is_label(labels: csr_array, leaves: np.ndarray) -> np.ndarray:
    """Mark the candidates (n, k) that are among their rows' labels."""
    n_leaves = labels.shape[1]
    rows, columns = labels.nonzero()
    pairs = np.arange(len(leaves))[:, None] * n_leaves + leaves
    return (leaves >= 0) & np.isin(pairs, rows.astype(np.int64) * n_leaves + columns)
