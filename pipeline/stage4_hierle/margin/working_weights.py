"""The weights that the solver keeps up to date while it runs, so that it can score a row at any moment.

Each term's room is fixed beforehand from its document frequency, so an update allocates nothing. A term starts with an
empty list. A frequent term's list becomes a dense row when it grows long, and any other full list gives up its weakest
weight for a stronger one.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.intrinsics import LINE, prefetch
from pipeline.runtime.jit import inner_kernel
from pipeline.stage4_hierle.weights.layout import DENSE, MAX_DENSE_NODES, MAX_LIST_LENGTH, Packed, new_buffer, stored
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.stage4_hierle.weights.scoring import Rows

SCALE = 1 / 2048  # of 16-bit weights, which thus reach ±16
DENSE_FROM = 16  # as in matrix.py, but sooner: a list is dearer to write than to read
MAX_DENSE_WEIGHTS = 1 << 29


class Capacity(NamedTuple):
    """What a term's row may hold."""

    sizes: np.ndarray  # int32 (n_terms,): its places in the buffer
    dense_from: int  # a list of this length becomes a dense row, if it has the places
    min_weight: np.float32  # in the buffer's units: a smaller change gives a term no new weight


class Writer(NamedTuple):
    """Room for writing one row's change to one share of the terms. Each thread has its own."""

    nodes: np.ndarray  # uint32: those that change, the largest change first
    amounts: np.ndarray  # float32
    by_node: np.ndarray  # float32 (n_nodes,): the same amounts, and zero elsewhere
    last_term: np.ndarray  # int64 (n_nodes,): the row's latest term whose list had the node
    dense_entries: np.ndarray  # int64
    listed_entries: np.ndarray  # int64
    dense_row: np.ndarray  # (n_nodes,), of the buffer's type

    @classmethod
    def allocate(cls, rows: Rows, weights: Weights) -> "Writer":
        """Make room for any of the rows."""
        n_nodes, n_entries = weights.n_nodes, int(np.diff(rows.indptr).max(initial=0)) + 1
        return cls(
            nodes=np.zeros(n_nodes, np.uint32),
            amounts=np.zeros(n_nodes, np.float32),
            by_node=np.zeros(n_nodes, np.float32),
            last_term=np.zeros(n_nodes, np.int64),
            dense_entries=np.zeros(n_entries, np.int64),
            listed_entries=np.zeros(n_entries, np.int64),
            dense_row=np.zeros(n_nodes, weights.buffer.dtype),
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
    sizes = np.where(may_be_dense, n_nodes, 2 * lengths).astype(np.int64)
    row_index = np.column_stack((np.cumsum(sizes) - sizes, np.zeros_like(sizes)))
    buffer, scale = new_buffer(int(sizes.sum()), n_nodes, SCALE if min_weight > 0 else None)
    capacity = Capacity(sizes.astype(np.int32), dense_from, np.float32(min_weight / scale[0]))
    return Weights(row_index, buffer, scale, parent, is_large), capacity


@inner_kernel
def write_row(
    rows: Rows,
    row: int,
    nodes: np.ndarray,
    amounts: np.ndarray,
    weights: Packed,
    capacity: Capacity,
    writer: Writer,
    share: tuple[int, int],
) -> None:
    """Add ``amounts`` times the row's features to the weights of ``nodes``, in the i-th of n shares of the terms."""
    n = len(nodes)
    for k in range(n):
        node, amount = nodes[k], amounts[k] / weights.scale
        writer.by_node[node], writer.last_term[node] = amount, -1
        while k > 0 and abs(writer.amounts[k - 1]) < abs(amount):
            writer.nodes[k], writer.amounts[k] = writer.nodes[k - 1], writer.amounts[k - 1]
            k -= 1
        writer.nodes[k], writer.amounts[k] = node, amount
    n_dense = n_listed = 0
    for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
        term = np.uint32(rows.terms[j])
        # Neighbouring terms share cache lines, so they go to the same thread.
        is_ours = ((term >> 3) * 157 & 255) * share[1] >> 8 == share[0]
        is_dense = weights.row_index[term, 1] == DENSE
        writer.dense_entries[np.uint64(n_dense)] = writer.listed_entries[np.uint64(n_listed)] = j
        n_dense += is_ours & is_dense
        n_listed += is_ours & (not is_dense)
    for i in range(n_dense):
        j = writer.dense_entries[i]
        start, value = np.uint64(weights.row_index[rows.terms[j], 0]), rows.values[j]
        coming = weights.row_index[rows.terms[writer.dense_entries[min(i + 3, n_dense - 1)]], 0]
        for k in range(n):
            prefetch(weights.values, coming + writer.nodes[k])
            place = start + writer.nodes[k]
            weights.values[place] = stored(
                weights.values, np.float32(weights.values[place]) + value * writer.amounts[k]
            )
    for i in range(n_listed):
        coming = weights.row_index[rows.terms[writer.listed_entries[min(i + 4, n_listed - 1)]], 0]
        prefetch(weights.values, coming)
        prefetch(weights.values, coming + LINE)
        j = writer.listed_entries[i]
        _write_list(rows.terms[j], rows.values[j], n, weights, capacity, writer)
    for k in range(n):
        writer.by_node[nodes[k]] = 0


@inner_kernel
def _write_list(term: int, value: np.float32, n: int, weights: Packed, capacity: Capacity, writer: Writer) -> None:
    """Change the weights that the term has, and give it those that it lacks if they are large enough."""
    values, nodes, one = weights.values, weights.nodes, np.uint64(1)
    start, n_old = np.uint64(weights.row_index[term, 0]), weights.row_index[term, 1]
    for i in range(n_old):
        place = start + np.uint64(2 * i)
        amount = writer.by_node[nodes[place]]
        if amount != 0:
            values[place + one] = stored(values, np.float32(values[place + one]) + value * amount)
            writer.last_term[nodes[place]] = term
    length = n_old
    for k in range(n):
        node, weight = writer.nodes[k], value * writer.amounts[k]
        if abs(weight) <= capacity.min_weight:
            break
        if writer.last_term[node] == term:
            continue
        if length >= capacity.dense_from and capacity.sizes[term] == len(weights.parent):
            _make_dense(start, length, weights, writer.dense_row)
            length = DENSE
        if length == DENSE:
            values[start + node] = stored(values, weight)
            continue
        if 2 * length < capacity.sizes[term]:
            place = start + np.uint64(2 * length)
            length += 1
        else:
            place = _weakest(values, start, length)
            if abs(values[place + one]) >= abs(weight):
                break
        nodes[place], values[place + one] = node, stored(values, weight)
    weights.row_index[term, 1] = length


@inner_kernel
def _make_dense(start: np.uint64, length: int, weights: Packed, dense_row: np.ndarray) -> None:
    for i in range(np.int64(start), np.int64(start) + 2 * length, 2):
        dense_row[weights.nodes[i]] = weights.values[i + 1]
    for node in range(len(dense_row)):
        weights.values[np.int64(start) + node], dense_row[node] = dense_row[node], 0


@inner_kernel
def _weakest(values: np.ndarray, start: np.uint64, length: int) -> np.uint64:
    """Return the place of the list's entry of smallest weight."""
    weakest, size = start, np.float32(np.inf)
    for i in range(length):
        place = start + np.uint64(2 * i)
        if abs(np.float32(values[place + np.uint64(1)])) < size:
            weakest, size = place, abs(np.float32(values[place + np.uint64(1)]))
    return weakest
