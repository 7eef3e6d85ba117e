"""The weights that the solver keeps up to date while it runs, so that it can score a row at any moment.

Each term's room is fixed beforehand from its document frequency, so an update allocates nothing. A term starts with an
empty list. A frequent term's list becomes a dense row when it grows long, and any other full list drops its weaker
weights.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.intrinsics import LINE, TILE, prefetch
from pipeline.runtime.jit import inner_kernel
from pipeline.stage4_hierle.weights.layout import DENSE, MAX_DENSE_NODES, MAX_LIST_LENGTH, Packed, lay_out, stored
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.stage4_hierle.weights.scoring import Rows

SCALE = 1 / 2048  # of 16-bit weights, which thus reach ±16
DENSE_FROM = 16  # as in matrix.py, but sooner: a list is dearer to write than to read
MAX_DENSE_WEIGHTS = 1 << 29
WEAK_SHARE = 0.7  # of a full list's mean weight
PREFETCH_DISTANCE = 4  # entries


class Capacity(NamedTuple):
    """What a term's row may hold."""

    lengths: np.ndarray  # int32 (n_terms,): of its list
    may_be_dense: np.ndarray  # bool (n_terms,): it has the room to become a dense row when its list is full
    min_weights: np.ndarray  # float32 (n_terms,), in the buffer's units: a smaller change gives no new weight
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
    next_places: np.ndarray  # int32 (n_terms,): for sorting the block's entries by term; otherwise zero
    distinct_terms: np.ndarray  # uint32
    terms: np.ndarray  # uint32: the sorted entries' terms
    rows: np.ndarray  # uint32: their places in the block
    values: np.ndarray  # float32: their features, in the buffer's units
    places: np.ndarray  # int32 (n_nodes,): where each node's weight lies in the present term's list; otherwise zero
    dense_row: np.ndarray  # (n_nodes,), of the buffer's type

    @classmethod
    def allocate(cls, rows: Rows, weights: Weights, block_size: int, share: tuple[int, int]) -> "Writer":
        """Make room for any block of the rows."""
        n_entries = min(block_size * int(np.diff(rows.indptr).max(initial=0)), len(rows.terms)) + 1
        return cls(
            share=share,
            next_places=np.zeros(len(weights.row_index), np.int32),
            distinct_terms=np.empty(n_entries, np.uint32),
            terms=np.empty(n_entries, np.uint32),
            rows=np.empty(n_entries, np.uint32),
            values=np.empty(n_entries, np.float32),
            places=np.zeros(weights.n_nodes, np.int32),
            dense_row=np.zeros(weights.n_nodes, weights.buffer.dtype),
        )


def empty_weights(lengths: np.ndarray, parent: np.ndarray, min_weight: float) -> tuple[Weights, Capacity]:
    """Lay out zero weights, with room for lists of the given ``lengths``.

    A positive ``min_weight`` allows the short cuts: weights of 16 bits, and lists of bounded length.
    """
    n_nodes = len(parent)
    is_large = min_weight > 0 and n_nodes > MAX_DENSE_NODES
    dense_from = n_nodes if is_large else n_nodes // DENSE_FROM
    may_be_dense = (lengths > dense_from) & (not is_large)
    if min_weight > 0:
        by_length = np.argsort(-lengths, kind="stable")
        may_be_dense[by_length[MAX_DENSE_WEIGHTS // n_nodes :]] = False
        lengths = np.minimum(lengths, MAX_LIST_LENGTH if is_large else dense_from)
    starts, buffer, scale = lay_out(lengths, may_be_dense, n_nodes, SCALE if min_weight > 0 else None)
    capacity = Capacity(
        lengths=np.where(may_be_dense, dense_from, lengths).astype(np.int32),
        may_be_dense=may_be_dense,
        min_weights=np.full(len(lengths), min_weight / scale[0], np.float32),
        weak_share=WEAK_SHARE if min_weight > 0 else 1e-6,  # without short cuts, only what has returned to zero
    )
    return Weights(np.column_stack((starts, np.zeros_like(starts))), buffer, scale, parent, is_large), capacity


@inner_kernel
def write_block(
    rows: Rows, block: np.ndarray, changes: Changes, weights: Packed, capacity: Capacity, writer: Writer
) -> None:
    """Add each row's changes, times its features, to the weights of the writer's share of the terms.

    It goes term by term, so that a term's weights come from memory once for the whole block.
    """
    values, row_index = weights.values, weights.row_index
    n_entries = _sort_by_term(rows, block, changes, weights.scale, writer)
    for i in range(n_entries):
        coming = np.uint64(min(i + PREFETCH_DISTANCE, n_entries - 1))
        prefetch(row_index, 2 * np.int64(writer.terms[np.uint64(min(i + 3 * PREFETCH_DISTANCE, n_entries - 1))]))
        coming_start, coming_row = row_index[writer.terms[coming], 0], writer.rows[coming]
        if row_index[writer.terms[coming], 1] != DENSE:
            for offset in range(0, 2 * row_index[writer.terms[coming], 1] + 1, LINE):
                prefetch(values, coming_start + offset)
        elif len(weights.parent) > TILE:
            for k in range(np.uint64(changes.starts[coming_row]), np.uint64(changes.ends[coming_row])):
                prefetch(values, coming_start + changes.nodes[k])

        term, value = writer.terms[i], writer.values[i]
        first, end = np.uint64(changes.starts[writer.rows[i]]), np.uint64(changes.ends[writer.rows[i]])
        start = np.uint64(row_index[term, 0])
        if row_index[term, 1] != DENSE:
            if i == 0 or writer.terms[i - 1] != term:
                for k in range(row_index[term, 1]):
                    writer.places[weights.nodes[start + np.uint64(2 * k)]] = 2 * k + 1
            first = _write_list(term, value, first, end, changes, weights, capacity, writer)
            if i + 1 == n_entries or writer.terms[i + 1] != term:
                for k in range(row_index[term, 1]):
                    writer.places[weights.nodes[start + np.uint64(2 * k)]] = 0
        for k in range(first, end):
            place = start + changes.nodes[k]
            values[place] = stored(values, np.float32(values[place]) + value * changes.amounts[k])


@inner_kernel
def _sort_by_term(rows: Rows, block: np.ndarray, changes: Changes, scale: np.float32, writer: Writer) -> int:
    """Group the writer's entries of the rows that change by term, in the rows' order. Return their number."""
    share, next_places = writer.share, writer.next_places
    n_terms = n_entries = 0
    for is_placing in (False, True):
        for row in range(len(block)):
            end = rows.indptr[block[row] + 1] if changes.starts[row] < changes.ends[row] else 0
            for j in range(np.uint64(rows.indptr[block[row]]), np.uint64(end)):
                term = np.uint32(rows.terms[j])
                # Neighbouring terms share cache lines, so they go to the same thread.
                is_ours = ((term >> 3) * 157 & 255) * share[1] >> 8 == share[0]
                if is_placing:
                    place = np.uint64(next_places[term] if is_ours else n_entries)
                    writer.terms[place], writer.rows[place], writer.values[place] = term, row, rows.values[j] / scale
                else:
                    writer.distinct_terms[np.uint64(n_terms)] = term
                    n_terms += is_ours & (next_places[term] == 0)
                next_places[term] += is_ours
        for term in writer.distinct_terms[:n_terms]:
            count = 0 if is_placing else next_places[term]
            next_places[term] = 0 if is_placing else n_entries
            n_entries += count
    return n_entries


@inner_kernel
def _write_list(
    term: np.uint32,
    value: np.float32,
    first: np.uint64,
    end: np.uint64,
    changes: Changes,
    weights: Packed,
    capacity: Capacity,
    writer: Writer,
) -> np.uint64:
    """Change the weights that the term has, and give it those that it lacks if they are large enough.

    Returns how far it got, which is short of ``end`` if the list has become a dense row.
    """
    values, start, one = weights.values, np.uint64(weights.row_index[term, 0]), np.uint64(1)
    for k in range(first, end):
        node, weight = changes.nodes[k], value * changes.amounts[k]
        if writer.places[node]:
            place = start + np.uint64(writer.places[node])
            values[place] = stored(values, np.float32(values[place]) + weight)
        elif abs(weight) > capacity.min_weights[term]:
            if weights.row_index[term, 1] == capacity.lengths[term]:
                if capacity.may_be_dense[term]:
                    _make_dense(start, weights.row_index[term, 1], weights, writer)
                    weights.row_index[term, 1] = DENSE
                    return np.uint64(k)
                _drop_weak(term, weights, capacity, writer)
            length = weights.row_index[term, 1]
            if length < capacity.lengths[term]:
                place = start + np.uint64(2 * length)
                weights.nodes[place], values[place + one] = node, stored(values, weight)
                writer.places[node] = 2 * length + 1
                weights.row_index[term, 1] += 1
    return end


@inner_kernel
def _make_dense(start: np.uint64, length: int, weights: Packed, writer: Writer) -> None:
    dense_row = writer.dense_row
    for i in range(np.int64(start), np.int64(start) + 2 * length, 2):
        dense_row[weights.nodes[i]], writer.places[weights.nodes[i]] = weights.values[i + 1], 0
    for node in range(len(dense_row)):
        weights.values[np.int64(start) + node], dense_row[node] = dense_row[node], 0


@inner_kernel
def _drop_weak(term: np.uint32, weights: Packed, capacity: Capacity, writer: Writer) -> None:
    """Drop the weak entries of a full list. If that frees little, a new weight must be stronger from now on."""
    start, length = weights.row_index[term, 0], weights.row_index[term, 1]
    total = np.float32(0)
    for i in range(start, start + 2 * length, 2):
        total += abs(np.float32(weights.values[i + 1]))
    min_weight = capacity.weak_share * total / length
    end = start
    for i in range(start, start + 2 * length, 2):
        node, weight = weights.nodes[i], weights.values[i + 1]
        is_kept = abs(np.float32(weight)) > min_weight
        weights.nodes[end], weights.values[end + 1] = node, weight
        writer.places[node] = (end - start + 1) * is_kept
        end += 2 * is_kept
    n_kept = weights.row_index[term, 1] = (end - start) // 2
    if 16 * n_kept > 15 * length:
        capacity.min_weights[term] = min_weight
