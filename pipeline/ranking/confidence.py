"""From the reranker's probabilities to a ranking of the leaves, and to a confidence for every step of a path."""

from dataclasses import dataclass

import numpy as np

from pipeline.ranking.features import N_RERANKED
from pipeline.ranking.reranker import Reranker
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.leaf_models import Candidates
from pipeline.tree.taxonomy import Taxonomy, leaf_steps


def ranked(
    candidates: Candidates, features: np.ndarray, reranker: Reranker, n_sorted: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the candidates with the first ``n_sorted`` in their final order, and their float32 probabilities.

    Of the probability of "none of these", the candidates that were not reranked get the reranker's ``tail_share``,
    divided by a softmax of their scores. The rest belongs to the leaves that are no candidates.
    """
    reranked = reranker.probabilities(features)
    probabilities = reranked.astype(np.float32)
    if reranker.cut is None and reranked.shape[1] > N_RERANKED:
        gaps = candidates.scores[:, N_RERANKED:] - candidates.scores[:, N_RERANKED - 1, None]
        tail = np.exp(np.clip(gaps * reranker.inverse_temperature[0], -60, 0))
        tail *= (reranker.tail_share * reranked[:, -1:] / tail.sum(axis=1, keepdims=True)).astype(np.float32)
        reranked = reranked[:, :N_RERANKED]
        probabilities = np.hstack((probabilities[:, :N_RERANKED], tail))
    keys = -probabilities
    keys[:, n_sorted:] = np.inf
    keys[np.arange(len(keys)), reranked.argmax(axis=1)] = -np.inf
    order = np.argsort(keys, axis=1, kind="stable")
    order += np.arange(len(order))[:, None] * order.shape[1]
    return candidates.leaves.take(order), probabilities.take(order)


def unlisted_probability(probabilities: np.ndarray, n_leaves: int) -> np.ndarray:
    """Return the probability of each leaf that is not among a row's candidates: an equal share of what they leave."""
    n_unlisted = n_leaves - probabilities.shape[1]
    return (1 - probabilities.sum(axis=1, dtype=float)).clip(0) / (n_unlisted or np.inf)


@dataclass(frozen=True)
class Levels:
    """Works out the confidence of each step of a path, from the probabilities of the leaves below it by any route."""

    steps: np.ndarray  # int32 (n_leaves, depth): each path's named steps, padded with -1
    ancestor_starts: np.ndarray  # int32: with ``ancestors``, the tree's ancestor matrix
    ancestors: np.ndarray
    n_below: np.ndarray  # (n_nodes,): leaves

    @classmethod
    def of(cls, tree: Taxonomy) -> "Levels":
        """Prepare for the paths of ``tree``."""
        lengths = np.array([len(path) for path in tree.leaf_paths])
        steps = np.where(np.arange(lengths.max()) < lengths[:, None], leaf_steps(tree)[:, : lengths.max()], -1)
        matrix = tree.ancestor_matrix
        n_below = np.bincount(matrix.indices, minlength=tree.n_nodes)
        return cls(steps.astype(np.int32), matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), n_below)

    def of_one_label(self, path: np.ndarray, leaves: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return float32 (n, depth), padded with NaN: the probability that a row's label lies at or below each step."""
        steps = self.steps[path]
        unlisted = unlisted_probability(probabilities, len(self.steps))[:, None]
        sums = self._sums(steps, leaves, probabilities - unlisted) + unlisted * self.n_below[steps]
        sums = np.where(self.n_below[steps] == len(self.steps), 1, sums.clip(0, 1))
        sums = np.minimum.accumulate(sums, axis=1)  # against rounding alone
        return np.where(steps >= 0, sums, np.nan).astype(np.float32)

    def of_several_labels(self, path: np.ndarray, leaves: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """The same for "any of a row's labels", which takes the leaves to be independent."""
        steps = self.steps[path]
        log_none = self._sums(steps, leaves, np.log1p(-probabilities.astype(float).clip(0, 1 - 1e-9)))
        return np.where(steps >= 0, -np.expm1(log_none), np.nan).astype(np.float32)

    def _sums(self, steps: np.ndarray, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(steps.shape)
        levels = np.full(len(self.n_below) + 1, -1, np.int32)
        _sum_below(steps, leaves, np.ascontiguousarray(values), self.ancestor_starts, self.ancestors, levels, sums)
        return sums


@kernel(allocates=False)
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
