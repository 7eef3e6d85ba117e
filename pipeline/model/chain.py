"""Stages 1 to 4, fitted and chained: texts in, paths and their confidence out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.model.provenance import Provenance
from pipeline.ranking.confidence import Levels, ranked, unlisted_probability
from pipeline.ranking.features import N_RERANKED
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scope import Scope
from pipeline.ranking.scorer import Scorer
from pipeline.settings import Settings
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage4_hierle.leaf_models import chunks
from pipeline.tree.taxonomy import LabelPath, Taxonomy

if TYPE_CHECKING:
    from pipeline.encoder.blend import Blend


@dataclass(frozen=True)
class Predictions:
    """A model's answers to n texts, before any back-off."""

    leaves: np.ndarray  # int32 (n, k): best first, padded with -1; all -1 for a text with no known term
    confidences: np.ndarray  # float32 (n, k)
    level_confidence: np.ndarray  # float32 (n, m, depth): of each step of the first m paths, padded with NaN
    n_chosen: np.ndarray  # int32 (n,): the first so many leaves are given; at least 1, and at most m
    n_words: np.ndarray  # int32 (n,)
    n_unknown: np.ndarray  # int32 (n,)
    centroid_leaves: np.ndarray | None = None  # int32 (n,): the nearest centroids, if asked for
    scope_scores: np.ndarray | None = None  # float32 (n,): the share of validation rows that look less in scope


@dataclass(frozen=True)
class Ranking:
    """The candidates of n texts in their final order. A text that has no answer has only -1."""

    leaves: np.ndarray  # int32 (n, n_candidates)
    probabilities: np.ndarray  # float32
    encoder_shift: np.ndarray | None  # what the encoder added to each log probability
    scope_scores: np.ndarray | None  # (n,)


@dataclass(frozen=True)
class Model:
    """Everything that answers, and what is known of how it was made."""

    settings: Settings
    taxonomy: Taxonomy  # of the leaves that it can answer
    leaf_sizes: np.ndarray  # their labelled rows
    empty_paths: list[LabelPath]  # declared, but without documents
    vectoriser: Vectoriser
    scorer: Scorer
    reranker: Reranker
    surface_forms: SurfaceForms
    update_state: UpdateState | None  # only in a model that can be updated
    info: dict[str, Any]
    provenance: Provenance = field(default_factory=Provenance)  # no part of the id
    declared: Taxonomy | None = None  # the whole tree of the taxonomy file
    scope: Scope | None = None
    blend: "Blend | None" = None  # the encoder's part
    stored_id: str | None = field(default=None, init=False, compare=False)  # as loaded; a changed copy has none

    @property
    def can_reject(self) -> bool:
        """Whether it has validation rows to compare a text with, as ``--reject-rate`` needs."""
        return self.scope is not None

    def predict(self, texts: pa.Array, top_k: int = 3, centroids: bool = False) -> Predictions:
        """Predict each text on its own: no figure is taken from the batch."""
        features = self.vectoriser.from_texts(texts)
        k = min(max(top_k, 1), self.taxonomy.n_leaves)
        is_multi_label = self.reranker.cut is not None
        width = min(max(k, self._n_candidates), self.taxonomy.n_leaves) if is_multi_label else k
        n, depth = len(texts), self.levels.steps.shape[1]
        leaves, confidences = np.empty((n, width), np.int32), np.empty((n, width), np.float32)
        levels = np.full((n, width if is_multi_label else 1, depth), np.nan, np.float32)
        nearest, scope_scores, n_chosen = np.empty(n, np.int32), np.empty(n, np.float32), np.ones(n, np.int32)
        for rows, X in chunks(features.matrix, max(k, self._n_candidates)):
            ranking = self.rank(texts[rows], X, features.n_terms[rows], k)
            leaves[rows], confidences[rows] = self.listed(ranking, X, width)
            n_chosen[rows] = self.n_chosen(ranking)
            for place in range(max(n_chosen[rows].max(), min(k, self._n_candidates)) if is_multi_label else 1):
                levels[rows, place] = self.level_confidence(ranking, place)
            if centroids:
                nearest[rows] = np.where(np.diff(X.indptr), self.scorer.nearest_centroids(X), -1)
            if ranking.scope_scores is not None:
                scope_scores[rows] = ranking.scope_scores
        is_blank = leaves[:, 0] < 0
        leaves[is_blank], confidences[is_blank], levels[is_blank], scope_scores[is_blank] = -1, np.nan, np.nan, 0
        width = max(k, n_chosen.max(initial=1))
        return Predictions(
            leaves=leaves[:, :width],
            confidences=np.minimum.accumulate(confidences[:, :width], axis=1),
            level_confidence=levels[:, :width],
            n_chosen=n_chosen,
            n_words=features.n_words,
            n_unknown=features.n_unknown,
            centroid_leaves=nearest if centroids else None,
            scope_scores=scope_scores if self.can_reject else None,
        )

    def rank(self, texts: pa.Array, X: csr_array, n_terms: np.ndarray, k: int) -> Ranking:
        """Find the texts' candidates, rerank them, and let the encoder revise the doubtful ones."""
        candidates, values = self.scorer.describe(X, n_terms, self.reranker.names, self._n_candidates)
        n_sorted = self.reranker.n_candidates or max(k, N_RERANKED)  # format 1 sorted only those that were asked for
        leaves, probabilities = ranked(candidates, values, self.reranker, n_sorted)
        has_no_term = np.diff(X.indptr) == 0
        leaves[has_no_term], probabilities[has_no_term] = -1, 0
        shift = bonus = None
        if self.blend is not None:
            revised = self.blend.revise(texts.to_pylist(), leaves, probabilities)
            leaves, probabilities, shift = revised.leaves, revised.probabilities, revised.shift
            bonus = self.blend.scope_bonus(revised)
        scope_scores = self.scope.scores(candidates, self.leaf_sizes, bonus) if self.scope else None
        return Ranking(leaves, probabilities, shift, scope_scores)

    def listed(self, ranking: Ranking, X: csr_array, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first ``k`` leaves and their probabilities. Past the candidates, they go by their scores."""
        leaves, probabilities = ranking.leaves, ranking.probabilities
        n_more = k - leaves.shape[1]
        if n_more <= 0:
            return leaves[:, :k], probabilities[:, :k]
        by_score = self.scorer.leaf_model.candidates(X, k).leaves
        is_candidate = (by_score[:, :, None] == leaves[:, None, :]).any(axis=2)
        more = np.take_along_axis(by_score, np.argsort(is_candidate, axis=1, kind="stable")[:, :n_more], axis=1)
        each = unlisted_probability(probabilities, self.taxonomy.n_leaves) * (self.reranker.cut is None)
        return np.hstack((leaves, more)), np.hstack((probabilities, each[:, None].repeat(n_more, 1)), dtype=np.float32)

    def n_chosen(self, ranking: Ranking) -> np.ndarray:
        """Return how many paths each text is given: the best and, with several labels, the others that make the cut."""
        if self.reranker.cut is None or self.reranker.cut >= 1:
            return np.ones(len(ranking.leaves), np.int32)
        return np.count_nonzero(ranking.probabilities >= self.reranker.cut, axis=1).clip(1)

    def level_confidence(self, ranking: Ranking, place: int) -> np.ndarray:
        """Return the confidence (n, depth) of each step of the paths at one ``place`` in the ranking."""
        measure = self.levels.of_one_label if self.reranker.cut is None else self.levels.of_several_labels
        return measure(ranking.leaves[:, place], ranking.leaves, ranking.probabilities)

    def check(self) -> None:
        """Raise ValueError if the arrays do not fit together. The kernels check no bounds."""
        n_terms, n_leaves = len(self.vectoriser.vocabulary.keys), self.taxonomy.n_leaves
        if not (
            n_leaves > 1
            and (self.leaf_sizes.dtype, self.leaf_sizes.shape) == (np.int64, (n_leaves,))
            and (self.surface_forms.keys.dtype, self.surface_forms.keys.ndim) == (np.uint64, 1)
            and self.vectoriser.vocabulary.fits()
            and self.scorer.leaf_model.fits(n_terms)
            and self.scorer.sources.fits(n_terms, n_leaves)
            and set(self.reranker.names) <= set(self.scorer.sources.features)
            and self.reranker.fits()
            and self.settings.multi_label == self.scorer.sources.is_multi_label == (self.reranker.cut is not None)
            and (self.scope is None or self.scope.fits())
            and (self.blend is None or self.blend.n_leaves == n_leaves)
        ):
            raise ValueError("its arrays do not fit together")

    @cached_property
    def levels(self) -> Levels:
        """The steps of every path."""
        return Levels.of(self.taxonomy)

    @property
    def _n_candidates(self) -> int:
        return min(self.reranker.n_candidates or self.taxonomy.n_leaves, self.taxonomy.n_leaves)
