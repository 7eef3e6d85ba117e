"""What a fit leaves behind: the scores of every leaf, and the clues about the best few that the ranker weighs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import Taxonomy
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.reranking.neighbours import N_MEASURES, Neighbours
from pipeline.stage4_hierle.top_down import top_down_scores
from pipeline.stage4_hierle.weights.matrix import Weights

SHORTLIST = 10
CLEAR_LEAD = 0.7  # of the margin. Second opinions hardly ever overturn a larger lead, so none is sought
SCORES_AT_ONCE = 1 << 20
N_LANES = 32

# How many clues there are: from the scores alone; with the leaves' profiles; with the closed form and neighbours too.
PLAIN, SIZES, SECOND_OPINIONS = 5, 7, 11 + N_MEASURES


@dataclass(frozen=True)
class Shortlist:
    """A scorer's view of some rows."""

    scores: np.ndarray  # float32 (n, n_leaves)
    leaves: np.ndarray  # int32, best first
    clues: np.ndarray  # float32 (n, n_options, n_clues): of the first SHORTLIST leaves, then of "none of these"
    closed_form: np.ndarray | None  # (n,): the closed form's own answers


@dataclass(frozen=True)
class Scorer:
    """The fitted weights of any recipe."""

    closed_form: Weights  # over the leaves; or, for the recipe paper, A over the tree's nodes
    intercept: np.ndarray | None = None  # float32 (n_nodes,), for paper alone, which decodes from the top down
    margin: Weights | None = None
    neighbours: Neighbours | None = None
    leaf_profiles: np.ndarray | None = None  # float32 (n_leaves, 2): logs of relative size and of mean length

    @property
    def deciding(self) -> Weights:
        """The weights that draw up the shortlist."""
        return self.margin or self.closed_form

    @property
    def n_clues(self) -> int:
        """The number of clues that it can offer."""
        return PLAIN if self.leaf_profiles is None else SIZES if self.neighbours is None else SECOND_OPINIONS

    def scores(self, X: csr_array, tree: Taxonomy) -> np.ndarray:
        """Return float32 (n_rows, n_leaves)."""
        scores = self.deciding.scores(X)
        if self.intercept is None:
            return scores[:, : tree.n_leaves]
        return top_down_scores(scores + self.intercept, tree)

    def shortlist(
        self, X: csr_array, lengths: np.ndarray, tree: Taxonomy, n_clues: int, k: int = 0, closed_form: bool = False
    ) -> Shortlist:
        """Score rows that hold ``lengths`` terms, known or not, and list their best leaves, at least ``k`` of them."""
        scores = self.scores(X, tree)
        best = best_leaves(scores, max(k, SHORTLIST))
        clues = self._clues(X, lengths, scores, best[:, :SHORTLIST], n_clues)
        if not closed_form:
            return Shortlist(scores, best, clues, None)
        return Shortlist(scores, best, clues, (self.closed_form.scores(X) if self.margin else scores).argmax(axis=1))

    def _clues(self, X: csr_array, lengths: np.ndarray, scores: np.ndarray, listed: np.ndarray, n: int) -> np.ndarray:
        own = np.take_along_axis(scores, listed, axis=1)
        length = np.log(1 + lengths.astype(np.float32))[:, None]
        first = np.arange(listed.shape[1]) == 0
        columns = [own, own - np.where(first, own[:, 1:2], own[:, :1]), first, length, np.float32(0)]
        if n > PLAIN and self.leaf_profiles is not None:
            columns += [self.leaf_profiles[listed, 0], np.abs(self.leaf_profiles[listed, 1] - length)]
        clues = np.zeros((len(listed), min(SHORTLIST + 1, scores.shape[1]), n), np.float32)
        for number, column in enumerate(columns):
            clues[:, :SHORTLIST, number] = column
        if n > SIZES and self.neighbours is not None:
            rows = np.flatnonzero(clues[:, 0, 1] < CLEAR_LEAD)
            clues[rows, :SHORTLIST, SIZES:] = self._second_opinions(X[rows], listed[rows], self.neighbours)
        if clues.shape[1] > SHORTLIST:  # "none of these" takes after the last leaf
            clues[:, -1, :PLAIN], clues[:, -1, PLAIN - 1] = clues[:, -2, :PLAIN], 1
        return clues

    def _second_opinions(self, X: csr_array, listed: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        closed = np.take_along_axis(self.closed_form.scores(X), listed, axis=1)
        near = neighbours.measures(X, listed, len(self.closed_form.parent))
        lags = (clue - clue.max(axis=1, keepdims=True) for clue in (closed, near[:, :, 0]))
        return np.dstack((np.ones_like(closed), closed, *lags, near))

    def fits(self, n_terms: int, tree: Taxonomy) -> bool:
        """Whether every array has the shape, and every position the range, that the kernels assume."""
        n_nodes = tree.n_leaves if self.intercept is None else tree.n_nodes
        shapes = (self.intercept, (n_nodes,)), (self.leaf_profiles, (tree.n_leaves, 2))
        return (
            all(array is None or (array.dtype, array.shape) == (np.float32, shape) for array, shape in shapes)
            and self.closed_form.fits(n_terms)
            and len(self.closed_form.parent) == n_nodes
            and (self.margin is None or (self.margin.fits(n_terms) and len(self.margin.parent) >= n_nodes))
            and (self.neighbours is None or self.neighbours.fits(n_terms, tree.n_leaves))
        )


def leaf_profiles(sizes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return a scorer's profiles, from each leaf's documents and their mean number of terms."""
    return np.log1p(np.column_stack((sizes, lengths)), dtype=np.float32) - np.log1p([sizes.mean(), 0], dtype=np.float32)


def chunks(X: csr_array, tree: Taxonomy) -> Iterator[tuple[slice, csr_array]]:
    """Split X into runs of rows whose scores fit in the processor's cache."""
    size = max(SCORES_AT_ONCE // tree.n_nodes, 64)
    for start in range(0, X.shape[0], size):
        indptr = X.indptr[start : start + size + 1]
        entries = slice(indptr[0], indptr[-1])
        chunk = csr_array((X.data[entries], X.indices[entries], indptr - indptr[0]), (len(indptr) - 1, X.shape[1]))
        yield slice(start, start + size), chunk


def best_leaves(scores: np.ndarray, k: int) -> np.ndarray:
    """Return each row's ``k`` best leaves, best first. The lower number wins a tie."""
    best = np.zeros((len(scores), min(k, scores.shape[1])), np.int32)
    _best(scores, best)
    return best


@kernel
def _best(scores: np.ndarray, best: np.ndarray) -> None:
    k, n_leaves = best.shape[1], scores.shape[1]
    row, highest = np.full(n_leaves + N_LANES, -np.inf, np.float32), np.empty(N_LANES, np.float32)
    for i in range(len(scores)):
        for leaf in range(n_leaves):
            row[leaf] = scores[i, leaf]
        # Deal the leaves into lanes. No leaf below the k-th best of the lanes' best is wanted, and few lie above it.
        highest[:] = -np.inf
        for start in range(n_leaves // N_LANES + 1):
            for lane in range(N_LANES):
                highest[lane] = max(highest[lane], row[start * N_LANES + lane])
        bar, n = np.float32(-np.inf), 0
        for lane in range(N_LANES):
            n_as_high = np.int32(0)
            for other in range(N_LANES):
                n_as_high = np.int32(n_as_high + (highest[other] >= highest[lane]))
            bar = max(bar, highest[lane] if n_as_high >= k else bar)
        for leaf in range(n_leaves):
            if row[leaf] >= bar and (n < k or row[leaf] > row[best[i, k - 1]]):
                place = min(n, k - 1)
                while place > 0 and row[best[i, place - 1]] < row[leaf]:
                    best[i, place] = best[i, place - 1]
                    place -= 1
                best[i, place] = leaf
                n += 1
