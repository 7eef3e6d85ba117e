"""How a matrix of terms by nodes lies in memory, and the kernels that pack and unpack it.

A frequent term has a dense row, and any other a list of (node, weight) pairs. All share one buffer. Scoring waits on
memory, so the weights have 16 bits wherever 16 bits can number the nodes, as whole multiples of a scale.
"""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.intrinsics import LINE, TILE
from pipeline.runtime.jit import kernel

DENSE = -1  # in place of a list's length
MAX_INT16 = 32767
# A larger tree has no dense rows, and a term has weights at so many nodes at most. The cost of a document then does not
# grow with the tree.
MAX_DENSE_NODES = 16_384
MAX_LIST_LENGTH = 192


class Packed(NamedTuple):
    """A matrix as the kernels take it."""

    row_index: np.ndarray  # int64 (n_terms, 2): where a term's row starts in the buffer, and its length or DENSE
    values: np.ndarray  # the buffer. Dense rows are read in whole tiles, so TILE spare places follow the last
    nodes: np.ndarray  # the same buffer, seen as unsigned numbers; in a list, a node comes before its weight
    parent: np.ndarray  # int32 (n_nodes,): a later node, or -1
    scale: np.float32  # the weight that 1 in the buffer stands for


def is_large(n_nodes: int) -> bool:
    """Whether a tree has too many nodes for dense rows."""
    return n_nodes > MAX_DENSE_NODES


def lay_out(
    lengths: np.ndarray, is_wide: np.ndarray, n_nodes: int, scale: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the starts of lists of these ``lengths`` and of dense rows where ``is_wide``, a zero buffer and its scale.

    The buffer has 16 bits if a scale is offered and they can number the nodes. Long dense rows begin at cache lines.
    """
    width = _whole_lines(n_nodes) if n_nodes > TILE else n_nodes
    sizes = np.where(is_wide, 0, 2 * lengths.astype(np.int64))
    n_wide = int(np.count_nonzero(is_wide))
    starts = np.where(is_wide, (np.cumsum(is_wide) - 1) * width, n_wide * width + np.cumsum(sizes) - sizes)
    is_rounded = scale is not None and n_nodes <= 1 << 16
    size = _whole_lines(n_wide * width + int(sizes.sum()) + TILE)
    zeros = np.zeros(size + LINE, np.int16 if is_rounded else np.float32)
    buffer = zeros[-zeros.ctypes.data % (2 * LINE) // zeros.itemsize :][:size]
    return starts, buffer, np.array([scale if is_rounded else 1], np.float32)


def _whole_lines(size: int) -> int:
    return -(-size // LINE) * LINE


@kernel
def pack(indptr: np.ndarray, nodes: np.ndarray, weights: np.ndarray, packed: Packed) -> None:
    """Copy a CSR matrix into the rows that ``packed.row_index`` lays out. 16-bit weights are rounded and clipped."""
    factor = np.float32(1) / packed.scale
    for term in range(len(packed.row_index)):
        place = packed.row_index[term, 0]
        for j in range(indptr[term], indptr[term + 1]):
            weight = np.float32(weights[j] * factor)
            if packed.values.itemsize == 2:
                weight = np.rint(min(max(weight, np.float32(-MAX_INT16)), np.float32(MAX_INT16)))
            if packed.row_index[term, 1] == DENSE:
                packed.values[place + nodes[j]] = weight
            else:
                packed.nodes[place], packed.values[place + 1] = nodes[j], weight
                place += 2


@kernel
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


@kernel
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
