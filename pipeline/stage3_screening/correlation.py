"""Exact distance correlation between each column and the embedded label, from the non-zeros alone.

Let c count, by leaf, the documents whose value is at least v, and let f be their share of all n. With G the
double-centred matrix of distances between labels,

    dCov²(x, y) = -(2/n²) ∫ cᵀGc dv        dVar²(x) = 4 ∬ (min(f, f') - f·f')² dv dv'.

Both integrands change only at a column's values, and neither changes if c counts the other documents instead. So
the positive values are swept from the largest down, the negative ones from the smallest up, and zeros cost nothing.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from pipeline.runtime.jit import Csr, kernel
from pipeline.runtime.parallel import equal_runs, ordered_map
from pipeline.tree.embedding import Embedding, leaf_distances
from pipeline.tree.taxonomy import Taxonomy, path_indicator

RUNS_PER_THREAD = 4


def column_correlations(X: Any, leaves: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """Return the distance correlation of each column of ``X`` (n, n_features), sparse or dense, with the label."""
    columns = csc_array(X, dtype=np.float64, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    column = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
    order = np.lexsort((-np.abs(columns.data), 2 * column + (columns.data < 0)))
    entry_leaves = np.asarray(leaves, np.int32)[columns.indices[order]]
    ones, leaf_sizes = np.broadcast_to(1.0, len(order)), np.bincount(leaves, minlength=tree.n_leaves)
    return _correlations((columns.indptr, entry_leaves, ones), columns.data[order], leaf_sizes, tree, 1)


def presence_correlations(counts: csr_array, leaf_sizes: np.ndarray, tree: Taxonomy, workers: int = 1) -> np.ndarray:
    """Return the distance correlation of each term's presence with the label.

    ``counts``, CSR (n_terms, n_leaves), has the number of each leaf's documents that hold the term, and ``leaf_sizes``
    the number of all its documents. Both add up across batches.
    """
    ones = np.broadcast_to(1.0, counts.nnz)  # which take no memory
    return _correlations((counts.indptr, counts.indices, counts.data), ones, leaf_sizes, tree, workers)


def _correlations(columns: Csr, values: np.ndarray, leaf_sizes: np.ndarray, tree: Taxonomy, workers: int) -> np.ndarray:
    """Score columns whose entries say that ``counts[k]`` documents of ``leaves[k]`` have the value ``values[k]``."""
    indptr, leaves, counts = columns
    scores = np.zeros(len(indptr) - 1)
    if np.count_nonzero(leaf_sizes) < 2:
        return scores
    n = float(np.sum(leaf_sizes))
    shares = np.asarray(leaf_sizes) / n
    embedding = Embedding(tree)
    members, between = leaf_distances(embedding)
    mean_distance = members @ (between @ (members.T @ shares))
    grand_mean = shares @ mean_distance
    label_variance = _mean_squared_distance(embedding, shares) - 2 * shares @ mean_distance**2 + grand_mean**2
    centring = 2 * mean_distance - grand_mean
    indices = members.indptr, members.indices, between.indptr, between.indices
    factors = (*(array.astype(np.uint32) for array in indices), between.data)  # unsigned numbers index faster

    def score(run: slice) -> None:
        _sweep((indptr[run.start : run.stop + 1], leaves, counts), values, n, centring, factors, scores[run])

    list(ordered_map(score, equal_runs(np.diff(indptr), RUNS_PER_THREAD * workers), workers))
    scores /= np.sqrt(label_variance)
    return np.sqrt(np.clip(scores, 0, 1, out=scores), out=scores)


def _mean_squared_distance(embedding: Embedding, shares: np.ndarray) -> float:
    """Twice the variance of the label's point, which adds up over the parents' own coordinates."""
    tree = embedding.taxonomy
    reached = path_indicator(tree).T @ shares
    parent, squared_steps = tree.parent[1:], embedding.lengths[tree.depth[1:] - 1] ** 2
    inside = np.bincount(parent, reached[1:])[parent]
    # Two labels differ in a parent's coordinates if they take different steps there, or if just one gets there.
    apart = (inside - reached[1:]) * embedding.spread[parent] + (1 - inside) * squared_steps * (
        tree.n_children[parent] > 1
    )
    return 2 * float(reached[1:] @ apart)


@kernel
def _sweep(
    columns: Csr,
    values: np.ndarray,
    n: float,
    centring: np.ndarray,
    factors: tuple[np.ndarray, ...],
    scores: np.ndarray,
) -> None:
    """Write each column's dCov²(x, y) / dVar(x). Its entries come positive first, and by falling size in each sign."""
    indptr, leaves, counts = columns
    member_ptr, member_group, between_ptr, between_group, between = factors
    in_group = np.zeros(len(between_ptr) - 1)
    for column in range(len(scores)):
        start, stop = indptr[column], indptr[column + 1]
        covariance = variance = other_sign = 0.0
        size = distance = centre = passed = 0.0  # Σc, cᵀDc, c·centring and ∫f² dv, so far in this sign
        for k in range(start, stop):
            leaf, count = leaves[k], float(counts[k])
            last = k + 1 == stop or (values[k + 1] < 0) != (values[k] < 0)
            if k > start:
                to_earlier = 0.0
                for g in range(member_ptr[leaf], member_ptr[leaf + 1]):
                    group = member_group[g]
                    for b in range(between_ptr[group], between_ptr[group + 1]):
                        to_earlier += between[b] * in_group[between_group[b]]
                distance += 2 * count * to_earlier
            if not last:
                for g in range(member_ptr[leaf], member_ptr[leaf + 1]):
                    in_group[member_group[g]] += count
            size += count
            centre += count * centring[leaf]
            gap = abs(values[k]) - (0.0 if last else abs(values[k + 1]))
            if gap > 0 and size < n:
                f = size / n
                covariance -= gap * (distance - centre * size)
                variance += gap * (1 - f) ** 2 * (2 * passed + gap * f * f) + 2 * other_sign * gap * f * f
                passed += gap * f * f
            if last:
                for earlier in range(start, k):
                    for g in range(member_ptr[leaves[earlier]], member_ptr[leaves[earlier] + 1]):
                        in_group[member_group[g]] = 0.0
                start, other_sign = k + 1, passed
                size = distance = centre = passed = 0.0
        if variance > 0:
            scores[column] = covariance / (n * n * np.sqrt(variance))
