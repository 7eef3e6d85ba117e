"""What the reranker sees of each candidate. A model stores the names of its features, so a name keeps its meaning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.neighbours import NEAREST, SECOND, SEEN, Neighbours
from pipeline.stage4_hierle.leaf_models import WholePathModel

N_CANDIDATES = 20
N_RERANKED = 10  # of them, with one label a row
# Skip the centroid and k-NN features when the top two scores differ by more than this: they hardly ever overturn it.
CLEAR_LEAD = 0.7


@dataclass(frozen=True)
class FeatureSources:
    """What a fit keeps for the reranker to consult, beside the leaf model's scores."""

    leaf_profiles: np.ndarray | None = None  # float32 (n_leaves, 2): logs of relative size and of mean length
    centroids: WholePathModel | None = None
    neighbours: Neighbours | None = None
    cooccurrence: csr_array | None = None  # with several labels: [a, b] is the share of a's rows that have b too

    @property
    def is_multi_label(self) -> bool:
        """Whether a row may have several labels."""
        return self.cooccurrence is not None

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the features that these sources can give."""
        names = SCORE_FEATURES
        if self.leaf_profiles is not None:
            names += LEAF_FEATURES
        if self.centroids is not None and self.neighbours is not None:
            names += CLOSE_CALL_FEATURES
        if self.is_multi_label:
            names += MULTI_LABEL_FEATURES
        return names

    def fits(self, n_terms: int, n_leaves: int) -> bool:
        """Whether every array has the shape, and every position the range, that the kernels assume."""
        profiles = self.leaf_profiles
        return (
            (profiles is None or (profiles.dtype, profiles.shape) == (np.float32, (n_leaves, 2)))
            and (self.centroids is None or self.centroids.fits(n_terms))
            and (self.neighbours is None or self.neighbours.fits(n_terms, n_leaves))
            and (self.cooccurrence is None or self.cooccurrence.shape == (n_leaves, n_leaves))
        )


def leaf_profiles(sizes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the profiles of leaves, from each one's documents and their mean number of terms."""
    profiles = np.log1p(np.column_stack((sizes, lengths)), dtype=np.float32)
    return profiles - np.log1p([sizes.mean(), 0], dtype=np.float32)


@dataclass(frozen=True)
class Context:
    """Some rows and their candidates, with the costlier measures worked out on first use."""

    X: csr_array
    n_terms: np.ndarray  # (n,): each text's distinct terms, known or not
    leaves: np.ndarray  # (n, k), best first
    scores: np.ndarray  # (n, k)
    sources: FeatureSources

    @cached_property
    def log_length(self) -> np.ndarray:
        return np.log(1 + self.n_terms.astype(np.float32))[:, None]

    @cached_property
    def is_best(self) -> np.ndarray:
        return np.arange(self.leaves.shape[1]) == 0

    @cached_property
    def lead(self) -> np.ndarray:
        """Each score less the best of the others."""
        return self.scores - np.where(self.is_best, self.scores[:, 1:2], self.scores[:, :1])

    @cached_property
    def is_close(self) -> np.ndarray:
        return (self.lead[:, 0] < CLEAR_LEAD) | self.sources.is_multi_label

    @cached_property
    def profiles(self) -> np.ndarray:
        assert self.sources.leaf_profiles is not None
        return self.sources.leaf_profiles[self.leaves]

    @cached_property
    def centroid_scores(self) -> np.ndarray:
        """(n, k), and 0 where the call is not close."""
        assert self.sources.centroids is not None
        scores = np.zeros_like(self.scores)
        scores[self.is_close] = self.sources.centroids.weights.scores_at(self._close_rows, self.leaves[self.is_close])
        return scores

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(n, k, 3) as ``Neighbours.measures`` gives them, and 0 where the call is not close."""
        assert self.sources.neighbours is not None and self.sources.leaf_profiles is not None
        n_leaves = len(self.sources.leaf_profiles)
        close = self.sources.neighbours.measures(self._close_rows, self.leaves[self.is_close], n_leaves)
        measures = np.zeros((len(self.leaves), *close.shape[1:]), np.float32)
        measures[self.is_close] = close
        return measures

    @cached_property
    def cooccurrence(self) -> np.ndarray:
        """(n, k, 3): for each of the three best candidates, the share of its rows that have each candidate too."""
        assert self.sources.cooccurrence is not None
        best, other = np.broadcast_arrays(self.leaves[:, None, :3], self.leaves[:, :, None])
        return self.sources.cooccurrence[best.ravel(), other.ravel()].reshape(best.shape)

    @cached_property
    def support(self) -> np.ndarray:
        """The co-occurrence with the three best candidates, each counted by its score."""
        return np.einsum("nkb,nb->nk", self.cooccurrence, self.scores[:, :3].clip(0))

    @cached_property
    def n_companions(self) -> np.ndarray:
        """The mean number of other labels on each candidate's rows."""
        assert self.sources.cooccurrence is not None
        return self.sources.cooccurrence.sum(axis=1)[self.leaves]

    @cached_property
    def _close_rows(self) -> csr_array:
        return self.X[np.flatnonzero(self.is_close)]


def _gap_to_highest(values: np.ndarray) -> np.ndarray:
    return values - values.max(axis=1, keepdims=True)


# Each gives values that broadcast to (n, k).
FEATURES: dict[str, Callable[[Context], np.ndarray | float]] = {
    "score": lambda rows: rows.scores,
    "lead": lambda rows: rows.lead,
    "is_best": lambda rows: rows.is_best,
    "log_length": lambda rows: rows.log_length,
    "is_none": lambda rows: 0.0,
    "leaf_size": lambda rows: rows.profiles[:, :, 0],
    "length_gap": lambda rows: np.abs(rows.profiles[:, :, 1] - rows.log_length),
    "is_close": lambda rows: rows.is_close[:, None],
    "centroid_score": lambda rows: rows.centroid_scores,
    "centroid_gap": lambda rows: _gap_to_highest(rows.centroid_scores),
    "nearest_gap": lambda rows: _gap_to_highest(rows.neighbours[:, :, NEAREST]),
    "nearest_cosine": lambda rows: rows.neighbours[:, :, NEAREST],
    "second_cosine": lambda rows: rows.neighbours[:, :, SECOND],
    "seen_share": lambda rows: rows.neighbours[:, :, SEEN],
    "second_gap": lambda rows: _gap_to_highest(rows.neighbours[:, :, SECOND]),
    "seen_gap": lambda rows: _gap_to_highest(rows.neighbours[:, :, SEEN]),
    "log_rank": lambda rows: np.log1p(np.arange(rows.leaves.shape[1])),
    "best_score": lambda rows: rows.scores[:, :1],
    "gap_above": lambda rows: np.diff(rows.scores, axis=1, prepend=rows.scores[:, :1]),
    "gap_below": lambda rows: np.diff(rows.scores, axis=1, append=rows.scores[:, -1:]),
    "with_best": lambda rows: rows.cooccurrence[:, :, 0],
    "with_leaders": lambda rows: rows.support,
    "companions": lambda rows: rows.n_companions,
    "best_companions": lambda rows: rows.n_companions[:, :1],
}
SCORE_FEATURES: tuple[str, ...] = ("score", "lead", "is_best", "log_length", "is_none")
LEAF_FEATURES = ("leaf_size", "length_gap")
CLOSE_CALL_FEATURES = (
    "is_close",
    "centroid_score",
    "centroid_gap",
    "nearest_gap",
    "nearest_cosine",
    "second_cosine",
    "seen_share",
    "second_gap",
    "seen_gap",
)
MULTI_LABEL_FEATURES = (
    *("log_rank", "best_score", "gap_above", "gap_below"),
    *("with_best", "with_leaders", "companions", "best_companions"),
)


def feature_values(names: Sequence[str], context: Context, with_none: bool) -> np.ndarray:
    """Return float32 (n, k, len(names)); ``with_none`` adds a last candidate that means "none of these"."""
    n, k = context.leaves.shape
    values = np.zeros((n, k + with_none, len(names)), np.float32)
    for column, name in enumerate(names):
        values[:, :k, column] = FEATURES[name](context)
        if with_none and name in SCORE_FEATURES:  # it takes after the last leaf
            values[:, k, column] = 1 if name == "is_none" else values[:, k - 1, column]
    return values
