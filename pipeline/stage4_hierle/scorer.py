"""What stage 4 leaves behind: a leaf model, and the reranker that turns its candidates into probabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage4_hierle.candidates import Candidates
from pipeline.stage4_hierle.leaf_models import LeafModel
from pipeline.stage4_hierle.reranking.features import N_RERANKED, Context, FeatureSources, feature_values

SCORES_PER_CHUNK = 1 << 20


@dataclass(frozen=True)
class Scorer:
    """A fit before calibration."""

    leaf_model: LeafModel
    sources: FeatureSources

    def describe(
        self, X: csr_array, n_terms: np.ndarray, features: Sequence[str], k: int = 0
    ) -> tuple[Candidates, np.ndarray]:
        """Return at least ``k`` candidates for each row, and the named features of those that are reranked."""
        found = self.leaf_model.candidates(X, max(k, N_RERANKED))
        context = Context(X, n_terms, found.leaves[:, :N_RERANKED], found.scores[:, :N_RERANKED], self.sources)
        return found, feature_values(features, context, with_none=found.all_scores.shape[1] > N_RERANKED)

    def nearest_centroids(self, X: csr_array) -> np.ndarray:
        """Return the leaf of each row's nearest centroid; without centroids, the leaf model's own best."""
        return (self.sources.centroids or self.leaf_model).candidates(X, 1).leaves[:, 0]


def chunks(X: csr_array, n_nodes: int) -> Iterator[tuple[slice, csr_array]]:
    """Split X into runs of rows whose scores fit in the processor's cache."""
    size = max(SCORES_PER_CHUNK // n_nodes, 64)
    for start in range(0, X.shape[0], size):
        indptr = X.indptr[start : start + size + 1]
        entries = slice(indptr[0], indptr[-1])
        chunk = csr_array((X.data[entries], X.indices[entries], indptr - indptr[0]), (len(indptr) - 1, X.shape[1]))
        yield slice(start, start + size), chunk
