"""Standardised features with an intercept, without making sparse rows dense."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse


@dataclass(frozen=True)
class Design:
    """The matrix Z = [1, (X - mean) · scale], held as [1, rows - offset] with ``rows`` as sparse as X."""

    rows: Any  # csr_array or ndarray (n, n_features)
    offset: np.ndarray
    mean: np.ndarray
    scale: np.ndarray  # one over the standard deviation; 0 for a constant feature

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def width(self) -> int:
        """The number of Z's columns."""
        return self.rows.shape[1] + 1

    def take(self, chosen: np.ndarray) -> "Design":
        """Some of the rows, standardised as before."""
        return replace(self, rows=self.rows[chosen])

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Z @ weights, for ``weights`` (width, m)."""
        products = self.rows @ weights[1:]
        products += weights[0] - self.offset @ weights[1:]
        return products

    def sums(self, weights: Any) -> np.ndarray:
        """Zᵀ @ weights, for sparse or dense ``weights`` (n, m)."""
        sums, totals = self._columns @ weights, weights.sum(axis=0)
        return np.vstack((totals, (sums.toarray() if issparse(sums) else sums) - np.outer(self.offset, totals)))

    def unfold(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn ``A`` (m, width), which acts on Z, into the coefficients and intercepts that act on X."""
        coef = A[:, 1:] * self.scale
        return coef, A[:, 0] - coef @ self.mean

    @cached_property
    def _columns(self) -> Any:
        return self.rows.T


def make_design(X: Any, standardise: bool = True) -> Design:
    """Put the intercept before ``X``, a csr_array or dense, and if asked give each feature mean 0 and variance 1."""
    rows: Any = X.astype(np.float64) if issparse(X) else np.array(X, np.float64, order="C")
    n, zeros = X.shape[0], np.zeros(X.shape[1])
    if not standardise:
        return Design(rows, zeros, zeros, zeros + 1)
    mean = rows.sum(axis=0) / n
    if not issparse(rows):
        rows -= mean
        scale = _scale(np.einsum("ij,ij->j", rows, rows) / n, mean)
        rows *= scale
        return Design(rows, zeros, mean, scale)
    n_zeros = n - np.bincount(rows.indices, minlength=len(mean))
    squares = np.bincount(rows.indices, (rows.data - mean[rows.indices]) ** 2, len(mean)) + n_zeros * mean**2
    scale = _scale(squares / n, mean)
    rows.data *= scale[rows.indices]
    return Design(rows, mean * scale, mean, scale)


def _scale(variance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(variance)
    # What is left of a constant feature is the rounding of its mean, which must not be blown up.
    return np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-10 * np.abs(mean))
