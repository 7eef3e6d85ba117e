"""The inner loops that score a document. Prediction and the solver share them.

Indices are cast to unsigned numbers, which spares numba's test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.intrinsics import LINE, TILE, add_tiles, prefetch
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage4_hierle.weights.layout import DENSE, Packed

N_PREFETCHED_WEIGHTS = 6000  # dense rows are read in groups of about so many weights, while the next is prefetched
MAX_GROUP = 16
N_LANES = 32  # also the most leaves that `best_leaves` can select


class Rows(NamedTuple):
    """The three arrays of a CSR matrix of features."""

    indptr: np.ndarray
    terms: np.ndarray
    values: np.ndarray


class Scores(NamedTuple):
    """One document's scores, and the room to work them out. Each thread has its own."""

    own: np.ndarray  # float32: each node's score without its ancestors'
    leaves: np.ndarray  # int32: the leaves that were scored
    totals: np.ndarray  # float32: their scores
    n_leaves: int  # of the tree
    touched_only: bool  # score only the leaves at which one of the document's terms has a weight
    touched: np.ndarray  # uint32: how many nodes were touched, and then which
    is_touched: np.ndarray  # uint8
    dense_starts: np.ndarray  # int64
    dense_factors: np.ndarray  # float32
    listed_entries: np.ndarray  # int64

    @classmethod
    def allocate(cls, rows: Rows, n_nodes: int, n_leaves: int, touched_only: bool) -> "Scores":
        """Make room for any of the rows."""
        n_entries = int(np.diff(rows.indptr).max(initial=0)) + 2 * MAX_GROUP
        return cls(
            own=np.zeros(n_nodes + TILE, np.float32),
            leaves=np.arange(n_nodes, dtype=np.int32),
            totals=np.zeros(n_nodes + N_LANES, np.float32),
            n_leaves=n_leaves,
            touched_only=touched_only,
            touched=np.zeros(n_nodes + 2, np.uint32),
            is_touched=np.zeros(n_nodes, np.uint8),
            dense_starts=np.zeros(n_entries, np.int64),
            dense_factors=np.zeros(n_entries, np.float32),
            listed_entries=np.zeros(n_entries, np.int64),
        )


@inner_kernel
def score_row(rows: Rows, row: int, weights: Packed, scores: Scores) -> int:
    """Fill ``scores`` for one row, and return how many leaves were scored."""
    own, totals, parent = scores.own, scores.totals, weights.parent
    if scores.touched_only:
        for k in range(1, scores.touched[0] + 1):
            own[scores.touched[k]], scores.is_touched[scores.touched[k]] = 0, 0
    else:
        for node in range(len(own)):
            own[node] = 0
    n_dense = n_listed = 0
    for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
        term = np.uint32(rows.terms[j])
        start, length = weights.row_index[term, 0], weights.row_index[term, 1]
        prefetch(weights.values, start)
        prefetch(weights.values, start + LINE)
        scores.dense_starts[np.uint64(n_dense)] = start
        scores.dense_factors[np.uint64(n_dense)] = weights.scale * rows.values[j]
        scores.listed_entries[np.uint64(n_listed)] = j
        n_dense += length == DENSE
        n_listed += length > 0
    group = min(max(N_PREFETCHED_WEIGHTS // len(parent), 4), MAX_GROUP)
    for first in range(0, n_dense, group):
        end = min(first + group, n_dense)
        for offset in range(0, len(parent), TILE):
            add_tiles(own, weights.values, scores.dense_starts, scores.dense_factors, first, end, offset)
    _add_lists(rows, n_listed, weights, scores)
    if scores.touched_only:
        return _total_touched(parent, scores)
    for node in range(len(parent) - 1, -1, -1):
        above = parent[np.uint64(node)]
        totals[np.uint64(node)] = own[np.uint64(node)] + (totals[np.uint32(above)] if above >= 0 else np.float32(0))
    return scores.n_leaves


@inner_kernel
def _add_lists(rows: Rows, n_listed: int, weights: Packed, scores: Scores) -> None:
    own, nodes, values = scores.own, weights.nodes, weights.values
    n_touched = np.uint64(0)
    for k in range(n_listed):
        entry = np.uint64(scores.listed_entries[k])
        term, factor = np.uint32(rows.terms[entry]), weights.scale * rows.values[entry]
        start, length = weights.row_index[term, 0], weights.row_index[term, 1]
        if k + 2 < n_listed:
            coming = np.uint32(rows.terms[np.uint64(scores.listed_entries[k + 2])])
            for offset in range(2 * LINE, 2 * weights.row_index[coming, 1], LINE):
                prefetch(values, weights.row_index[coming, 0] + offset)
        # Unrolled, so that four nodes are read before any score is written: on many servers a read otherwise waits for
        # the address of every earlier write.
        for i in range(start, start + 2 * length - 6, 8):
            a, b = nodes[np.uint64(i)], nodes[np.uint64(i + 2)]
            c, d = nodes[np.uint64(i + 4)], nodes[np.uint64(i + 6)]
            own[a] += factor * np.float32(values[np.uint64(i + 1)])
            own[b] += factor * np.float32(values[np.uint64(i + 3)])
            own[c] += factor * np.float32(values[np.uint64(i + 5)])
            own[d] += factor * np.float32(values[np.uint64(i + 7)])
        for i in range(start + 8 * (length // 4), start + 2 * length, 2):
            own[nodes[np.uint64(i)]] += factor * np.float32(values[np.uint64(i + 1)])
        for i in range(start, start + 2 * length * scores.touched_only, 2):
            node = nodes[np.uint64(i)]
            scores.touched[n_touched + np.uint64(1)] = node
            n_touched += np.uint64(1 - scores.is_touched[node])
            scores.is_touched[node] = 1
    scores.touched[0] = n_touched


@inner_kernel
def _total_touched(parent: np.ndarray, scores: Scores) -> int:
    """Score the touched leaves and, if they are too few to select from, the first of the others."""
    n = 0
    for k in range(1, scores.touched[0] + 1):
        scores.leaves[n] = scores.touched[k]
        n += scores.touched[k] < scores.n_leaves
    for leaf in range(min(N_LANES, scores.n_leaves) if n < N_LANES else 0):
        scores.leaves[n] = leaf
        n += 1 - scores.is_touched[leaf]
    for k in range(n):
        scores.totals[k] = path_score(scores.own, parent, scores.leaves[k])
    return n


@inner_kernel
def path_score(own: np.ndarray, parent: np.ndarray, node: np.int32) -> np.float32:
    """Add up the own scores of a node and its ancestors."""
    total = np.float32(0)
    while node >= 0:
        total += own[np.uint32(node)]
        node = parent[np.uint32(node)]
    return total


@inner_kernel
def _select(scores: Scores, n_scored: int, highest: np.ndarray, leaves: np.ndarray, values: np.ndarray) -> None:
    """Fill ``leaves`` and ``values`` with the best of the scored leaves, best first."""
    totals, k = scores.totals, len(leaves)
    for lane in range(N_LANES):
        totals[n_scored + lane] = highest[lane] = -np.inf
    # Deal the scores into lanes. None below the k-th best of the lanes' best is wanted, and few lie above it.
    for start in range(n_scored // N_LANES + 1):
        for lane in range(N_LANES):
            highest[lane] = max(highest[lane], totals[np.uint64(start * N_LANES + lane)])
    threshold = np.float32(-np.inf)
    for lane in range(N_LANES):
        n_as_high = np.int32(0)
        for other in range(N_LANES):
            n_as_high = np.int32(n_as_high + (highest[other] >= highest[lane]))
        threshold = max(threshold, highest[lane] if n_as_high >= k else threshold)
    n = 0
    for j in range(n_scored):
        if totals[j] >= threshold and (n < k or totals[j] > values[k - 1]):
            place = min(n, k - 1)
            while place > 0 and values[place - 1] < totals[j]:
                leaves[place], values[place] = leaves[place - 1], values[place - 1]
                place -= 1
            leaves[place], values[place] = scores.leaves[j], totals[j]
            n += 1


@kernel(allocates=False)
def score_nodes(
    rows: Rows, weights: Packed, scores: Scores, nodes: np.ndarray, values: np.ndarray, lanes: np.ndarray
) -> None:
    """Write each row's scores at its ``nodes`` (n_rows, k). Given room for ``lanes``, first choose its best leaves."""
    for row in range(len(values)):
        n_scored = score_row(rows, row, weights, scores)
        if len(lanes):
            _select(scores, n_scored, lanes, nodes[row], values[row])
        else:
            for k in range(values.shape[1]):
                values[row, k] = path_score(scores.own, weights.parent, nodes[row, k])


@kernel(allocates=False)
def path_weights(rows: Rows, weights: Packed, nodes: np.ndarray, totals: np.ndarray) -> None:
    """For each entry of each row, add up its term's weights at the row's node and that node's ancestors."""
    for row in range(len(nodes)):
        for j in range(rows.indptr[row], rows.indptr[row + 1]):
            start, length = weights.row_index[rows.terms[j], 0], weights.row_index[rows.terms[j], 1]
            node = nodes[row]
            while node >= 0:
                if length == DENSE:
                    totals[j] += weights.values[start + node]
                for i in range(start, start + 2 * length, 2):
                    if weights.nodes[i] == node:
                        totals[j] += weights.values[i + 1]
                node = weights.parent[node]
