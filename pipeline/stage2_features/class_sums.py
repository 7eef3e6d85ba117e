"""Class-term sums: all that the centroids and the screening need to know, as whole numbers that simply add.

An entry packs two numbers: in its low bits the class's documents that hold the term, and above them the sum of their
features in fixed point. Whole numbers add up alike in any order, so batches, threads and clusters all agree, and
rows can be taken out again exactly.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.weighting import weigh

COUNT_BITS = 28
COUNT_MASK = (1 << COUNT_BITS) - 1
UNIT = 1024  # leaves room for 33 million documents in one class


def class_term_sums(counts: Counts, rows: np.ndarray | None, classes: np.ndarray, n_classes: int) -> csr_array:
    """Return the int64 sums (n_classes, n_terms) of the given rows, whose classes are ``classes``."""
    n_terms = len(counts.keys)
    packed = weigh(counts, rows, np.arange(n_terms, dtype=np.int32), np.ones(n_terms, np.float32))
    packed.data = np.rint(packed.data * np.float32(UNIT)).astype(np.int64)
    packed.data <<= COUNT_BITS
    packed.data += 1
    return add_by_class(packed, classes, n_classes)


def add_by_class(matrix: csr_array, classes: np.ndarray, n_classes: int) -> csr_array:
    """Add up the int64 rows of each class."""
    rows = np.arange(len(classes), dtype=np.int32)
    indicator = csr_array((np.ones(len(rows), np.int64), (classes.astype(np.int32), rows)), (n_classes, len(rows)))
    return indicator @ matrix
