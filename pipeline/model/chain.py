"""Stages 1 to 4, fitted and chained: texts in, paths and their confidence out."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.errors import NOTICE
from pipeline.model.provenance import Facts, Provenance
from pipeline.ranking.confidence import Levels, unlisted_probability
from pipeline.ranking.link import Link
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scope import N_RIVALS, Scope
from pipeline.ranking.scorer import Scorer
from pipeline.reading.labels.declared import NO_LEAF, NO_LIMIT
from pipeline.settings import Settings
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Features, Vectoriser
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.leaf_models import chunks
from pipeline.tree.taxonomy import LabelPath, Taxonomy

if TYPE_CHECKING:
    from pipeline.encoder.blend import Blend

log = logging.getLogger(__name__)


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
    features: Features | None = None  # with their trace, if asked for, so that explaining need not tokenise again


@dataclass(frozen=True)
class Ranking:
    """The candidates of n texts in their final order. A text that has no answer has only -1."""

    leaves: np.ndarray  # int32 (n, n_candidates)
    probabilities: np.ndarray  # float32
    encoder_shift: np.ndarray | None  # what the encoder added to each log probability
    scope_scores: np.ndarray | None  # (n,)
    reranked: np.ndarray  # int32 (n, n_reranked): the leaves that the reranker saw
    features: np.ndarray  # (n_features, n, at least n_reranked): and what it saw of them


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
    cut: Cut  # of the screening, which an update applies again
    info: Facts
    provenance: Provenance = field(default_factory=Provenance)  # no part of the id
    declared: Taxonomy | None = None  # the whole tree of the taxonomy file
    scope: Scope | None = None
    blend: "Blend | None" = None  # the encoder's part
    stored_id: str | None = field(default=None, init=False, compare=False)  # as loaded; a changed copy has none

    @property
    def can_reject(self) -> bool:
        """Whether it has validation rows to compare a text with, as ``--reject-rate`` needs."""
        return self.scope is not None

    @property
    def link(self) -> Link:
        """How its logits become probabilities, and so whether it gives one label or several."""
        return self.reranker.link

    @property
    def is_cold(self) -> bool:
        """Whether most of its categories have no rows."""
        return 2 * self.info.get("n_cold", 0) > self.taxonomy.n_leaves

    def warn_if_cold(self, *, scored: bool = False) -> None:
        """Say so, even under ``--quiet``. ``scored`` means on test rows."""
        if self.info["n_train"] == 0:
            cause = "no training row had a label, so the model rests on the categories' names and descriptions"
        elif self.is_cold:
            share = f"{self.info['n_cold']:,} of the {self.taxonomy.n_leaves:,}"
            cause = f"{share} categories have no labelled rows, which validation cannot allow for"
        else:
            return
        unknown = "" if scored else "its accuracy is unknown, and "
        log.log(NOTICE, f"{cause}: {unknown}its confidence is not calibrated; `hierle review` chooses rows to label")

    def predict(
        self,
        texts: pa.Array,
        top_k: int = 3,
        centroids: bool = False,
        within: np.ndarray | None = None,
        traced: bool = False,
    ) -> Predictions:
        """Predict each text on its own: no figure is taken from the batch.

        ``within`` has a number from the taxonomy's ``branch_numbers`` for each text, or NO_LIMIT or NO_LEAF.
        """
        features, n = self.vectoriser.from_texts(texts, traced), len(texts)
        k = min(max(top_k, 1), self.taxonomy.n_leaves)
        n_candidates = min(self.reranker.shortlist.n_candidates, self.taxonomy.n_leaves)
        n_paths = n_candidates if self.link.is_independent else 1  # that may be given
        leaves, confidences = np.full((n, max(k, n_paths)), -1, np.int32), np.zeros((n, max(k, n_paths)), np.float32)
        levels = np.full((n, n_paths, self.levels.steps.shape[1]), np.nan, np.float32)
        nearest, scope_scores, n_chosen = np.full(n, -1, np.int32), np.zeros(n, np.float32), np.ones(n, np.int32)
        for rows, X, allowed in self._runs(features.matrix, within, max(k, n_candidates)):
            ranking = self.rank(texts.take(rows) if self.blend else texts, X, features.n_terms[rows], allowed)
            listed, probabilities = self.listed(ranking, X, leaves.shape[1], allowed)
            leaves[rows, : listed.shape[1]], confidences[rows, : listed.shape[1]] = listed, probabilities
            n_chosen[rows] = self.link.n_chosen(ranking.probabilities)
            steps = self.levels if allowed is None else self.levels.within(allowed)
            for place in range(n_chosen[rows].max()):
                path = ranking.leaves[:, place]
                levels[rows, place] = steps.confidence(self.link, path, ranking.leaves, ranking.probabilities)
            if centroids:
                nearest[rows] = np.where(np.diff(X.indptr), self.scorer.nearest_centroids(X), -1)
            if ranking.scope_scores is not None:
                scope_scores[rows] = ranking.scope_scores
        is_blank = leaves[:, 0] < 0  # nothing looks less in scope than a text of which no term is known
        leaves[is_blank], confidences[is_blank], levels[is_blank], scope_scores[is_blank] = -1, np.nan, np.nan, 0
        n_paths = n_chosen.max(initial=1)
        return Predictions(
            leaves=leaves[:, : max(k, n_paths)],
            confidences=np.minimum.accumulate(confidences[:, : max(k, n_paths)], axis=1),
            level_confidence=levels[:, :n_paths],
            n_chosen=n_chosen,
            n_words=features.n_words,
            n_unknown=features.n_unknown,
            centroid_leaves=nearest if centroids else None,
            scope_scores=scope_scores if self.can_reject else None,
            features=features if traced else None,
        )

    def rank(self, texts: pa.Array, X: csr_array, n_terms: np.ndarray, allowed: np.ndarray | None = None) -> Ranking:
        """Find the texts' candidates among the ``allowed`` leaves, rerank them, and let any encoder revise them."""
        reranker = self.reranker
        candidates, features = self.scorer.describe(X, n_terms, reranker.names, reranker.shortlist, self.link, allowed)
        leaves, probabilities = reranker.ranked(candidates, features)
        reranked = candidates.leaves[:, : reranker.shortlist.n_reranked]
        has_no_term = np.diff(X.indptr) == 0
        leaves[has_no_term], probabilities[has_no_term] = -1, 0
        shift = bonus = None
        if self.blend is not None:
            revised = self.blend.revise(texts.to_pylist(), leaves, probabilities, allowed)
            leaves, probabilities, shift = revised.leaves, revised.probabilities, revised.shift
            bonus = self.blend.scope_bonus(revised)
        if allowed is not None:
            probabilities = self._given_branch(probabilities, len(allowed))
            candidates = self.scorer.leaf_model.candidates(X, 1 + N_RIVALS)  # scope is a matter of the text alone
        scope_scores = self.scope.scores(candidates, self.leaf_sizes, bonus) if self.scope else None
        return Ranking(leaves, probabilities, shift, scope_scores, reranked, features)

    def listed(
        self, ranking: Ranking, X: csr_array, k: int, allowed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first ``k`` leaves and their probabilities. Past the candidates, they go by their scores."""
        leaves, probabilities = ranking.leaves, ranking.probabilities
        n_leaves = self.taxonomy.n_leaves if allowed is None else len(allowed)
        n_more = min(k, n_leaves) - leaves.shape[1]
        if n_more <= 0:
            return leaves[:, :k], probabilities[:, :k]
        by_score = self.scorer.leaf_model.candidates(X, k, allowed).leaves
        is_candidate = (by_score[:, :, None] == leaves[:, None, :]).any(axis=2)
        more = np.take_along_axis(by_score, np.argsort(is_candidate, axis=1, kind="stable")[:, :n_more], axis=1)
        each = unlisted_probability(probabilities, n_leaves) * (not self.link.is_independent)
        return np.hstack((leaves, more)), np.hstack((probabilities, each[:, None].repeat(n_more, 1)), dtype=np.float32)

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
            and set(self.reranker.names) <= set(self.scorer.sources.features(self.reranker.shortlist))
            and self.reranker.fits()
            and self.settings.multi_label == self.link.is_independent
            and (self.scope is None or self.scope.fits())
            and (self.blend is None or self.blend.n_leaves == n_leaves)
        ):
            raise ValueError("its arrays do not fit together")

    @cached_property
    def levels(self) -> Levels:
        return Levels.of(self.taxonomy)

    def _runs(
        self, X: csr_array, within: np.ndarray | None, width: int
    ) -> Iterator[tuple[np.ndarray, csr_array, np.ndarray | None]]:
        """Yield short runs of the rows that lie in one branch: their numbers, their features and its leaves."""
        for branch in [NO_LIMIT] if within is None else np.unique(within[within != NO_LEAF]).tolist():
            rows = np.arange(X.shape[0]) if within is None else np.flatnonzero(within == branch)
            allowed = None if branch == NO_LIMIT else self.taxonomy.branch_leaves[[branch]].indices
            for run, chunk in chunks(X if len(rows) == X.shape[0] else X[rows], width):
                yield rows[run], chunk, allowed

    def _given_branch(self, probabilities: np.ndarray, n_allowed: int) -> np.ndarray:
        """Where every allowed leaf is a candidate, one of the candidates is right."""
        if self.link.is_independent or probabilities.shape[1] < n_allowed:
            return self.link.given_one(probabilities)
        probabilities = np.minimum.accumulate(probabilities, axis=1)
        return probabilities / probabilities.sum(axis=1, keepdims=True).clip(1e-30)
