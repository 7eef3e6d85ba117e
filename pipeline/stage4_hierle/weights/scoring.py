"""The inner loops that score a document. Prediction and the solver share them.

Indices are cast to unsigned numbers, which spares numba's test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.intrinsics import (
    LINE,
    N_LANES,
    TILE,
    TILES_AHEAD,
    add_tiles,
    borrowed,
    count_bits,
    keep_highest,
    lanes_above,
    lowest_bit,
    prefetch,
)
from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage4_hierle.weights.layout import DENSE, Packed

SHORTLIST_ENTRIES = 1024


class Rows(NamedTuple):
    """The three arrays of a CSR matrix of features."""

    indptr: np.ndarray
    terms: np.ndarray
    values: np.ndarray


class Scores(NamedTuple):
    """One row's scores, and the room to work them out. Each thread has its own."""

    own: np.ndarray  # float32: each node's score without its ancestors'
    leaves: np.ndarray  # int32: the leaves that were scored
    totals: np.ndarray  # float32: their scores
    inherited: np.ndarray  # float32: 0, and then each inner node's score with its ancestors'
    n_leaves: int  # of the tree
    shortlists: bool  # score only the leaves in the lists of the row's rarer terms
    is_shortlisted: np.ndarray  # uint8 (n_nodes,)
    n_listed: np.ndarray  # int64 (2,): the latest row's terms that have lists, and the entries of those
    dense_starts: np.ndarray  # int64: of the terms' rows in the buffer
    dense_factors: np.ndarray  # float32
    list_spans: np.ndarray  # int64 (n, 2): the start and the end of each list
    list_factors: np.ndarray  # float32
    lanes: np.ndarray  # float32

    @classmethod
    def allocate(cls, rows: Rows, n_nodes: int, n_leaves: int, shortlists: bool) -> "Scores":
        """Make room for any of the rows."""
        n_entries = int(np.diff(rows.indptr).max(initial=0)) + TILES_AHEAD + 1
        return cls(
            own=np.zeros(n_nodes + TILE, np.float32),
            leaves=np.arange(n_nodes + 1, dtype=np.int32),
            totals=np.zeros(n_nodes + N_LANES, np.float32),
            inherited=np.zeros(n_nodes + 1, np.float32),
            n_leaves=n_leaves,
            shortlists=shortlists,
            n_listed=np.zeros(2, np.int64),
            is_shortlisted=np.zeros(n_nodes, np.uint8),
            dense_starts=np.empty(n_entries, np.int64),
            dense_factors=np.empty(n_entries, np.float32),
            list_spans=np.empty((n_entries, 2), np.int64),
            list_factors=np.empty(n_entries, np.float32),
            lanes=np.empty(N_LANES, np.float32),
        )


@inner_kernel
def add_up_row(rows: Rows, row: int, weights: Packed, scores: Scores) -> None:
    """Work out the nodes' own scores for one row. Call ``clear_row`` when done with them."""
    own, parent = scores.own, weights.parent
    n_dense = n_listed = np.uint64(0)
    n_entries = 0
    for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
        term, factor = np.uint32(rows.terms[j]), weights.scale * rows.values[j]
        start, length = weights.row_index[term, 0], weights.row_index[term, 1]
        prefetch(weights.values, start)
        prefetch(weights.values, start + LINE)
        scores.dense_starts[n_dense], scores.dense_factors[n_dense] = start, factor
        scores.list_spans[n_listed, 0], scores.list_spans[n_listed, 1] = start, start + 2 * length
        scores.list_factors[n_listed] = factor
        n_dense += np.uint64(length == DENSE)
        n_listed += np.uint64(length > 0)
        n_entries += length
    # The time goes in waiting for memory. So dense rows are read in groups, while the next group is prefetched.
    for first in range(0, np.int64(n_dense), TILES_AHEAD):
        end = min(first + TILES_AHEAD, np.int64(n_dense))
        for offset in range(0, len(parent), TILE):
            add_tiles(own, weights.values, scores.dense_starts, scores.dense_factors, first, end, offset)
    _add_lists(np.int64(n_listed), weights, scores)
    scores.n_listed[0], scores.n_listed[1] = n_listed, n_entries


@inner_kernel
def score_leaves(weights: Packed, scores: Scores) -> int:
    """Add the own scores up along the paths, into ``scores.totals``. Return how many leaves were scored."""
    if scores.shortlists:
        return _score_shortlist(scores.n_listed[0], weights, scores)
    own, inherited, parent = scores.own, scores.inherited, weights.parent
    for node in range(len(parent) - 1, scores.n_leaves - 1, -1):
        inherited[np.uint64(node + 1)] = own[np.uint64(node)] + inherited[np.uint64(parent[np.uint64(node)] + 1)]
    for leaf in range(np.uint64(scores.n_leaves)):
        scores.totals[leaf] = own[leaf] + inherited[np.uint64(parent[leaf] + 1)]
    return scores.n_leaves


@inner_kernel
def clear_row(weights: Packed, scores: Scores) -> None:
    """Set the own scores back to zero, before the weights change. If the row has set few of them, only those."""
    own = scores.own
    has_few = scores.shortlists and scores.n_listed[1] * LINE // 2 < len(own)
    for k in range(scores.n_listed[0] if has_few else 0):
        for i in range(scores.list_spans[k, 0], scores.list_spans[k, 1], 2):
            own[weights.nodes[np.uint64(i)]] = 0
    for node in range(0 if has_few else len(own)):
        own[node] = 0


@inner_kernel
def prefetch_rows(rows: Rows, following: int, later: int, weights: Packed) -> None:
    """Start on their way the index entries of the ``following`` row's terms, and the ``later`` row itself."""
    for j in range(np.uint64(rows.indptr[following]), np.uint64(rows.indptr[following + 1])):
        prefetch(weights.row_index, 2 * np.int64(rows.terms[j]))
    for place in range(rows.indptr[later], rows.indptr[later + 1], LINE // 2):
        prefetch(rows.terms, place)
        prefetch(rows.values, place)


@inner_kernel
def _add_lists(n_listed: int, weights: Packed, scores: Scores) -> None:
    own, nodes, values = scores.own, weights.nodes, weights.values
    for k in range(n_listed):
        start, stop, factor = scores.list_spans[k, 0], scores.list_spans[k, 1], scores.list_factors[k]
        if k + 3 < n_listed:
            for i in range(scores.list_spans[k + 3, 0] + 2 * LINE, scores.list_spans[k + 3, 1], LINE):
                prefetch(values, i)
        # Unrolled, so that four nodes are read before any score is written: on many servers a read otherwise waits for
        # the address of every earlier write.
        for i in range(start, stop - 6, 8):
            a, b = nodes[np.uint64(i)], nodes[np.uint64(i + 2)]
            c, d = nodes[np.uint64(i + 4)], nodes[np.uint64(i + 6)]
            own[a] += factor * np.float32(values[np.uint64(i + 1)])
            own[b] += factor * np.float32(values[np.uint64(i + 3)])
            own[c] += factor * np.float32(values[np.uint64(i + 5)])
            own[d] += factor * np.float32(values[np.uint64(i + 7)])
        for i in range(stop - ((stop - start) & 7), stop, 2):
            own[nodes[np.uint64(i)]] += factor * np.float32(values[np.uint64(i + 1)])


@inner_kernel
def _score_shortlist(n_listed: int, weights: Packed, scores: Scores) -> int:
    """Score the leaves in the shortest lists and, if they are too few to select from, the first of the others."""
    spans, leaves, is_shortlisted = scores.list_spans, scores.leaves, scores.is_shortlisted
    n = n_entries = 0
    shortest, longest = 0, 8
    while n_entries < SHORTLIST_ENTRIES and shortest < len(weights.parent):
        for k in range(n_listed):
            length = (spans[k, 1] - spans[k, 0]) // 2
            if shortest < length <= longest and n_entries < SHORTLIST_ENTRIES:
                n_entries += length
                for i in range(spans[k, 0], spans[k, 1], 2):
                    node = weights.nodes[np.uint64(i)]
                    leaves[np.uint64(n)] = node
                    n += (node < scores.n_leaves) & (is_shortlisted[node] == 0)
                    is_shortlisted[node] = node < scores.n_leaves
        shortest, longest = longest, 2 * longest
    for leaf in range(min(N_LANES, scores.n_leaves) if n < N_LANES else 0):
        leaves[n] = leaf
        n += 1 - is_shortlisted[leaf]
    for k in range(np.uint64(n)):
        scores.totals[k] = path_score(scores.own, weights.parent, leaves[k])
        is_shortlisted[np.uint32(leaves[k])] = 0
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
def select(scores: Scores, n_scored: int, floor: np.float32, k: int, leaves: np.ndarray, values: np.ndarray) -> int:
    """List up to ``k`` of the scored leaves above ``floor``, best first, with their scores. Return their number."""
    totals = scores.totals
    for lane in range(N_LANES):
        totals[np.uint64(n_scored + lane)] = -np.inf
    threshold = max(floor, _below_the_best(scores, n_scored, k)) if n_scored > N_LANES else floor
    n = 0
    for start in range(0, n_scored, N_LANES):
        lanes = lanes_above(totals, start, threshold)
        while lanes:
            j = np.uint64(start + lowest_bit(lanes))
            lanes &= lanes - 1
            total = totals[j]
            if total > threshold:
                place = min(n, k - 1)
                while place > 0 and values[np.uint64(place - 1)] < total:
                    here, before = np.uint64(place), np.uint64(place - 1)
                    leaves[here], values[here] = leaves[before], values[before]
                    place -= 1
                leaves[np.uint64(place)], values[np.uint64(place)] = scores.leaves[j], total
                n = min(n + 1, k)
                if n == k:
                    threshold = values[np.uint64(k - 1)]
    return n


@inner_kernel
def _below_the_best(scores: Scores, n_scored: int, k: int) -> np.float32:
    """Deal the scores into lanes. None below the k-th best of the lanes' best is wanted, and few lie above it."""
    totals, highest = scores.totals, scores.lanes
    for lane in range(N_LANES):
        highest[lane] = totals[lane]
    for start in range(N_LANES, n_scored, N_LANES):
        keep_highest(highest, totals, start)
    threshold = np.float32(-np.inf)
    for lane in range(N_LANES):
        below = highest[lane] - np.float32(1e-6) * abs(highest[lane]) - np.float32(1e-30)
        threshold = max(threshold, below if count_bits(lanes_above(highest, 0, below)) >= k else threshold)
    return threshold


@kernel
def score_nodes(
    rows: Rows, weights: Packed, scores: Scores, selects: bool, nodes: np.ndarray, values: np.ndarray
) -> None:
    """Write each row's scores at its ``nodes`` (n_rows, k). If it ``selects``, these are set to its best leaves."""
    rows, weights, scores, nodes, values = borrowed((rows, weights, scores, nodes, values))
    for i in range(len(nodes)):
        following = min(i + 1, len(nodes) - 1)
        prefetch_rows(rows, following, following, weights)
        add_up_row(rows, i, weights, scores)
        if selects:
            select(scores, score_leaves(weights, scores), np.float32(-np.inf), nodes.shape[1], nodes[i], values[i])
        else:
            for k in range(values.shape[1]):
                values[i, k] = path_score(scores.own, weights.parent, nodes[i, k])
        clear_row(weights, scores)


@kernel
def path_weights(rows: Rows, weights: Packed, nodes: np.ndarray, totals: np.ndarray) -> None:
    """For each entry of each row, add up its term's weights at the row's node and that node's ancestors."""
    path, is_on_path = np.zeros(len(weights.parent), np.int64), np.zeros(len(weights.parent), np.float32)
    last = len(totals) - 1
    for row in range(len(nodes)):
        node, depth = nodes[row], 0
        while node >= 0:
            path[depth], is_on_path[node] = node, 1
            node, depth = weights.parent[node], depth + 1
        for j in range(rows.indptr[row], rows.indptr[row + 1]):
            prefetch(weights.row_index, 2 * np.int64(rows.terms[min(j + 24, last)]))
            ahead = rows.terms[min(j + 12, last)]
            prefetch(weights.values, weights.row_index[ahead, 0] + path[0] * (weights.row_index[ahead, 1] == DENSE))
            start, length = weights.row_index[rows.terms[j], 0], weights.row_index[rows.terms[j], 1]
            total = np.float32(0)
            for step in range(depth if length == DENSE else 0):
                total += np.float32(weights.values[start + path[step]])
            for i in range(np.uint64(start), np.uint64(start + 2 * max(length, 0)), np.uint64(2)):
                total += is_on_path[weights.nodes[i]] * np.float32(weights.values[i + np.uint64(1)])
            totals[j] = total
        is_on_path[path[:depth]] = 0
