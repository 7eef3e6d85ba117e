"""Nearest centroids: the whole of the recipe ``fast``, and a reranker feature of ``accurate``.

They too are B from path contrasts. Weigh the samples of leaf y by a(y)/‖s(y)‖, where s(y) is the sum of its rows and
a(y) the product of 1/N down its path, and divide each step's score by a factor of its parent's. The embedding then
cancels: the steps along the path to y add up to s(y)·x/‖s(y)‖, but for a factor and a shift that all leaves share.
That form ignores the tree and is as sparse as the data, so it is the one that is computed.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import Csr, kernel

# Beyond the paper: a leaf's sums are raised to this power, so that its few commonest terms do not drown the rest.
DAMPING = 0.75


def centroid_weights(sums: csr_array, scales: np.ndarray, factors: np.ndarray, damping: float = DAMPING) -> csr_array:
    """Return s(y)/‖s(y)‖ as (n_terms, n_leaves), from the leaves' sums in that shape.

    A term's sums are multiplied by its entry of ``scales`` before they are normalised, and of ``factors`` after.
    """
    values = sums.data ** np.float32(damping)
    _normalise((sums.indptr, sums.indices, values), sums.shape[1], *np.array([scales, factors], values.dtype))
    return csr_array((values, sums.indices, sums.indptr), shape=sums.shape)


@kernel
def _normalise(matrix: Csr, n_leaves: int, scales: np.ndarray, factors: np.ndarray) -> None:
    (indptr, leaves, values), squares = matrix, np.zeros(n_leaves)
    for term in range(len(scales)):
        for j in range(np.uint64(indptr[term]), np.uint64(indptr[term + 1])):
            values[j] *= scales[term]
            squares[np.uint32(leaves[j])] += values[j] * values[j]
    shares = np.where(squares > 0, 1 / np.sqrt(squares), 1)
    for term in range(len(scales)):
        for j in range(np.uint64(indptr[term]), np.uint64(indptr[term + 1])):
            values[j] *= shares[np.uint32(leaves[j])]
            values[j] *= factors[term]
