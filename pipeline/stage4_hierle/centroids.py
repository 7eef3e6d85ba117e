"""Nearest centroids: the whole of the recipe ``fast``, and a reranker feature of ``accurate``.

They too are B from path contrasts. Weigh the samples of leaf y by a(y)/‖s(y)‖, where s(y) is the sum of its rows and
a(y) the product of 1/N down its path, and divide each step's score by a factor of its parent's. The embedding then
cancels: the steps along the path to y add up to s(y)·x/‖s(y)‖, but for a factor and a shift that all leaves share.
That form ignores the tree and is as sparse as the data, so it is the one that is computed.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel

# Beyond the paper: a leaf's sums are raised to this power, so that its few commonest terms do not drown the rest.
DAMPING = 0.75


def centroid_weights(sums: csr_array, scales: np.ndarray, damping: float = DAMPING) -> csr_array:
    """Return s(y)/‖s(y)‖ as (n_terms, n_leaves), from the leaves' sums in that shape and a scale for each term."""
    weights = csr_array((sums.data ** np.float32(damping), sums.indices, sums.indptr), shape=sums.shape)
    scale_rows(weights, scales)
    _normalise_columns(weights.indices, weights.data, np.zeros(sums.shape[1]))
    return weights


def scale_rows(matrix: csr_array, factors: np.ndarray) -> None:
    """Multiply each row by its factor, in place."""
    _scale_rows(matrix.indptr, matrix.data, factors.astype(matrix.dtype))


@kernel
def _scale_rows(indptr: np.ndarray, values: np.ndarray, factors: np.ndarray) -> None:
    for row in range(len(factors)):
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            values[j] *= factors[row]


@kernel
def _normalise_columns(columns: np.ndarray, values: np.ndarray, squares: np.ndarray) -> None:
    for j in range(len(values)):
        squares[np.uint32(columns[j])] += values[j] * values[j]
    for column in range(len(squares)):
        squares[column] = 1 / np.sqrt(squares[column]) if squares[column] else 1
    for j in range(len(values)):
        values[j] *= squares[np.uint32(columns[j])]
