"""Nearest centroids: the whole of the recipe ``fast``, and a reranker feature of ``accurate``.

They too are B from path contrasts. Weigh the samples of leaf y by a(y)/‖s(y)‖, where s(y) is the sum of its rows and
a(y) the product of 1/N down its path, and divide each step's score by a factor of its parent's. The embedding then
cancels: the steps along the path to y add up to s(y)·x/‖s(y)‖, but for a factor and a shift that all leaves share.
That form ignores the tree and is as sparse as the data, so it is the one that is computed.
"""

import numpy as np
from scipy.sparse import csr_array

# Beyond the paper: a leaf's sums are raised to this power, so that its few commonest terms do not drown the rest.
DAMPING = 0.75


def centroid_weights(sums: csr_array, scales: np.ndarray, damping: float = DAMPING) -> csr_array:
    """Return s(y)/‖s(y)‖ as (n_terms, n_leaves), from the leaves' sums in that shape and a scale for each term."""
    values = sums.data ** np.float32(damping)
    values *= np.repeat(scales, np.diff(sums.indptr))
    squares = csr_array((values * values, sums.indices, sums.indptr), shape=sums.shape)
    lengths = np.sqrt(squares.sum(axis=0))
    values /= np.where(lengths > 0, lengths, 1).take(sums.indices)
    return csr_array((values, sums.indices, sums.indptr), shape=sums.shape)
