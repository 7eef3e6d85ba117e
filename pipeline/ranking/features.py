"""What the reranker sees of each candidate. A model stores the names of its features, so a name keeps its meaning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.link import Link
from pipeline.ranking.names import COVER, EARLY, RARITY, SHARE, SIZE, WORDS, Names
from pipeline.ranking.neighbours import MAX_CANDIDATES, NEAREST, SECOND, SEEN, Neighbours
from pipeline.stage4_hierle.leaf_models import Candidates, WholePathModel

# Skip the costlier features when the top two scores differ by more than this: they hardly ever overturn it.
CLEAR_LEAD = 0.7


class Shortlist(NamedTuple):
    """Which leaves are candidates."""

    n_candidates: int = 20
    n_reranked: int = 10  # of them; the others share the probability of "none of these"
    is_wide: bool = False  # the centroids, the nearest rows and the names propose candidates too

    def fits(self, link: Link) -> bool:
        """Whether the kernels can take it."""
        is_whole = self.n_reranked == self.n_candidates
        return 1 < self.n_reranked <= min(self.n_candidates, MAX_CANDIDATES) and (
            is_whole or not (link.is_independent or self.is_wide)
        )


@dataclass(frozen=True)
class FeatureSources:
    """What a fit keeps for the reranker to consult, beside the leaf model's scores."""

    leaf_profiles: np.ndarray | None = None  # float32 (n_leaves, 2): logs of relative size and of mean length
    centroids: WholePathModel | None = None
    neighbours: Neighbours | None = None
    names: Names | None = None
    cooccurrence: csr_array | None = None  # with several labels: [a, b] is the share of a's rows that have b too

    def features(self, shortlist: Shortlist) -> tuple[str, ...]:
        """Return the names of the features that these sources can give."""
        has_rows = self.leaf_profiles is not None and self.centroids is not None and self.neighbours is not None
        is_there = {
            SCORES: True,
            SIZES: self.leaf_profiles is not None,
            CENTROIDS: has_rows,
            NEIGHBOURS: has_rows,
            NAMES: self.names is not None,
            DESCRIPTIONS: self.names is not None and self.names.has_descriptions,
            OTHER_LABELS: self.cooccurrence is not None,
        }
        in_full = shortlist.n_reranked == shortlist.n_candidates
        return tuple(
            name
            for name, feature in FEATURES.items()
            if is_there[feature.source]
            and (in_full or name not in _OF_FULL_LISTS)
            and (shortlist.is_wide or name not in _OF_WIDE_LISTS)
        )

    def fits(self, n_terms: int, n_leaves: int) -> bool:
        """Whether every array has the shape, and every position the range, that the kernels assume."""
        profiles = self.leaf_profiles
        return (
            (profiles is None or (profiles.dtype, profiles.shape) == (np.float32, (n_leaves, 2)))
            and (self.centroids is None or self.centroids.fits(n_terms))
            and (self.neighbours is None or self.neighbours.fits(n_terms, n_leaves))
            and (self.names is None or self.names.fits(n_terms, n_leaves))
            and (self.cooccurrence is None or self.cooccurrence.shape == (n_leaves, n_leaves))
        )


@dataclass(frozen=True)
class Shortlisted:
    """Some rows and their candidates, with the costlier measures worked out on first use."""

    X: csr_array
    n_terms: np.ndarray  # (n,): each text's distinct terms, known or not
    leaves: np.ndarray  # (n, k), best first
    scores: np.ndarray  # (n, k)
    sources: FeatureSources
    skips_clear_leads: bool
    voted: Candidates | None = None  # the leaves of the nearest rows, with their shares of the votes

    def values(self, names: Sequence[str], with_none: bool) -> np.ndarray:
        """Return float32 (len(names), n, k); ``with_none`` adds a last candidate that means "none of these"."""
        n, k = self.leaves.shape
        values = np.zeros((len(names), n, k + with_none), np.float32)
        for name, own in zip(names, values, strict=True):
            own[:, :k] = FEATURES[name].value(self)
            if with_none and name in SCORE_FEATURES:  # it takes after the last leaf
                own[:, k] = 1 if name == "is_none" else own[:, k - 1]
        return values

    @cached_property
    def log_length(self) -> np.ndarray:
        return np.log(1 + self.n_terms.astype(np.float32))[:, None]

    @cached_property
    def is_best(self) -> np.ndarray:
        return np.arange(self.leaves.shape[1]) == 0

    @cached_property
    def lead(self) -> np.ndarray:
        """Each score less the best of the others."""
        return self.scores - np.where(self.is_best, self.scores[:, :2][:, -1:], self.scores[:, :1])

    @cached_property
    def is_close(self) -> np.ndarray:
        return (self.lead[:, 0] < CLEAR_LEAD) | (not self.skips_clear_leads)

    @cached_property
    def profiles(self) -> np.ndarray:
        assert self.sources.leaf_profiles is not None
        return self.sources.leaf_profiles.T[:, self.leaves]

    @cached_property
    def centroid_scores(self) -> np.ndarray:
        assert self.sources.centroids is not None
        return self._of_close_calls(self.sources.centroids.weights.scores_at)

    @cached_property
    def neighbours(self) -> np.ndarray:
        assert self.sources.neighbours is not None and self.sources.leaf_profiles is not None
        neighbours, n_leaves = self.sources.neighbours, len(self.sources.leaf_profiles)
        return self._of_close_calls(lambda X, leaves: neighbours.measures(X, leaves, n_leaves).transpose(2, 0, 1))

    @cached_property
    def votes(self) -> np.ndarray:
        assert self.voted is not None
        return np.einsum("nkm,nm->nk", self.leaves[:, :, None] == self.voted.leaves[:, None, :], self.voted.scores)

    @cached_property
    def siblings(self) -> np.ndarray:
        """The share of a softmax of the scores that goes to each candidate's siblings."""
        assert self.sources.centroids is not None
        tree, shares = self.sources.centroids.tree, Link().probabilities(4 * self.scores)
        parents = tree.parent[tree.leaves[self.leaves]]
        return np.einsum("nkm,nm->nk", parents[:, :, None] == parents[:, None, :], shares) - shares

    @cached_property
    def names(self) -> np.ndarray:
        assert self.sources.names is not None
        return self._of_close_calls(self.sources.names.matches)

    @cached_property
    def descriptions(self) -> np.ndarray:
        names = self.sources.names
        assert names is not None
        return self._of_close_calls(lambda X, leaves: names.matches(X, leaves + np.int32(names.n_leaves)))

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

    def _of_close_calls(self, measure: Callable[[csr_array, np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the measures (..., n, k), which are 0 where the call is not close."""
        if self.is_close.all():
            return measure(self.X, self.leaves)
        close = measure(self._close_rows, self.leaves[self.is_close])
        measures = np.zeros((*close.shape[:-2], *self.leaves.shape), np.float32)
        measures[..., self.is_close, :] = close
        return measures


class Feature(NamedTuple):
    """One input of the reranker."""

    source: str  # as ``explain`` calls it
    value: Callable[[Shortlisted], np.ndarray | float]  # broadcasts to (n, k)


SCORES = "(calibration)"
SIZES = "(size of the category)"
CENTROIDS = "(typical words of the category)"
NEIGHBOURS = "(similar training rows)"
NAMES = "(name of the category)"
DESCRIPTIONS = "(description of the category)"
OTHER_LABELS = "(labels that go together)"


def _gap(values: np.ndarray) -> np.ndarray:
    return values - np.asfortranarray(values).max(axis=1, keepdims=True)  # NumPy is slow along a short last axis


FEATURES = {
    "score": Feature(SCORES, lambda rows: rows.scores),
    "lead": Feature(SCORES, lambda rows: rows.lead),
    "is_best": Feature(SCORES, lambda rows: rows.is_best),
    "log_length": Feature(SCORES, lambda rows: rows.log_length),
    "is_none": Feature(SCORES, lambda rows: 0.0),
    "log_rank": Feature(SCORES, lambda rows: np.log1p(np.arange(rows.leaves.shape[1]))),
    "best_score": Feature(SCORES, lambda rows: rows.scores[:, :1]),
    "gap_above": Feature(SCORES, lambda rows: np.diff(rows.scores, axis=1, prepend=rows.scores[:, :1])),
    "gap_below": Feature(SCORES, lambda rows: np.diff(rows.scores, axis=1, append=rows.scores[:, -1:])),
    "leaf_size": Feature(SIZES, lambda rows: rows.profiles[0]),
    "length_gap": Feature(SIZES, lambda rows: np.abs(rows.profiles[1] - rows.log_length)),
    "is_close": Feature(CENTROIDS, lambda rows: rows.is_close[:, None]),
    "centroid_score": Feature(CENTROIDS, lambda rows: rows.centroid_scores),
    "centroid_gap": Feature(CENTROIDS, lambda rows: _gap(rows.centroid_scores)),
    "nearest_gap": Feature(NEIGHBOURS, lambda rows: _gap(rows.neighbours[NEAREST])),
    "nearest_cosine": Feature(NEIGHBOURS, lambda rows: rows.neighbours[NEAREST]),
    "second_cosine": Feature(NEIGHBOURS, lambda rows: rows.neighbours[SECOND]),
    "seen_share": Feature(NEIGHBOURS, lambda rows: rows.neighbours[SEEN]),
    "second_gap": Feature(NEIGHBOURS, lambda rows: _gap(rows.neighbours[SECOND])),
    "seen_gap": Feature(NEIGHBOURS, lambda rows: _gap(rows.neighbours[SEEN])),
    "votes": Feature(NEIGHBOURS, lambda rows: np.sqrt(rows.votes)),
    "siblings": Feature(CENTROIDS, lambda rows: rows.siblings),
    "name_share": Feature(NAMES, lambda rows: rows.names[SHARE]),
    "name_gap": Feature(NAMES, lambda rows: _gap(rows.names[SHARE])),
    "name_early": Feature(NAMES, lambda rows: rows.names[EARLY]),
    "name_cover": Feature(NAMES, lambda rows: rows.names[COVER]),
    "name_cover_gap": Feature(NAMES, lambda rows: _gap(rows.names[COVER])),
    "name_size": Feature(NAMES, lambda rows: rows.names[SIZE]),
    "name_words": Feature(NAMES, lambda rows: rows.names[WORDS]),
    "name_rarity": Feature(NAMES, lambda rows: rows.names[RARITY]),
    "description_share": Feature(DESCRIPTIONS, lambda rows: rows.descriptions[SHARE]),
    "description_cover": Feature(DESCRIPTIONS, lambda rows: rows.descriptions[COVER]),
    "with_best": Feature(OTHER_LABELS, lambda rows: rows.cooccurrence[:, :, 0]),
    "with_leaders": Feature(OTHER_LABELS, lambda rows: rows.support),
    "companions": Feature(OTHER_LABELS, lambda rows: rows.n_companions),
    "best_companions": Feature(OTHER_LABELS, lambda rows: rows.n_companions[:, :1]),
}
SCORE_FEATURES: tuple[str, ...] = ("score", "lead", "is_best", "log_length", "is_none")  # these only calibrate
_OF_FULL_LISTS = "log_rank", "best_score", "gap_above", "gap_below"
_OF_WIDE_LISTS = "votes", "siblings"
