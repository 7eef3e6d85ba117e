"""The paper's objective, (1/n) Σ loss(margin) + λ · penalty(A). Parents share no coordinates, so each has its own part.

The sparse penalties, which the paper names as future work, are ‖A‖² + Σ_parents weight · norm(the parent's rows of A).
The square stays because the linear loss has no minimum without it. A parent's weight is the root mean square of the
rows' path contrasts there. That puts all the parents on one scale; with equal weights, the short steps and few rows of
the lower levels would be set to zero first.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.stage4_hierle.paper.design import Design
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy, first_children, path_indicator

PENALTIES = ("l2", "l1", "group")
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]  # a loss, its slope and its curvature, at each margin u


def exponential(margins: np.ndarray) -> Derivatives:
    """exp(-u), capped far above any value that a step could be accepted with."""
    values = np.exp(np.minimum(-margins, 300))
    return values, -values, values


def deviance(margins: np.ndarray) -> Derivatives:
    """log(1 + exp(-u))."""
    small = np.exp(-np.abs(margins))
    wrong = np.where(margins < 0, 1, small) / (1 + small)
    return np.log1p(small) - np.minimum(margins, 0), -wrong, wrong * (1 - wrong)


SMOOTH_LOSSES = {"exponential": exponential, "deviance": deviance}


@dataclass(frozen=True)
class Penalty:
    """The penalty at one parent. Its methods take that parent's rows of A, of shape (n_children - 1, width)."""

    coordinates: slice  # the parent's rows of A
    weight: float  # of the norm; 0 in the paper's own penalty
    is_group: bool  # a parent uses a feature for all of its children, or for none

    def value(self, A: np.ndarray) -> float:
        return float(np.vdot(A, A) + self.weight * self._sizes(A).sum())

    def prox(self, A: np.ndarray, step: float) -> np.ndarray:
        """The P that minimises ‖P - A‖²/2 + step · value(P)."""
        return self._soft_threshold(A, step * self.weight) / (1 + 2 * step)

    def minimiser(self, B: np.ndarray, lam: float) -> np.ndarray:
        """The A that minimises ⟨A, B⟩ + λ · value(A). That minimum is -λ‖A‖²."""
        return self._soft_threshold(B, lam * self.weight) / (-2 * lam)

    def max_lam(self, B: np.ndarray) -> float:
        """The least λ at which that minimiser is zero."""
        return float(self._sizes(B).max() / self.weight)

    def _sizes(self, A: np.ndarray) -> np.ndarray:
        """The size of each set of entries that becomes zero together. The norm is their sum."""
        return np.linalg.norm(A, axis=0) if self.is_group else np.abs(A)

    def _soft_threshold(self, A: np.ndarray, threshold: float) -> np.ndarray:
        return A * (1 - threshold / np.maximum(self._sizes(A), threshold)) if threshold else A


def penalties_by_parent(name: str, leaves: np.ndarray, embedding: Embedding) -> dict[int, Penalty]:
    """Make the penalty of each parent that has rows and two children or more."""
    tree = embedding.taxonomy
    shares = np.bincount(leaves, minlength=tree.n_leaves) @ path_indicator(tree) / len(leaves)
    shares[0] = 1
    # A row's contrast with the N - 1 siblings of its step is -N times that step.
    lengths = tree.n_children * embedding.lengths[tree.depth] * np.sqrt(shares)
    widths = np.maximum(tree.n_children - 1, 0)
    weights = {"l2": 0 * lengths, "l1": lengths / np.sqrt(widths.clip(1)), "group": lengths}[name]
    ends = np.cumsum(widths)
    return {
        parent: Penalty(slice(ends[parent] - widths[parent], ends[parent]), weights[parent], name == "group")
        for parent in np.flatnonzero(widths * shares).tolist()
    }


class Parent:
    """One parent's part, over the rows whose paths pass through it, and in its own coordinates of the embedding."""

    def __init__(self, design: Design, sizes: np.ndarray, step_length: float, penalty: Penalty, n_rows: int) -> None:
        """The rows of ``design`` come by true child, ``sizes`` of them for each. ``n_rows`` counts the whole tree's."""
        self.design, self.penalty, self.n_rows = design, penalty, n_rows
        self.simplex = Embedding(Taxonomy(map(str, range(len(sizes)))), top_length=step_length)
        self.children = np.repeat(np.arange(len(sizes)), sizes)
        # Where the true children stand in an array of margins. A child is not its own sibling: these do not count.
        self.truth = np.arange(len(design)), self.children

    def margins(self, A: np.ndarray) -> np.ndarray:
        """Return the true child's lead over each child: (rows, children)."""
        scores = self.design.times(self.simplex.along_steps(A)[1:].T)
        return scores[self.truth][:, None] - scores

    def contrast_product(self, alpha: np.ndarray) -> np.ndarray:
        """Return B = CᵀZ / n, where ``alpha`` weighs each row's contrast with each sibling, and is 0 at the truth."""
        contrasts = alpha.copy()
        contrasts[self.truth] = -alpha.sum(axis=1)
        by_child = self.design.sums(contrasts).T
        return self.simplex.sum_steps(np.vstack((0 * by_child[0], by_child))) / self.n_rows  # the root comes first


def parents(design: Design, leaves: np.ndarray, embedding: Embedding, penalty: str) -> Iterator[Parent]:
    """Yield the parts that add up to the objective."""
    tree = embedding.taxonomy
    first, rows_at = first_children(tree), path_indicator(tree)[leaves].tocsc()
    for node, own in penalties_by_parent(penalty, leaves, embedding).items():
        bounds = rows_at.indptr[first[node] : first[node + 1] + 1]
        rows = design.take(rows_at.indices[bounds[0] : bounds[-1]])
        yield Parent(rows, np.diff(bounds), embedding.lengths[tree.depth[node]], own, len(design))
