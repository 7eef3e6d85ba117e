"""Stages 1 to 4, fitted and chained: texts in, paths and their confidence out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.labels.taxonomy import LabelPath, Taxonomy
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counts import count_terms
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage4_hierle.confidence import leaf_probabilities, level_confidence, level_ranges
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.stage4_hierle.scorer import PLAIN, Scorer, chunks

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Predictions:
    """A model's answers to n texts, before any back-off."""

    leaves: np.ndarray  # int32 (n, k): best first, padded with -1; all -1 for a text with no known term
    confidences: np.ndarray  # float32 (n, k)
    level_confidence: np.ndarray  # float32 (n, depth): of the best path's named steps, padded with NaN
    n_words: np.ndarray  # int32 (n,)
    n_unknown: np.ndarray  # int32 (n,)
    centroid_leaves: np.ndarray | None = None  # int32 (n,): the nearest centroids, if asked for


@dataclass(frozen=True)
class Model:
    """Everything that answers, and what is known of how it was made."""

    settings: Settings
    taxonomy: Taxonomy  # of the leaves that had documents
    leaf_sizes: np.ndarray
    empty_paths: list[LabelPath]  # declared, but without documents
    vocabulary: Vocabulary
    scorer: Scorer
    ranker: Reranker
    spellings: SurfaceForms
    archive: UpdateState | None  # the recipe fast keeps its tally, for updates
    info: dict[str, Any]
    provenance: dict[str, Any] = field(default_factory=dict)  # the command's notes; no part of the model's digest

    @property
    def tokeniser(self) -> Tokeniser:
        """Stage 1, as it was in training."""
        return Tokeniser.from_settings(self.settings)

    def predict(self, texts: "pa.Array", top_k: int = 3, centroids: bool = False) -> Predictions:
        """Answer each text on its own: no figure is taken from the batch."""
        counts = count_terms(self.tokeniser(texts.to_pylist()), self.settings.words_only)
        X, lengths = self.vocabulary.features(counts), np.diff(counts.matrix.indptr)
        n, tree = len(texts), self.taxonomy
        k = min(max(top_k, 1), tree.n_leaves)
        leaves, confidences = np.empty((n, k), np.int32), np.empty((n, k), np.float32)
        levels, closed = np.empty((n, self._ranges.shape[1]), np.float32), np.empty(n, np.int32)
        for rows, chunk in chunks(X, tree):
            listed = self.scorer.shortlist(chunk, lengths[rows], tree, self.ranker.n_clues, k, centroids)
            ranked, probabilities = leaf_probabilities(listed, self.ranker)
            leaves[rows] = ranked[:, :k]
            confidences[rows] = np.minimum.accumulate(np.take_along_axis(probabilities, ranked[:, :k], axis=1), axis=1)
            levels[rows] = level_confidence(probabilities, self._ranges[ranked[:, 0]])
            closed[rows] = -1 if listed.closed_form is None else listed.closed_form
        blank = np.diff(X.indptr) == 0
        leaves[blank], confidences[blank], levels[blank], closed[blank] = -1, np.nan, np.nan, -1
        n_words, n_unknown = self.vocabulary.word_counts(counts).T
        return Predictions(leaves, confidences, levels, n_words, n_unknown, closed if centroids else None)

    def check(self) -> None:
        """Raise ValueError if the arrays do not fit together. The kernels check no bounds."""
        if not (
            self.taxonomy.n_leaves > 1
            and (self.leaf_sizes.dtype, self.leaf_sizes.shape) == (np.int64, (self.taxonomy.n_leaves,))
            and (self.spellings.keys.dtype, self.spellings.keys.ndim) == (np.uint64, 1)
            and self.vocabulary.fits()
            and self.scorer.fits(len(self.vocabulary.keys), self.taxonomy)
            and self.ranker.n_clues in (PLAIN, self.scorer.n_clues)
            and self.ranker.fits()
        ):
            raise ValueError("its arrays do not fit together")

    @cached_property
    def _ranges(self) -> np.ndarray:
        return level_ranges(self.taxonomy)
