"""A fit before calibration: a leaf model, and what the reranker may consult about its candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.features import N_RERANKED, Context, FeatureSources, feature_values
from pipeline.stage4_hierle.leaf_models import Candidates, LeafModel


@dataclass(frozen=True)
class Scorer:
    """Finds each row's candidates and describes them."""

    leaf_model: LeafModel
    sources: FeatureSources

    def describe(
        self, X: csr_array, n_terms: np.ndarray, features: Sequence[str], k: int
    ) -> tuple[Candidates, np.ndarray]:
        """Return ``k`` candidates for each row, and the named features of those that are reranked.

        With one label a row, the first ten are reranked, and "none of these" follows them. With several, all are.
        """
        found = self.leaf_model.candidates(X, k)
        n_reranked = k if self.sources.is_multi_label else N_RERANKED
        context = Context(X, n_terms, found.leaves[:, :n_reranked], found.scores[:, :n_reranked], self.sources)
        return found, feature_values(features, context, with_none=found.leaves.shape[1] > n_reranked)

    def nearest_centroids(self, X: csr_array) -> np.ndarray:
        """Return the leaf of each row's nearest centroid; without centroids, the leaf model's own best."""
        return (self.sources.centroids or self.leaf_model).candidates(X, 1).leaves[:, 0]
