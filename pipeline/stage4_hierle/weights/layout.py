"""How a matrix of terms by nodes lies in memory, and the kernels that pack and unpack it.

A frequent term has a dense row, and any other a list of (node, weight) pairs. All share one buffer. Scoring waits on
memory, so the weights have 16 bits wherever 16 bits can number the nodes, as whole multiples of a scale.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from pipeline.runtime.intrinsics import TILE
from pipeline.runtime.jit import kernel

DENSE = -1  # in place of a list's length
MAX_INT16 = 32767
# A larger tree has no dense rows, and a term has weights at so many nodes at most. The cost of a document then does not
# grow with the tree.
MAX_DENSE_NODES = 4096
MAX_LIST_LENGTH = 256


class Packed(NamedTuple):
    """A matrix as the kernels take it."""

    row_index: np.ndarray  # int64 (n_terms, 2): where a term's row starts in the buffer, and its length or DENSE
    values: np.ndarray  # the buffer. Dense rows are read in whole tiles, so TILE spare places follow the last
    nodes: np.ndarray  # the same buffer, seen as unsigned numbers; in a list, a node comes before its weight
    parent: np.ndarray  # int32 (n_nodes,): a later node, or -1
    scale: np.float32  # the weight that 1 in the buffer stands for


def new_buffer(size: int, n_nodes: int, scale: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a buffer of zeros and its scale. It has 16 bits if a scale is offered and they can number the nodes."""
    if scale is None or n_nodes > 1 << 16:
        return np.zeros(size + TILE, np.float32), np.ones(1, np.float32)
    return np.zeros(size + TILE, np.int16), np.array([scale], np.float32)


def stored(buffer: np.ndarray, value: float) -> Any:
    """Return ``value`` as the buffer holds it: rounded and clipped, if the buffer is of integers."""
    return value if buffer.dtype.kind == "f" else _rounded(buffer, value)


def _rounded(buffer, value):  # type: ignore[no-untyped-def]
    return np.int16(np.rint(min(max(np.float32(value), np.float32(-MAX_INT16)), np.float32(MAX_INT16))))


@overload(stored)
def _stored(buffer, value):  # type: ignore[no-untyped-def]  # numba wants the signatures to match to the letter
    return _rounded if isinstance(buffer.dtype, numba.types.Integer) else lambda buffer, value: value


@kernel(allocates=False)
def pack(indptr: np.ndarray, nodes: np.ndarray, weights: np.ndarray, packed: Packed) -> None:
    """Copy a CSR matrix into the rows that ``packed.row_index`` lays out."""
    factor = np.float32(1) / packed.scale
    for term in range(len(packed.row_index)):
        place = packed.row_index[term, 0]
        for j in range(indptr[term], indptr[term + 1]):
            weight = stored(packed.values, weights[j] * factor)
            if packed.row_index[term, 1] == DENSE:
                packed.values[place + nodes[j]] = weight
            else:
                packed.nodes[place], packed.values[place + 1] = nodes[j], weight
                place += 2


@kernel(allocates=False)
def unpack(packed: Packed, indptr: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> None:
    """Copy the weights that are not zero into a CSR matrix."""
    n = 0
    for term in range(len(packed.row_index)):
        start, length = packed.row_index[term, 0], packed.row_index[term, 1]
        for k in range(len(packed.parent) if length == DENSE else length):
            nodes[n] = k if length == DENSE else packed.nodes[start + 2 * k]
            weights[n] = packed.scale * packed.values[start + k if length == DENSE else start + 2 * k + 1]
            n += weights[n] != 0
        indptr[term + 1] = n


@kernel(allocates=False)
def is_in_range(packed: Packed) -> bool:
    """Tell whether every row lies inside the buffer, and every listed node exists."""
    n_nodes = len(packed.parent)
    for term in range(len(packed.row_index)):
        start, length = packed.row_index[term, 0], packed.row_index[term, 1]
        if not (0 <= start < len(packed.nodes) and DENSE <= length <= n_nodes):
            return False
        if start + (n_nodes + TILE if length == DENSE else 2 * length) > len(packed.nodes):
            return False
        for k in range(length):
            if packed.nodes[start + 2 * k] >= n_nodes:
                return False
    return True
