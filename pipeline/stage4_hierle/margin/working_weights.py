"""The weights that the solver keeps up to date while it runs, so that it can score a row at any moment.

Each term's room is fixed beforehand from its document frequency, so an update allocates nothing. A term starts with an
empty list. A frequent term's list becomes a dense row when it grows long, and any other full list drops its weaker
weights.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import LINE, N_LANES, add_saturating, prefetch, scale_lanes
from pipeline.runtime.jit import inner_kernel
from pipeline.stage4_hierle.weights.layout import DENSE, MAX_LIST_LENGTH, Packed, is_large, lay_out, pack
from pipeline.stage4_hierle.weights.matrix import Weights, strongest_of_rows
from pipeline.stage4_hierle.weights.scoring import Rows

SCALE = 1 / 2048  # of 16-bit weights, which thus reach ±16
DENSE_FROM = 8  # as in matrix.py, but sooner: a list is dearer to write than to read
MAX_DENSE_WEIGHTS = 1 << 29
WEAK_SHARE = 0.7  # of a full list's mean weight
PREFETCH_DISTANCE = 3  # lists
MAX_CHANGES = 255  # that are written together, so that a byte can number them


class Capacity(NamedTuple):
    """What a term's row may hold."""

    lengths: np.ndarray  # int32 (n_terms,): of its list
    may_be_dense: np.ndarray  # bool (n_terms,): it has the room to become a dense row when its list is full
    min_weights: np.ndarray  # float32 (n_terms,), in the buffer's units: a smaller change gives no new weight
    gains: np.ndarray  # float32 (n_terms,): a weight gains this times feature times change, in the buffer's units
    weak_share: float  # of a full list's mean weight, below which an entry is dropped


class Changes(NamedTuple):
    """For each row of a block, the nodes whose weights gain a multiple of its features."""

    starts: np.ndarray  # int64
    ends: np.ndarray  # int64
    nodes: np.ndarray  # uint32
    amounts: np.ndarray  # float32


class Writer(NamedTuple):
    """Room for writing a block's changes to one share of the terms. Each thread has its own."""

    share: tuple[int, int]  # the i-th of n
    nodes: np.ndarray  # uint32: a row's changes, largest first, from place 1
    amounts: np.ndarray  # float32
    places: np.ndarray  # uint8 (n_nodes,): each node's place among those changes; otherwise 0
    steps: np.ndarray  # of the buffer's type: what the present term's weights gain, by place; 0 at place 0
    is_listed: np.ndarray  # uint8, by place: whether the present term's list has that node
    hits: np.ndarray  # uint64: where in the buffer it has them
    dense_entries: np.ndarray  # uint64: the row's entries of the terms with dense rows
    list_entries: np.ndarray  # uint64: and of the other terms
    dense_row: np.ndarray  # (n_nodes,), of the buffer's type

    @classmethod
    def allocate(cls, rows: Rows, weights: Weights) -> "Writer":
        """Make room for any of the rows."""
        n_entries, dtype = int(np.diff(rows.indptr).max(initial=0)) + 1, weights.buffer.dtype
        return cls(
            share=(0, 1),
            nodes=np.zeros(MAX_CHANGES + 1, np.uint32),
            amounts=np.zeros(MAX_CHANGES + 1, np.float32),
            places=np.zeros(weights.n_nodes, np.uint8),
            steps=np.zeros(MAX_CHANGES + 1, dtype),
            is_listed=np.zeros(MAX_CHANGES + 1, np.uint8),
            hits=np.zeros(MAX_CHANGES + 1, np.uint64),
            dense_entries=np.empty(n_entries, np.uint64),
            list_entries=np.empty(n_entries, np.uint64),
            dense_row=np.zeros(weights.n_nodes, dtype),
        )


def working_weights(
    lengths: np.ndarray, parent: np.ndarray, min_weight: float, start: csr_array | None = None
) -> tuple[Weights, Capacity]:
    """Lay out the weights ``start`` (n_terms, n_nodes), or zeros, with room for lists of ``lengths`` more.

    A positive ``min_weight`` allows the short cuts: weights of 16 bits, and lists of bounded length.
    """
    n_nodes = len(parent)
    start = csr_array((len(lengths), n_nodes), dtype=np.float32) if start is None else start
    lengths = lengths + np.diff(start.indptr)
    shortlists = min_weight > 0 and is_large(n_nodes)
    longest = MAX_LIST_LENGTH if shortlists else n_nodes // DENSE_FROM
    may_be_dense = (lengths > longest) & (not shortlists)
    if min_weight > 0 and np.count_nonzero(may_be_dense) > MAX_DENSE_WEIGHTS // n_nodes:
        may_be_dense[np.argsort(-lengths, kind="stable")[MAX_DENSE_WEIGHTS // n_nodes :]] = False
    lengths = np.minimum(lengths, longest)
    start = strongest_of_rows(start, np.where(may_be_dense, n_nodes, lengths))
    starts, buffer, scale = lay_out(lengths, may_be_dense, n_nodes, SCALE if min_weight > 0 else None)
    filled = np.diff(start.indptr)
    row_index = np.column_stack((starts, np.where(filled > longest, DENSE, filled)))
    weights = Weights(row_index, buffer, scale, parent, shortlists)
    if start.nnz:
        pack(start.indptr, start.indices, start.data, weights.packed)
    return weights, Capacity(
        lengths=lengths.astype(np.int32),
        may_be_dense=may_be_dense,
        min_weights=np.full(len(lengths), min_weight / scale[0], np.float32),
        gains=np.full(len(lengths), 1 / scale[0], np.float32),
        weak_share=WEAK_SHARE if min_weight > 0 else 1e-6,  # without short cuts, only what has returned to zero
    )


@inner_kernel
def write_block(
    rows: Rows, block: np.ndarray, changes: Changes, weights: Packed, capacity: Capacity, writer: Writer
) -> None:
    """Add each row's changes, times its features, to the weights of the writer's share of the terms."""
    for i in range(len(block)):
        for first in range(changes.starts[i], changes.ends[i], MAX_CHANGES):
            n = min(changes.ends[i] - first, MAX_CHANGES)
            n_dense, n_lists = _split_entries(rows, block[i], weights, writer)
            _take_changes(changes, first, n, writer)
            for k in range(n_dense):
                entry = writer.dense_entries[k]
                term = np.uint32(rows.terms[entry])
                start = np.uint64(weights.row_index[term, 0])
                _set_steps(rows.values[entry] * capacity.gains[term], n, writer)
                for place in range(1, n + 1):
                    add_saturating(weights.values, start + writer.nodes[place], writer.steps, place)
            for k in range(n_lists):
                coming = np.uint32(rows.terms[writer.list_entries[np.uint64(min(k + PREFETCH_DISTANCE, n_lists - 1))]])
                for offset in range(LINE, 2 * weights.row_index[coming, 1] + 1, LINE):
                    prefetch(weights.values, weights.row_index[coming, 0] + offset)
                entry = writer.list_entries[k]
                term = np.uint32(rows.terms[entry])
                _write_list(term, rows.values[entry] * capacity.gains[term], n, weights, capacity, writer)
            for place in range(1, n + 1):
                writer.places[writer.nodes[place]] = 0


@inner_kernel
def _split_entries(rows: Rows, row: int, weights: Packed, writer: Writer) -> tuple[int, int]:
    """List the writer's entries of a row, by the form of their terms' weights. Return the two numbers."""
    thread, n_threads = writer.share
    n_dense = n_lists = 0
    for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
        # Neighbouring terms share cache lines, so they go to the same thread.
        writer.list_entries[np.uint64(n_lists)] = j
        n_lists += ((np.uint32(rows.terms[j]) >> 3) * 157 & 255) * n_threads >> 8 == thread
    n_ours, n_lists = n_lists, 0
    for k in range(n_ours):
        j = writer.list_entries[k]
        term = np.uint32(rows.terms[j])
        prefetch(weights.values, weights.row_index[term, 0])
        is_dense = weights.row_index[term, 1] == DENSE
        writer.dense_entries[np.uint64(n_dense)] = writer.list_entries[np.uint64(n_lists)] = j
        n_dense += is_dense
        n_lists += not is_dense
    return n_dense, n_lists


@inner_kernel
def _take_changes(changes: Changes, first: int, n: int, writer: Writer) -> None:
    """Sort ``n`` changes by falling size, by counting those that come before each."""
    amounts = changes.amounts[first : first + n]
    bits = amounts.view(np.uint32)  # less the sign, they order the sizes, and even an overflow's NaN gets its own place
    for k in range(n):
        size, place = np.uint32(bits[k] << 1), np.int32(1)
        for other in range(n):
            place = np.int32(place + (np.uint32(np.uint32(bits[other] << 1) + (other < k)) > size))
        node = changes.nodes[np.uint64(first + k)]
        writer.nodes[np.uint32(place)], writer.amounts[np.uint32(place)], writer.places[node] = node, amounts[k], place


@inner_kernel
def _set_steps(value: np.float32, n: int, writer: Writer) -> None:
    for start in range(0, n + 1, N_LANES):
        scale_lanes(writer.steps, writer.amounts, start, value)


@inner_kernel
def _write_list(
    term: np.uint32, value: np.float32, n: int, weights: Packed, capacity: Capacity, writer: Writer
) -> None:
    """Change the weights that the term has, and give it those that it lacks if they are large enough."""
    values, one, two = weights.values, np.uint64(1), np.uint64(2)
    start, length = np.uint64(weights.row_index[term, 0]), weights.row_index[term, 1]
    _set_steps(value, n, writer)
    for place in range(MAX_CHANGES + 1):
        writer.is_listed[place] = 0
    n_hits = np.uint64(0)
    for k in range(np.uint64(length)):
        writer.hits[n_hits] = start + two * k
        n_hits += np.uint64(writer.places[weights.nodes[start + two * k]] != 0)
    for k in range(n_hits):
        place = writer.places[weights.nodes[writer.hits[k]]]
        add_saturating(values, writer.hits[k] + one, writer.steps, place)
        writer.is_listed[place] = 1
    min_weight, room = capacity.min_weights[term], capacity.lengths[term]
    for place in range(1, n + 1):
        size = abs(value * writer.amounts[place])
        if size <= min_weight:
            break
        if length == room:
            if writer.is_listed[place]:
                continue
            if capacity.may_be_dense[term]:
                _make_dense(start, length, place, n, weights, writer)
                length = DENSE
                break
            length, min_weight = _drop_weak(term, length, weights, capacity)
            if length == room or size <= min_weight:
                break
        end = start + np.uint64(2 * length)
        weights.nodes[end], values[end + one] = writer.nodes[place], writer.steps[place]
        length += 1 - np.int64(writer.is_listed[place])
    weights.row_index[term, 1] = length


@inner_kernel
def _make_dense(start: np.uint64, length: int, first: int, n: int, weights: Packed, writer: Writer) -> None:
    """Turn a list into a dense row, with the steps from place ``first`` on that it has not had."""
    dense_row = writer.dense_row
    for place in range(first, n + 1):
        dense_row[writer.nodes[place]] = writer.steps[place]
    for i in range(np.int64(start), np.int64(start) + 2 * length, 2):
        dense_row[weights.nodes[np.uint64(i)]] = weights.values[np.uint64(i + 1)]
    for node in range(np.uint64(len(dense_row))):
        weights.values[start + node], dense_row[node] = dense_row[node], 0


@inner_kernel
def _drop_weak(term: np.uint32, length: int, weights: Packed, capacity: Capacity) -> tuple[Any, np.float32]:
    """Drop the weak entries of a full list, and return its length and what counted as weak.

    If that frees little, a new weight must be stronger from now on.
    """
    start, one, two = np.uint64(weights.row_index[term, 0]), np.uint64(1), np.uint64(2)
    total = np.float32(0)
    for k in range(np.uint64(length)):
        total += abs(np.float32(weights.values[start + two * k + one]))
    min_weight = np.float32(capacity.weak_share * total / length)
    n_kept = np.uint64(0)
    for k in range(np.uint64(length)):
        node, weight = weights.nodes[start + two * k], weights.values[start + two * k + one]
        weights.nodes[start + two * n_kept], weights.values[start + two * n_kept + one] = node, weight
        n_kept += np.uint64(abs(np.float32(weight)) > min_weight)
    if 16 * np.int64(n_kept) > 15 * length:
        capacity.min_weights[term] = min_weight
    return np.int64(n_kept), min_weight
