"""Each row's best leaves, with their scores."""

from dataclasses import dataclass

import numpy as np

from pipeline.runtime.jit import kernel

N_LANES = 32


@dataclass(frozen=True)
class Candidates:
    """The best k leaves of n rows."""

    leaves: np.ndarray  # int32 (n, k), best first
    scores: np.ndarray  # float32 (n, k)
    all_scores: np.ndarray  # float32 (n, n_leaves)


def best_candidates(scores: np.ndarray, k: int) -> Candidates:
    """Choose from the scores (n, n_leaves) of every leaf."""
    leaves = best_leaves(scores, k)
    return Candidates(leaves, np.take_along_axis(scores, leaves, axis=1), scores)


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
