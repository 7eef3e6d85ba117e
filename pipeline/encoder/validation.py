"""Weigh the encoder against the sparse model on held-out rows, and judge whether it helps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.encoder.blend import Revision
from pipeline.encoder.combination import Combination, Evidence, gather_evidence
from pipeline.encoder.sampling import Encoded
from pipeline.ranking.link import Link, are_labels
from pipeline.runtime.parallel import ordered_map

MIN_ROWS_TO_SHOW_GAIN = 100  # with fewer validation rows, an encoder is kept unless it does worse
MIN_LOSS_SAVED = 5.7  # a likelihood-ratio test of the encoder's three features, at the 1% level


@dataclass(frozen=True)
class OutOfFold:
    """The sparse model's calibrated answers to n rows that were held out of its fit."""

    rows: np.ndarray  # (n,)
    folds: np.ndarray  # (n,): rows with the same number were held out together
    leaves: np.ndarray  # (n, k): best first, padded with -1
    probabilities: np.ndarray  # (n, k)
    guesses: dict[int, csr_array] = field(default_factory=dict)  # of each fold's self-training

    def outside(self, fold: int, rows: np.ndarray) -> np.ndarray:
        """Mark those of ``rows`` that were not held out in this fold."""
        return ~np.isin(rows, self.rows[self.folds == fold])


def learnable(held: OutOfFold, sample: np.ndarray, labels: csr_array) -> np.ndarray:
    """Mark the held-out rows that have a leaf with an encoded row outside their fold.

    The others must not count: they would teach the blend to prefer the leaves that the encoder knows least.
    """
    marks = np.zeros(len(held.rows), bool)
    for fold in np.unique(held.folds).tolist():
        leaf_sizes = labels[sample[held.outside(fold, sample)]].sum(axis=0)
        marks[held.folds == fold] = labels[held.rows[held.folds == fold]] @ leaf_sizes > 0
    return marks


def held_out_evidence(
    held: OutOfFold, asked: np.ndarray, queries: np.ndarray, encoded: Encoded, workers: int
) -> Evidence:
    """Describe the ``asked`` rows, whose vectors are ``queries``, by what was ``encoded`` outside their fold."""
    folds, leaves, probabilities = held.folds[asked], held.leaves[asked], held.probabilities[asked]

    def of_fold(fold: int) -> Evidence:
        whitening, learnt = encoded.learn(held.outside(fold, encoded.sample), held.guesses.get(fold))
        rows = folds == fold
        return gather_evidence(learnt, whitening(queries[rows]), leaves[rows], probabilities[rows])

    by_fold = Evidence.joined(list(ordered_map(of_fold, np.unique(folds).tolist(), workers)))
    return by_fold[np.argsort(np.argsort(folds, kind="stable"))]


def fit_weights(prior: Combination, evidence: Evidence, labels: csr_array) -> tuple[Combination, float]:
    """Fit the weights. Also return how much log loss the encoder saves, against a fit to the sparse model alone."""
    is_label = are_labels(evidence.leaves, labels)
    if not prior.link.is_independent:
        is_label[:, -1] = ~is_label.any(axis=1)
    combination = prior.fitted(evidence, is_label)
    zeros = np.zeros_like(evidence.nearest)
    sparse_alone = replace(evidence, score_gaps=zeros, nearest_gaps=zeros, nearest=zeros)
    loss_without = prior.fitted(sparse_alone, is_label).log_loss(sparse_alone, is_label)
    return combination, loss_without - combination.log_loss(evidence, is_label)


def verdict(
    held: OutOfFold, revised: Revision, counts: np.ndarray, labels: csr_array, loss_saved: float, link: Link
) -> dict[str, Any]:
    """Compare the scores with and without the encoder, on the held-out rows that ``counts`` marks."""
    truth = labels[held.rows[counts]]
    without = _score(truth, held.leaves[counts], held.probabilities[counts], link)
    with_encoder = _score(truth, revised.leaves[counts], revised.probabilities[counts], link)
    if truth.shape[0] < MIN_ROWS_TO_SHOW_GAIN:
        kept = with_encoder >= without
    else:
        kept = with_encoder > without and loss_saved > MIN_LOSS_SAVED
    return {
        "kept": kept,
        "n_validation": truth.shape[0],
        "measure": "micro-F1" if link.is_independent else "accuracy",
        "with": with_encoder,
        "without": without,
        "asked_share": float(revised.asked.mean()),
    }


def _score(labels: csr_array, leaves: np.ndarray, probabilities: np.ndarray, link: Link) -> float:
    """Return the accuracy or, with several labels, micro-F1 at the best cut."""
    scored = probabilities, are_labels(leaves, labels), np.diff(labels.indptr)
    measures = link.tuned(*scored).measures(*scored)
    return measures.get("micro_f1", measures["accuracy"])
