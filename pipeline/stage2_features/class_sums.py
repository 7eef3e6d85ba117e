"""What the closed form and the screening need to know of each leaf and term, as whole numbers that simply add.

An entry packs two: in its low bits the leaf's documents that hold the term, and above them the sum of their
features in fixed point. Whole numbers add up alike in any order, so batches, threads and clusters all agree, and
rows can be taken out again exactly.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.weighting import weigh

COUNT_BITS = 28
COUNT_MASK = (1 << COUNT_BITS) - 1
UNIT = 1024  # leaves room for 33 million documents in one leaf


def class_term_sums(counts: Counts, rows: np.ndarray | None, leaves: np.ndarray, n_leaves: int) -> csr_array:
    """Return the int64 tally (n_leaves, n_terms) of the given rows, whose leaves are ``leaves``."""
    n_terms = len(counts.keys)
    packed = weigh(counts, rows, np.arange(n_terms, dtype=np.int32), np.ones(n_terms, np.float32))
    packed.data = np.rint(packed.data * np.float32(UNIT)).astype(np.int64)
    packed.data <<= COUNT_BITS
    packed.data += 1
    return add_by_leaf(packed, leaves, n_leaves)


def add_by_leaf(matrix: csr_array, leaves: np.ndarray, n_leaves: int) -> csr_array:
    """Add up the rows of each leaf: the sparse product of the leaves' indicator and the matrix."""
    entries = np.ones(len(leaves), matrix.dtype), (leaves, np.arange(len(leaves), dtype=np.int32))
    return csr_array(entries, shape=(n_leaves, len(leaves))) @ matrix
