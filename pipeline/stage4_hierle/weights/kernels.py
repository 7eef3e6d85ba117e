"""The inner loops over the buffer that weights.py describes."""

from typing import Any

import numba
import numpy as np
from numba.extending import overload

from pipeline.runtime.intrinsics import LINE, TILE, add_tiles, prefetch
from pipeline.runtime.jit import kernel

DENSE = -1  # in place of a list's length
WEIGHTS_AHEAD = 6000  # about as many as are sent for before they are needed
LARGEST = 32767
at = np.uint64  # an unsigned index, which spares a test for counting from the end
real = np.float32


def stored(buffer: np.ndarray, value: float) -> Any:
    """Return ``value`` as the buffer holds it: rounded and clipped, if the buffer is of integers."""
    return value if buffer.dtype.kind == "f" else _rounded(buffer, value)


def _rounded(buffer, value):  # type: ignore[no-untyped-def]
    return np.int16(np.rint(min(max(real(value), real(-LARGEST)), real(LARGEST))))


@overload(stored)
def _stored(buffer, value):  # type: ignore[no-untyped-def]  # numba wants the signatures to match to the letter
    return _rounded if isinstance(buffer.dtype, numba.types.Integer) else lambda buffer, value: value


@kernel
def score_row(
    terms: np.ndarray,
    values: np.ndarray,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    parent: np.ndarray,
    scale: np.float32,
    scores: np.ndarray,
) -> None:
    """Fill ``scores`` for one document. They need TILE spare places. ``nodes`` is the buffer, seen as unsigned."""
    # The time goes in waiting for memory. So rows are asked for early, and dense ones are read several abreast.
    abreast = min(max(WEIGHTS_AHEAD // len(parent), 4), 16)
    starts, factors = np.zeros(len(terms) + abreast, np.int64), np.empty(len(terms), np.float32)
    listed, n_dense, n_listed = np.empty(len(terms), np.uint32), 0, 0
    for j in range(len(terms)):
        start, length = row_index[at(terms[j]), 0], row_index[at(terms[j]), 1]
        if length == DENSE:
            starts[at(n_dense)], factors[at(n_dense)] = start, scale * values[j]
            n_dense += 1
        elif length:
            prefetch(buffer, start)
            prefetch(buffer, start + LINE)
            listed[at(n_listed)] = j
            n_listed += 1
    scores[:] = 0
    for first in range(0, n_dense, abreast):
        for offset in range(0, len(parent), TILE):
            add_tiles(scores, buffer, starts, factors, first, min(first + abreast, n_dense), offset)
    for k in range(n_listed):
        start, length, value = (
            row_index[at(terms[listed[k]]), 0],
            row_index[at(terms[listed[k]]), 1],
            scale * values[listed[k]],
        )
        if k + 2 < n_listed:
            coming = at(terms[listed[k + 2]])
            for offset in range(2 * LINE, 2 * row_index[coming, 1], LINE):
                prefetch(buffer, row_index[coming, 0] + offset)
        # Four places are found before any is written: on many servers a read waits for every earlier write's address.
        for entry in range(start, start + 2 * length - 6, 8):
            p, q, r, s = nodes[at(entry)], nodes[at(entry + 2)], nodes[at(entry + 4)], nodes[at(entry + 6)]
            scores[p] += value * real(buffer[at(entry + 1)])
            scores[q] += value * real(buffer[at(entry + 3)])
            scores[r] += value * real(buffer[at(entry + 5)])
            scores[s] += value * real(buffer[at(entry + 7)])
        for entry in range(start + 8 * (length // 4), start + 2 * length, 2):
            scores[nodes[at(entry)]] += value * real(buffer[at(entry + 1)])
    for node in range(len(parent) - 1, -1, -1):
        if parent[at(node)] >= 0:
            scores[at(node)] += scores[at(parent[at(node)])]


@kernel
def score_rows(
    indptr: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    parent: np.ndarray,
    scale: np.float32,
    scores: np.ndarray,
) -> None:
    for i in range(len(scores)):
        start, end = indptr[i], indptr[i + 1]
        score_row(terms[start:end], values[start:end], row_index, buffer, nodes, parent, scale, scores[i])


@kernel
def differences(
    indptr: np.ndarray,
    terms: np.ndarray,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    parent: np.ndarray,
    firsts: np.ndarray,
    others: np.ndarray,
    shares: np.ndarray,
) -> None:
    signs = np.zeros(len(parent))
    for i in range(len(firsts)):
        signs[:] = 0
        for node, sign in ((firsts[i], 1), (others[i], -1)):
            while node >= 0:
                signs[node] += sign
                node = parent[node]
        signed = np.nonzero(signs)[0]
        for j in range(indptr[i], indptr[i + 1]):
            start, length = row_index[terms[j], 0], row_index[terms[j], 1]
            if length == DENSE:
                for node in signed:
                    shares[j] += signs[node] * buffer[start + node]
            for k in range(length):
                shares[j] += signs[nodes[start + 2 * k]] * buffer[start + 2 * k + 1]


@kernel
def pack(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scale: np.float32,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
) -> None:
    for term in range(len(row_index)):
        start = row_index[term, 0]
        for j in range(indptr[term], indptr[term + 1]):
            if row_index[term, 1] == DENSE:
                buffer[start + columns[j]] = stored(buffer, values[j] * scale)
            else:
                nodes[start], buffer[start + 1] = columns[j], stored(buffer, values[j] * scale)
                start += 2


@kernel
def unpack(
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    n_nodes: int,
    least: float,
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    n = 0
    for term in range(len(row_index)):
        start, dense = row_index[term, 0], row_index[term, 1] == DENSE
        for k in range(n_nodes if dense else row_index[term, 1]):
            columns[n], values[n] = (
                (k, buffer[start + k]) if dense else (nodes[start + 2 * k], buffer[start + 2 * k + 1])
            )
            n += abs(values[n]) > least
        indptr[term + 1] = n


@kernel
def in_range(row_index: np.ndarray, nodes: np.ndarray, n_nodes: int) -> bool:
    for term in range(len(row_index)):
        start, length = row_index[term, 0], row_index[term, 1]
        if not (0 <= start < len(nodes) and DENSE <= length <= n_nodes):
            return False
        if start + (n_nodes + TILE if length == DENSE else 2 * length) > len(nodes):
            return False
        for k in range(length):
            if nodes[start + 2 * k] >= n_nodes:
                return False
    return True
