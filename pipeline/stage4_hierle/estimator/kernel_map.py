"""Kernels, by the Nyström method: a map to features whose inner products are the kernel's values.

A linear fit to those features is a kernel fit. It is exact when every training row is a landmark.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from sklearn.decomposition import KernelPCA
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.preprocessing import StandardScaler

from pipeline.errors import InputError
from pipeline.stage4_hierle.paper.decoding import in_blocks

Kernel = str | Callable[[Any, Any], Any]  # a name, or a function from two matrices of rows to their kernel matrix

KERNELS = ("linear", "rbf", "laplacian", "poly", "cosine")
MAX_LANDMARKS = 1000


class KernelMap:
    """The map of one training set: its kernel's principal components, found from a sample of landmark rows.

    Parameters
    ----------
    standardise : bool
        Standardise ``X`` before the kernel. Sparse rows are scaled but not centred.
    whiten : bool
        Even out the components' variances, short of blowing up the least ones. The closed forms need that: they
        compare means, and so would see only the first few components.
    unit_rows : bool
        Give the rows a mean squared length of 1, as the margin loss expects. Otherwise it is the number of
        landmarks, as if each were a standardised feature, so that the paper's grid of λ suits them.
    """

    def __init__(self, X: Any, kernel: Kernel, seed: int, *, standardise: bool, whiten: bool, unit_rows: bool) -> None:
        self.kernel = kernel
        self.is_sparse = issparse(X)
        self.scaler = StandardScaler(with_mean=standardise and not self.is_sparse, with_std=standardise)
        self.scaler.set_output(transform="default").fit(self._like_training_rows(X))
        chosen = np.sort(np.random.default_rng(seed).permutation(X.shape[0])[:MAX_LANDMARKS])
        self.landmarks = self._scaled(X[chosen])
        self.components = KernelPCA(kernel="precomputed").set_output(transform="default")
        variances = self.components.fit(self._against_landmarks(X[chosen])).eigenvalues_ / len(chosen)
        if not len(variances):
            raise InputError("to this kernel, all the rows of X are the same: check both")
        self.scale = 1 / np.sqrt(variances + variances.sum() / len(chosen)) if whiten else np.ones(len(variances))
        self.scale *= np.sqrt((1 if unit_rows else len(chosen)) / (variances @ self.scale**2))

    def transform(self, X: Any) -> np.ndarray:
        """Map rows to dense features, at most one for each landmark."""
        width = MAX_LANDMARKS if self.is_sparse else max(MAX_LANDMARKS, X.shape[1])
        return in_blocks(lambda rows: self.components.transform(self._against_landmarks(rows)) * self.scale, width, X)

    def _against_landmarks(self, X: Any) -> np.ndarray:
        rows = self._scaled(X)
        if isinstance(self.kernel, str):
            values = pairwise_kernels(rows, self.landmarks, metric=self.kernel)
        else:
            values = self.kernel(rows, self.landmarks)
        values = np.asarray(values.toarray() if issparse(values) else values, np.float64)
        shape = (rows.shape[0], self.landmarks.shape[0])
        if values.shape != shape or not np.isfinite(values).all():
            raise InputError(
                f"the kernel must return a finite matrix of shape {shape} for {shape[0]} and {shape[1]} rows, "
                f"and gave one of shape {values.shape}: check the function, and the scale of X"
            )
        return values

    def _scaled(self, X: Any) -> Any:
        return self.scaler.transform(self._like_training_rows(X))

    def _like_training_rows(self, X: Any) -> Any:
        if not self.is_sparse:
            return np.asarray(X.toarray() if issparse(X) else X, np.float64)
        rows = csr_array(X, dtype=np.float64)
        if max(rows.nnz, *rows.shape) < 2**31:  # scikit-learn's laplacian kernel takes no 64-bit indices
            rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        return rows
