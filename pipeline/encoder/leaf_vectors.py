"""What the encoder's vectors say about each leaf: a linear classifier's score, and the nearest training row.

Vectors and weights are held as small integers. Their products are then exact in float32, in any order of summing, so
a row's scores do not depend on its batch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

SHRINKAGE = 0.7  # of the within-leaf covariance, towards the identity
VECTOR_SCALE = 512  # the length of a stored vector
WEIGHT_SCALE = 128
PRIOR_LENGTH = 15.0  # of a leaf's weights before training, when they point at the mean of its rows
PENALTY = 0.1  # on half the squared distance from those weights, against the summed log loss
MAX_ITERATIONS = 30
MAX_TRAINED_PAIRS = 20_000_000  # rows times leaves; above this the classifier stays a nearest-centroid one


@dataclass(frozen=True)
class Whitening:
    """An affine map that shrinks the directions in which the rows of one leaf differ."""

    mean: np.ndarray  # float32 (width,)
    matrix: np.ndarray  # float32 (width, width)

    @classmethod
    def fit(cls, vectors: np.ndarray, labels: csr_array) -> "Whitening":
        """Fit to vectors (n, width) and their 0/1 labels (n, n_leaves)."""
        vectors = _unit(vectors.astype(float))
        leaf_means = _shares(labels.T) @ vectors
        residuals = vectors - _shares(labels) @ leaf_means
        variances, directions = np.linalg.eigh(residuals.T @ residuals)
        variances = (1 - SHRINKAGE) * variances / max(variances.mean(), 1e-9) + SHRINKAGE
        # Rotating back spreads a vector over all its components, so that none overflows int8.
        matrix = (directions / np.sqrt(variances)) @ directions.T
        return cls(vectors.mean(axis=0).astype(np.float32), matrix.astype(np.float32))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Return whitened int8 vectors (n, width) of about the length VECTOR_SCALE."""
        whitened = _unit((_unit(vectors.astype(float)) - self.mean) @ self.matrix)
        return np.rint(whitened * VECTOR_SCALE).clip(-127, 127).astype(np.int8)


@dataclass(frozen=True)
class LeafVectors:
    """Whitened training rows, and a multinomial logistic regression on them."""

    rows: np.ndarray  # int8 (n, width)
    labels: csr_array  # 0/1 (n, n_leaves)
    weights: np.ndarray  # int16 (n_leaves, width)

    @classmethod
    def fit(cls, rows: np.ndarray, labels: csr_array) -> "LeafVectors":
        """Fit to whitened rows. The weights are drawn towards the leaves' means, which suits a leaf with few rows."""
        X = rows.astype(np.float32) / VECTOR_SCALE
        weights = PRIOR_LENGTH * _unit(labels.T.astype(np.float32) @ X)
        if labels.shape[0] * labels.shape[1] <= MAX_TRAINED_PAIRS:
            weights = _trained(X, _shares(labels), weights)
        return cls(rows, labels, np.rint(weights * WEIGHT_SCALE).astype(np.int16))

    def scores(self, queries: np.ndarray) -> np.ndarray:
        """Return the classifier's logits (n, n_leaves) for whitened vectors."""
        return queries.astype(np.float32) @ self._float_weights.T / (VECTOR_SCALE * WEIGHT_SCALE)

    def nearest(self, queries: np.ndarray) -> np.ndarray:
        """Return the cosine (n, n_leaves) with each leaf's nearest row; 0 for a leaf without rows."""
        grouped, starts = self._rows_by_leaf
        has_rows = np.diff(starts) > 0
        nearest = np.zeros((len(queries), len(has_rows)), np.float32)
        products = queries.astype(np.float32) @ grouped.T
        nearest[:, has_rows] = np.maximum.reduceat(products, starts[:-1][has_rows], axis=1)
        return nearest / VECTOR_SCALE**2

    @cached_property
    def _float_weights(self) -> np.ndarray:
        return self.weights.astype(np.float32)

    @cached_property
    def _rows_by_leaf(self) -> tuple[np.ndarray, np.ndarray]:
        by_leaf = self.labels.tocsc()
        return self.rows[by_leaf.indices].astype(np.float32), by_leaf.indptr


def learn(vectors: np.ndarray, labels: csr_array, centres: bool = True) -> tuple[Whitening, LeafVectors]:
    """Fit both to the encoder's vectors (n, width) and their 0/1 labels (n, n_leaves)."""
    whitening = Whitening.fit(vectors, labels)
    if not centres:
        whitening = replace(whitening, mean=np.zeros_like(whitening.mean))
    return whitening, LeafVectors.fit(whitening(vectors), labels)


def learn_with_guesses(
    vectors: np.ndarray, labels: csr_array, unlabelled: np.ndarray, guesses: csr_array
) -> tuple[Whitening, LeafVectors]:
    """Give each leaf one more row, and learn: the mean of the ``unlabelled`` vectors that are guessed to be its own.

    ``guesses`` (n_unlabelled, n_leaves) is of 0 and 1. In the mean, the leaf's labelled rows weigh as one guess.
    That did better on validation rows than a row for each guess, which outvotes the labelled rows.
    """
    means = guesses.T @ _unit(unlabelled) + _unit(labels.T @ _unit(vectors))
    all_labels = vstack([labels, eye_array(labels.shape[1])], format="csr")
    return learn(np.vstack((vectors, _unit(means))), all_labels, centres=False)


def _trained(X: np.ndarray, targets: csr_array, prior: np.ndarray) -> np.ndarray:
    """Minimise the log loss of softmax(X Wᵀ), plus the penalty on W's distance from the prior."""
    from scipy.optimize import minimize

    target_sums = targets.T @ X

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        W = flat.reshape(prior.shape)
        logits = X @ W.T.astype(np.float32)
        highest = logits.max(axis=1, keepdims=True)
        probabilities = np.exp(logits - highest, out=logits)
        totals = probabilities.sum(axis=1, keepdims=True)
        probabilities /= totals
        loss = np.sum(highest + np.log(totals), dtype=float) - np.sum(target_sums * W)
        gradient = probabilities.T @ X - target_sums + PENALTY * (W - prior)
        return loss + PENALTY / 2 * np.sum((W - prior) ** 2), gradient.ravel()

    options = {"maxiter": MAX_ITERATIONS, "maxcor": 5}
    return minimize(loss_and_gradient, prior.ravel(), jac=True, method="L-BFGS-B", options=options).x.reshape(
        prior.shape
    )


def _shares(matrix: csr_array) -> csr_array:
    """Scale each row to the sum 1."""
    return csr_array(matrix.multiply(1 / matrix.sum(axis=1).clip(1)[:, None]))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
