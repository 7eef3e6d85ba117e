"""What the encoder's vectors say about each leaf: a linear classifier's score, and the nearest training row.

Vectors and weights are held as small integers. Their products are then exact in float32, in any order of summing, so
a row's scores do not depend on its batch.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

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
    def fit(cls, vectors: np.ndarray, labels: csr_array, centres: bool = True) -> "Whitening":
        """Fit to vectors (n, width) and their 0/1 labels (n, n_leaves)."""
        vectors = unit(vectors.astype(float))
        leaf_means = _shares(labels.T) @ vectors
        residuals = vectors - _shares(labels) @ leaf_means
        variances, directions = np.linalg.eigh(residuals.T @ residuals)
        variances = (1 - SHRINKAGE) * variances / max(variances.mean(), 1e-9) + SHRINKAGE
        # Rotating back spreads a vector over all its components, so that none overflows int8.
        matrix = (directions / np.sqrt(variances)) @ directions.T
        return cls(vectors.mean(axis=0).astype(np.float32) * centres, matrix.astype(np.float32))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Return whitened int8 vectors (n, width) of about the length VECTOR_SCALE."""
        whitened = unit((unit(vectors.astype(float)) - self.mean) @ self.matrix)
        return np.rint(whitened * VECTOR_SCALE).clip(-127, 127).astype(np.int8)


@dataclass(frozen=True)
class LeafVectors:
    """Whitened training rows, and a multinomial logistic regression on them."""

    whitening: Whitening
    rows: np.ndarray  # int8 (n, width)
    labels: csr_array  # 0/1 (n, n_leaves)
    weights: np.ndarray  # int16 (n_leaves, width)

    @classmethod
    def fit(cls, whitening: Whitening, rows: np.ndarray, labels: csr_array) -> "LeafVectors":
        """Fit to whitened rows. The weights are drawn towards the leaves' means, which suits a leaf with few rows."""
        X = rows.astype(np.float32) / VECTOR_SCALE
        weights = PRIOR_LENGTH * unit(labels.T.astype(np.float32) @ X)
        if labels.shape[0] * labels.shape[1] <= MAX_TRAINED_PAIRS:
            weights = _trained(X, _shares(labels), weights)
        return cls(whitening, rows, labels, np.rint(weights * WEIGHT_SCALE).astype(np.int16))

    def scores(self, vectors: np.ndarray) -> np.ndarray:
        """Return the classifier's logits (n, n_leaves) for the encoder's vectors."""
        return self.whitening(vectors).astype(np.float32) @ self._float_weights.T / (VECTOR_SCALE * WEIGHT_SCALE)

    def nearest(self, vectors: np.ndarray) -> np.ndarray:
        """Return the cosine (n, n_leaves) with each leaf's nearest row; 0 for a leaf without rows."""
        grouped, starts = self._rows_by_leaf
        has_rows = np.diff(starts) > 0
        nearest = np.zeros((len(vectors), len(has_rows)), np.float32)
        products = self.whitening(vectors).astype(np.float32) @ grouped.T
        nearest[:, has_rows] = np.maximum.reduceat(products, starts[:-1][has_rows], axis=1)
        return nearest / VECTOR_SCALE**2

    @cached_property
    def _float_weights(self) -> np.ndarray:
        return self.weights.astype(np.float32)

    @cached_property
    def _rows_by_leaf(self) -> tuple[np.ndarray, np.ndarray]:
        by_leaf = self.labels.tocsc()
        return self.rows[by_leaf.indices].astype(np.float32), by_leaf.indptr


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
    found = minimize(loss_and_gradient, prior.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(prior.shape)


def _shares(matrix: csr_array) -> csr_array:
    """Scale each row to the sum 1."""
    return csr_array(matrix.multiply(1 / matrix.sum(axis=1).clip(1)[:, None]))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to the length 1."""
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
