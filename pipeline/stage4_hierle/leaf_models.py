"""A leaf model turns features into each row's best leaves, and says what each term added to a score."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage4_hierle.paper.decoding import top_down_scores
from pipeline.stage4_hierle.weights.matrix import Weights, best_columns
from pipeline.tree.taxonomy import Taxonomy, leaf_steps, path_indicator

VALUES_PER_CHUNK = 1 << 20


class Candidates(NamedTuple):
    """The best k leaves of n rows."""

    leaves: np.ndarray  # int32 (n, k), best first
    scores: np.ndarray  # float32 (n, k)


def chunks(X: csr_array, width: int) -> Iterator[tuple[slice, csr_array]]:
    """Split X into runs of rows, such that ``width`` numbers for each row fit in the processor's cache."""
    size = max(VALUES_PER_CHUNK // max(width, 512), 64)
    for start in range(0, X.shape[0], size):
        indptr = X.indptr[start : start + size + 1]
        entries = slice(indptr[0], indptr[-1])
        chunk = csr_array((X.data[entries], X.indices[entries], indptr - indptr[0]), (len(indptr) - 1, X.shape[1]))
        yield slice(start, start + size), chunk


@dataclass(frozen=True)
class WholePathModel:
    """Every leaf has a score, and the highest wins. The first nodes of ``weights`` are the leaves."""

    weights: Weights
    tree: Taxonomy

    def candidates(self, X: csr_array, k: int, allowed: np.ndarray | None = None) -> Candidates:
        """Return each row's ``k`` best leaves, of all or of the ``allowed`` ones."""
        if allowed is None:
            return Candidates(*self.weights.best_leaves(X, self.tree.n_leaves, k))
        runs = (chunk for _, chunk in chunks(X, len(allowed)))
        return best_of((self.weights.scores_at(run, np.tile(allowed, (run.shape[0], 1))) for run in runs), k, allowed)

    def contributions(self, X: csr_array, leaves: np.ndarray) -> np.ndarray:
        """Return what each entry of ``X`` adds to the score of its row's leaf."""
        return self.weights.contributions(X, leaves)

    def lead(self, x: csr_array, leaf: int, other: int, level: int) -> tuple[np.ndarray, float | None]:
        """Split the lead of ``leaf`` over ``other``, whose paths part at ``level``, for the one row ``x``.

        Returns each entry's part in it, and the intercept's part if the model has one.
        """
        return self.contributions(x, np.array([leaf])) - self.contributions(x, np.array([other])), None

    def distinctive_weights(self, terms: np.ndarray) -> csr_array:
        """Return (n_nodes, len(terms)): the mean weight of the leaves below a node, less that of the other leaves."""
        by_leaf = self.weights.to_csr(terms).T.tocsr()[: self.tree.n_leaves]
        below = path_indicator(self.tree).T.tocsr()
        by_node = below @ by_leaf
        n_inside = np.repeat(below.sum(axis=1), np.diff(by_node.indptr))
        n_outside = (self.tree.n_leaves - n_inside).clip(1)
        outside = by_leaf.sum(axis=0)[by_node.indices] - by_node.data
        by_node.data = by_node.data / n_inside - outside / n_outside
        return by_node

    def fits(self, n_terms: int) -> bool:
        """Whether every array has the shape, and every position the range, that the kernels assume."""
        return self.weights.fits(n_terms) and self.weights.n_nodes >= self.tree.n_leaves


@dataclass(frozen=True)
class TopDownModel:
    """The paper's rule: from the root, always to the child of the highest score. ``weights`` has the tree's nodes."""

    weights: Weights
    intercept: np.ndarray  # float32 (n_nodes,)
    tree: Taxonomy

    def candidates(self, X: csr_array, k: int, allowed: np.ndarray | None = None) -> Candidates:
        leaves = np.arange(self.tree.n_leaves) if allowed is None else allowed
        by_node = (self.weights.scores(chunk) + self.intercept for _, chunk in chunks(X, self.tree.n_nodes))
        return best_of((top_down_scores(scores, self.tree)[:, leaves] for scores in by_node), k, leaves)

    def contributions(self, X: csr_array, leaves: np.ndarray) -> np.ndarray:
        return np.sum([self.weights.contributions(X, nodes) for nodes in leaf_steps(self.tree)[leaves].T], axis=0)

    def lead(self, x: csr_array, leaf: int, other: int, level: int) -> tuple[np.ndarray, float | None]:
        ours, theirs = leaf_steps(self.tree)[[leaf, other], level, None]
        by_entry = self.weights.contributions(x, ours) - self.weights.contributions(x, theirs)
        return by_entry, float(self.intercept[ours[0]] - self.intercept[theirs[0]])

    def distinctive_weights(self, terms: np.ndarray) -> csr_array:
        """A node's own weights, which already set it against its siblings."""
        return self.weights.to_csr(terms).T.tocsr()

    def fits(self, n_terms: int) -> bool:
        return (
            self.weights.fits(n_terms)
            and self.weights.n_nodes == self.tree.n_nodes
            and (self.intercept.dtype, self.intercept.shape) == (np.float32, (self.tree.n_nodes,))
        )


LeafModel = WholePathModel | TopDownModel  # they have the same methods


def best_of(runs: Iterable[np.ndarray], k: int, leaves: np.ndarray) -> Candidates:
    """Choose from the scores of runs of rows, whose columns are these ``leaves``."""
    columns, scores = map(np.concatenate, zip(*(best_columns(run, k) for run in runs), strict=True))
    return Candidates(leaves[columns].astype(np.int32), scores)
