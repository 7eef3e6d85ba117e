"""Stages 1 to 4, fitted and chained: texts in, paths and their confidence out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.labels.taxonomy import LabelPath, Taxonomy
from pipeline.settings import Settings
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage4_hierle.confidence import leaf_probabilities, level_confidence, level_ranges
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.stage4_hierle.scorer import Scorer, chunks


@dataclass(frozen=True)
class Predictions:
    """A model's answers to n texts, before any back-off."""

    leaves: np.ndarray  # int32 (n, k): best first, padded with -1; all -1 for a text with no known term
    confidences: np.ndarray  # float32 (n, k)
    level_confidence: np.ndarray  # float32 (n, depth): of the best path's named steps, padded with NaN
    n_words: np.ndarray  # int32 (n,)
    n_unknown: np.ndarray  # int32 (n,)
    centroid_leaves: np.ndarray | None = None  # int32 (n,): the nearest centroids, if asked for
    scope_scores: np.ndarray | None = None  # float32 (n,): the share of validation rows that look less in scope
    n_chosen: np.ndarray | None = None  # int32 (n,): with several labels, the first so many leaves are given
    path_level_confidence: np.ndarray | None = None  # float32 (n, k, depth): with several labels, for each leaf


@dataclass(frozen=True)
class Model:
    """Everything that answers, and what is known of how it was made."""

    settings: Settings
    taxonomy: Taxonomy  # of the leaves that had documents
    leaf_sizes: np.ndarray
    empty_paths: list[LabelPath]  # declared, but without documents
    vectoriser: Vectoriser
    scorer: Scorer
    reranker: Reranker
    surface_forms: SurfaceForms
    update_state: UpdateState | None  # only in a model that can be updated
    info: dict[str, Any]
    provenance: dict[str, Any] = field(default_factory=dict)  # the command's notes; no part of the model's digest
    declared: Taxonomy | None = None  # the whole tree of the taxonomy file
    scope_reference: np.ndarray | None = None  # float32, rising: the validation rows' top scores

    @property
    def can_reject(self) -> bool:
        """Whether it has validation rows to compare a text with, as ``--reject-rate`` needs."""
        return self.scope_reference is not None

    def predict(self, texts: pa.Array, top_k: int = 3, centroids: bool = False) -> Predictions:
        """Predict each text on its own: no figure is taken from the batch."""
        features = self.vectoriser.from_texts(texts.to_pylist())
        n, tree = len(texts), self.taxonomy
        k = min(max(top_k, 1), tree.n_leaves)
        leaves, confidences = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
        levels, nearest = np.empty((n, self._ranges.shape[1]), np.float32), np.empty(n, np.int32)
        for rows, X in chunks(features.matrix, tree.n_nodes):
            described = self.scorer.describe(X, features.n_terms[rows], self.reranker.names, k)
            ranked, probabilities = leaf_probabilities(*described, self.reranker)
            leaves[rows] = ranked[:, :k]
            confidences[rows] = np.minimum.accumulate(np.take_along_axis(probabilities, ranked[:, :k], axis=1), axis=1)
            levels[rows] = level_confidence(probabilities, self._ranges[ranked[:, 0]])
            nearest[rows] = self.scorer.nearest_centroids(X) if centroids else -1
        blank = np.diff(features.matrix.indptr) == 0
        leaves[blank], confidences[blank], levels[blank], nearest[blank] = -1, np.nan, np.nan, -1
        return Predictions(
            leaves, confidences, levels, features.n_words, features.n_unknown, nearest if centroids else None
        )

    def check(self) -> None:
        """Raise ValueError if the arrays do not fit together. The kernels check no bounds."""
        if not (
            self.taxonomy.n_leaves > 1
            and (self.leaf_sizes.dtype, self.leaf_sizes.shape) == (np.int64, (self.taxonomy.n_leaves,))
            and (self.surface_forms.keys.dtype, self.surface_forms.keys.ndim) == (np.uint64, 1)
            and self.vectoriser.vocabulary.fits()
            and self.scorer.leaf_model.fits(len(self.vectoriser.vocabulary.keys))
            and self.scorer.sources.fits(len(self.vectoriser.vocabulary.keys), self.taxonomy.n_leaves)
            and set(self.reranker.names) <= set(self.scorer.sources.features)
            and self.reranker.fits()
        ):
            raise ValueError("its arrays do not fit together")

    @cached_property
    def _ranges(self) -> np.ndarray:
        return level_ranges(self.taxonomy)
