"""Combine the sparse model's probabilities with the encoder's scores, by a logistic regression over the candidates.

With one label a row, the candidates and "none of these" share a softmax. With several, each has its own sigmoid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.encoder.leaf_vectors import LeafVectors
from pipeline.ranking.link import Link

MIN_PROBABILITY = 1e-5  # so that the sparse model cannot rule a leaf out
MAX_PRODUCTS = 4_000_000  # are held at a time
# The weights of the features: the sparse model's logit and its probability; the classifier's score and the nearest
# row's cosine, each less the best leaf's; that cosine itself; and a bias. These did best in cold starts, where the
# sparse model's small probabilities mean nothing. With validation rows, they are the prior.
DEFAULT_WEIGHTS = np.array([0.0, 3.8, 0.5, 2.8, 0.0, -2.0])
PRIOR_DEVIATIONS = np.array([0.5, 3.0, 0.5, 3.0, 3.0, 3.0])
MIN_WEIGHTS = np.array([0, 0, 0, -np.inf, -np.inf, -np.inf])  # no score may count against a leaf


@dataclass(frozen=True)
class Evidence:
    """What the two models say about the candidates of n rows. The last candidate stands for "none of these"."""

    leaves: np.ndarray  # int32 (n, m): -1 for padding, and for the last
    sparse: np.ndarray  # (n, m): the sparse model's probabilities
    score_gaps: np.ndarray  # (n, m)
    nearest_gaps: np.ndarray  # (n, m)
    nearest: np.ndarray  # (n, m)
    has_others: np.ndarray  # bool (n,): whether any leaf is not a candidate

    @classmethod
    def joined(cls, several: Sequence["Evidence"]) -> "Evidence":
        """Put several end to end."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in several), strict=True)))

    def __getitem__(self, rows: np.ndarray | slice) -> "Evidence":
        return Evidence(*(values[rows] for values in vars(self).values()))


def gather_evidence(
    vectors: LeafVectors,
    queries: np.ndarray,
    leaves: np.ndarray,
    probabilities: np.ndarray,
    allowed: np.ndarray | None = None,
) -> Evidence:
    """Set the encoder's view of whitened ``queries`` beside the sparse model's k candidates, and add its best k."""
    step = max(MAX_PRODUCTS // max(vectors.labels.nnz, vectors.labels.shape[1]), 1)
    chunks = (slice(start, start + step) for start in range(0, len(queries), step))
    return Evidence.joined(
        [_evidence(vectors, queries[rows], leaves[rows], probabilities[rows], allowed) for rows in chunks]
    )


def _evidence(
    vectors: LeafVectors, queries: np.ndarray, leaves: np.ndarray, probabilities: np.ndarray, allowed: np.ndarray | None
) -> Evidence:
    scores, nearest = vectors.scores(queries), vectors.nearest(queries)
    n, n_leaves = scores.shape
    if allowed is not None:
        is_outside, n_leaves = ~np.isin(np.arange(n_leaves), allowed), len(allowed)
        scores[:, is_outside] = nearest[:, is_outside] = -np.inf
    n_added = leaves.shape[1]
    added = np.sort(np.argpartition(-scores, n_added - 1, axis=1)[:, :n_added], axis=1)
    added[(added[:, :, None] == leaves[:, None, :]).any(axis=2)] = -1
    candidates = np.column_stack((leaves, added, np.full(n, -1))).astype(np.int32)

    listed = np.where(leaves >= 0, probabilities, 0).astype(float)
    n_unlisted = n_leaves - np.sum(leaves >= 0, axis=1)
    n_others = n_leaves - np.sum(candidates >= 0, axis=1)
    # The unlisted leaves share what probability is left. With several labels, a row has at least one.
    each_unlisted = (1 - listed.sum(axis=1)).clip(0) / n_unlisted.clip(1)
    sparse = np.column_stack((listed, np.tile(each_unlisted[:, None], n_added), each_unlisted * n_others))

    def of_candidates(values: np.ndarray) -> np.ndarray:
        return np.where(candidates >= 0, np.take_along_axis(values, candidates, axis=1), 0)

    return Evidence(
        leaves=candidates,
        sparse=sparse,
        score_gaps=of_candidates(scores - scores.max(axis=1, keepdims=True)),
        nearest_gaps=of_candidates(nearest - nearest.max(axis=1, keepdims=True)),
        nearest=of_candidates(nearest),
        has_others=n_others > 0,
    )


@dataclass(frozen=True)
class Combination:
    """The weights of the candidates' features."""

    weights: np.ndarray  # float64 (6,)
    link: Link

    def fitted(self, evidence: Evidence, is_label: np.ndarray) -> "Combination":
        """Fit to validation rows, with these weights as the prior. ``is_label`` (n, m) marks the right candidates."""
        from scipy.optimize import Bounds, minimize

        features, allowed = self._features(evidence), self._allowed(evidence)

        def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
            probabilities = self.link.probabilities(np.where(allowed, features @ weights, -np.inf))
            deviations = (weights - self.weights) / PRIOR_DEVIATIONS
            loss = self.link.log_loss(probabilities, is_label) + deviations @ deviations / 2
            return loss, np.tensordot(probabilities - is_label, features) + deviations / PRIOR_DEVIATIONS

        bounds = Bounds(MIN_WEIGHTS, np.inf)
        return Combination(minimize(loss_and_gradient, self.weights, jac=True, bounds=bounds).x, self.link)

    def probabilities(self, evidence: Evidence) -> np.ndarray:
        """Return the probability (n, m) of each candidate."""
        logits = (self._features(evidence) * self.weights).sum(axis=2)  # a matrix product may round by the batch
        return self.link.probabilities(np.where(self._allowed(evidence), logits, -np.inf))

    def log_loss(self, evidence: Evidence, is_label: np.ndarray) -> float:
        """Return the sum of the rows' log losses."""
        return self.link.log_loss(self.probabilities(evidence), is_label)

    def logits(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the logits of the sparse model's probabilities, or of the combination's."""
        return self.link.logits(probabilities, MIN_PROBABILITY)

    def _features(self, evidence: Evidence) -> np.ndarray:
        bias = np.ones(evidence.leaves.shape) if self.link.is_independent else evidence.leaves < 0
        of_sparse = self.logits(evidence.sparse), evidence.sparse
        return np.stack((*of_sparse, evidence.score_gaps, evidence.nearest_gaps, evidence.nearest, bias), axis=2)

    def _allowed(self, evidence: Evidence) -> np.ndarray:
        allowed = evidence.leaves >= 0
        allowed[:, -1] = evidence.has_others & (not self.link.is_independent)
        return allowed
