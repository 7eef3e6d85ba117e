"""From the probabilities of the leaves to a confidence for every step of a path."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.link import Link
from pipeline.runtime.jit import kernel
from pipeline.tree.taxonomy import Taxonomy, leaf_steps


def unlisted_probability(probabilities: np.ndarray, n_leaves: int) -> np.ndarray:
    """Return the probability of each leaf that is not among a row's candidates: an equal share of what they leave."""
    n_unlisted = n_leaves - probabilities.shape[1]
    return (1 - probabilities.sum(axis=1, dtype=float)).clip(0) / (n_unlisted or np.inf)


@dataclass(frozen=True)
class Levels:
    """Works out the confidence of each step of a path, from the probabilities of the leaves below it by any route."""

    steps: np.ndarray  # int32 (n_leaves, depth): each path's named steps, padded with -1
    ancestors: csr_array  # the tree's ancestor matrix
    n_below: np.ndarray  # (n_nodes,): the leaves that a row may have, below each node
    n_leaves: int  # the same in all

    @classmethod
    def of(cls, tree: Taxonomy) -> "Levels":
        lengths = np.array([len(path) for path in tree.leaf_paths])
        steps = np.where(np.arange(lengths.max()) < lengths[:, None], leaf_steps(tree)[:, : lengths.max()], -1)
        matrix = tree.ancestor_matrix
        return cls(steps.astype(np.int32), matrix, np.bincount(matrix.indices, minlength=tree.n_nodes), tree.n_leaves)

    def within(self, allowed: np.ndarray) -> "Levels":
        """Prepare for rows that are known to have a label among the ``allowed`` leaves."""
        n_below = np.bincount(self.ancestors[allowed].indices, minlength=len(self.n_below))
        return replace(self, n_below=n_below, n_leaves=len(allowed))

    def confidence(self, link: Link, path: np.ndarray, leaves: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return float32 (n, depth), padded with NaN: the probability that a label lies at or below each step.

        Several labels are taken to be independent.
        """
        steps = self.steps[path]
        if link.is_independent:
            sums = -np.expm1(self._sums(steps, leaves, np.log1p(-probabilities.astype(float).clip(0, 1 - 1e-9))))
        else:
            unlisted = unlisted_probability(probabilities, self.n_leaves)[:, None]
            sums = self._sums(steps, leaves, probabilities - unlisted) + unlisted * self.n_below[steps]
        if not link.is_independent or self.n_leaves < len(self.steps):
            sums = np.where(self.n_below[steps] == self.n_leaves, 1, sums.clip(0, 1))
        sums = np.minimum.accumulate(sums, axis=1)  # against rounding alone
        return np.where(steps >= 0, sums, np.nan).astype(np.float32)

    def _sums(self, steps: np.ndarray, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(steps.shape)
        levels = np.full(len(self.n_below) + 1, -1, np.int32)
        ancestors = self.ancestors.indptr, self.ancestors.indices
        _sum_below(steps, leaves, np.ascontiguousarray(values), *ancestors, levels, sums)
        return sums


@kernel
def _sum_below(
    steps: np.ndarray,
    leaves: np.ndarray,
    values: np.ndarray,
    ancestor_starts: np.ndarray,
    ancestors: np.ndarray,
    levels: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each candidate's value to the steps that are among its ancestors. The spare last level takes the padding."""
    for row in range(len(sums)):
        for level in range(steps.shape[1]):
            levels[steps[row, level]] = level
        for k in range(leaves.shape[1]):
            if leaves[row, k] >= 0:
                for j in range(ancestor_starts[leaves[row, k]], ancestor_starts[leaves[row, k] + 1]):
                    if levels[ancestors[j]] >= 0:
                        sums[row, levels[ancestors[j]]] += values[row, k]
        for level in range(steps.shape[1]):
            levels[steps[row, level]] = -1
