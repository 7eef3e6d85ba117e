"""Nearest centroids: the whole of the recipe ``fast``, and a reranker feature of ``accurate``.

They too are B from path contrasts. Weigh the samples of leaf y by a(y)/‖s(y)‖, where s(y) is the sum of its rows and
a(y) the product of 1/N down its path, and divide each step's score by a factor of its parent's. The embedding then
cancels: the steps along the path to y add up to s(y)·x/‖s(y)‖, but for a factor and a shift that all leaves share.
That form ignores the tree and is as sparse as the data, so it is the one that is computed.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from pipeline.runtime.jit import Csr, kernel
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.weights.layout import MAX_INT16
from pipeline.stage4_hierle.weights.matrix import Weights, strongest_of_rows
from pipeline.tree.taxonomy import path_indicator

# Beyond the paper: a leaf's sums are raised to this power, so that its few commonest terms do not drown the rest.
DAMPING = 0.75
MAX_SHARED_SUMS = 8_000_000  # that partial labels pass down to their leaves


def centroids(given: TrainingSet, terms: TermStatistics) -> WholePathModel:
    """Return the model whose scores are the cosines with the leaves' centroids."""
    scales = terms.idf * terms.entropy_weight
    # A text's features come with the vocabulary's weights, which are taken out again here.
    weights = centroid_weights(_leaf_sums(terms.sums, given), scales, scales / terms.vocabulary.weights)
    scale = float(weights.data.max(initial=1e-9)) / MAX_INT16
    return WholePathModel(Weights.from_csr(weights, scale), given.tree)


def _leaf_sums(sums: csr_array, given: TrainingSet) -> csr_array:
    """Return the sums (n_terms, n_leaves). A partial label's strongest are shared evenly among the leaves below it."""
    if given.is_whole.all():
        return sums
    partial = np.flatnonzero(~given.is_whole)
    below = path_indicator(given.tree).T.tocsr()[given.nodes[partial]]
    shared = strongest_of_rows(sums[:, partial].T.tocsr(), MAX_SHARED_SUMS // below.nnz + 1)
    shares = diags_array(1 / below.sum(axis=1)) @ below
    total = csr_array(sums[:, np.flatnonzero(given.is_whole)] + shared.T @ shares, dtype=np.float32)
    return csr_array((total.data, total.indices.astype(np.int32), total.indptr.astype(np.int32)), total.shape)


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
