"""From the reranker's probabilities of the candidates to a probability for every leaf, and so for every node."""

import numpy as np

from pipeline.labels.taxonomy import Taxonomy, leaf_steps
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.candidates import Candidates
from pipeline.stage4_hierle.reranking.features import N_RERANKED
from pipeline.stage4_hierle.reranking.reranker import Reranker


def leaf_probabilities(
    candidates: Candidates, features: np.ndarray, reranker: Reranker
) -> tuple[np.ndarray, np.ndarray]:
    """Return the listed leaves in their final order, and float32 probabilities (n, n_leaves).

    The chance of "none of these" is shared among the other leaves by a softmax of their scores.
    """
    reranked, best = reranker.probabilities(features), candidates.leaves[:, :N_RERANKED]
    probabilities = candidates.all_scores - np.take_along_axis(candidates.all_scores, best[:, -1:], axis=1)
    if reranked.shape[1] > N_RERANKED:
        probabilities *= reranker.inverse_temperature[0]
        np.exp(np.clip(probabilities, -60, 0, out=probabilities), out=probabilities)
        np.put_along_axis(probabilities, best, 0, axis=1)
        probabilities *= (reranked[:, -1:] / probabilities.sum(axis=1, keepdims=True)).astype(np.float32)
    reranked = reranked[:, :N_RERANKED]
    np.put_along_axis(probabilities, best, reranked, axis=1)
    keys = np.take_along_axis(probabilities, candidates.leaves, axis=1)
    keys[np.arange(len(keys)), reranked.argmax(axis=1)] = np.inf  # the answer does not depend on how many are listed
    return np.take_along_axis(candidates.leaves, np.argsort(-keys, axis=1, kind="stable"), axis=1), probabilities


def level_ranges(tree: Taxonomy) -> np.ndarray:
    """Return int32 (n_leaves, depth, 2): the run of leaves below each named step of each path; empty past its end."""
    named = np.array([len(path) for path in tree.leaf_paths])
    steps = leaf_steps(tree)[:, : named.max()]
    ranges = np.zeros((*steps.shape, 2), np.int32)
    for level, nodes in enumerate(steps.T):
        starts = np.flatnonzero(np.diff(nodes, prepend=-2))
        runs = np.column_stack((starts, np.append(starts[1:], len(nodes))))
        ranges[:, level] = np.repeat(runs, runs[:, 1] - runs[:, 0], axis=0) * (level < named)[:, None]
    return ranges


def level_confidence(probabilities: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Add up each row's probabilities over each of its ranges (n, depth, 2); NaN for an empty one."""
    sums = np.full(ranges.shape[:2], np.nan, np.float32)
    _add_ranges(np.ascontiguousarray(probabilities), ranges, sums)
    return sums


@kernel
def _add_ranges(probabilities: np.ndarray, ranges: np.ndarray, sums: np.ndarray) -> None:
    """The ranges are nested, so each sum is the next one plus its two margins, and none can rise with depth."""
    for i in range(len(sums)):
        total, inner_start, inner_end = 0.0, -1, -1
        for level in range(sums.shape[1] - 1, -1, -1):
            start, end = ranges[i, level, 0], ranges[i, level, 1]
            if start < end:
                if inner_start < 0:
                    inner_start = inner_end = start
                for leaf in range(start, inner_start):
                    total += probabilities[i, leaf]
                for leaf in range(inner_end, end):
                    total += probabilities[i, leaf]
                inner_start, inner_end = start, end
                sums[i, level] = 1.0 if end - start == probabilities.shape[1] else min(total, 1.0)
