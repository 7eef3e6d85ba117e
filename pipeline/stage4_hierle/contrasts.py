"""B = CᵀX: the margin solver's weights, as a sparse product of the rows' path contrasts and their features.

A path contrast is the difference between the embedded points of a wrong path and the right one. A row of C holds the
weighted sum of one sample's contrasts, written by node, so nothing of the embedding's width is ever formed. The paper
fixes the contrasts' weights, and its B is dense: see ``paper/closed_form.py``.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import Csr, kernel


def contrast_product(contrasts: csr_array, X: csr_array, min_weight: float = 0.0) -> csr_array:
    """Return ``X.T @ contrasts``, which is Bᵀ (n_terms, n_nodes), without the entries within ``min_weight`` of 0.

    SciPy's product gives the same, but takes nearly twice as long and holds every entry before any can be dropped.
    """
    by_term = X.T.tocsr()
    n_terms, n_nodes = by_term.shape[0], contrasts.shape[1]
    dtype = by_term.dtype
    longest_row = int(np.diff(contrasts.indptr).max(initial=0))
    capacity = int(np.minimum(np.diff(by_term.indptr).astype(np.int64) * longest_row, n_nodes).sum()) + 1
    indptr = np.zeros(n_terms + 1, np.int64)
    nodes, weights = np.empty(capacity, np.int32), np.empty(capacity, dtype)
    _multiply(
        (by_term.indptr, by_term.indices, by_term.data),
        (contrasts.indptr, contrasts.indices, contrasts.data.astype(dtype, copy=False)),
        (indptr, nodes, weights),
        np.zeros(n_nodes, dtype),
        dtype.type(min_weight),
    )
    n = indptr[-1]
    return csr_array((weights[:n], nodes[:n], indptr.astype(np.int32) if n < 2**31 else indptr), (n_terms, n_nodes))


@kernel
def _multiply(by_term: Csr, contrasts: Csr, product: Csr, sums: np.ndarray, min_weight: float) -> None:
    """Add up each term's row in ``sums``, then move what is large enough into the product and leave zeros behind."""
    term_starts, rows, features = by_term
    row_starts, nodes, amounts = contrasts
    indptr, product_nodes, product_weights = product
    n = np.uint64(0)
    for term in range(len(indptr) - 1):
        first, end = np.uint64(term_starts[term]), np.uint64(term_starts[term + 1])
        n_added = 0
        for j in range(first, end):
            row, feature = np.uint32(rows[j]), features[j]
            n_added += row_starts[row + 1] - row_starts[row]
            for k in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                sums[np.uint32(nodes[k])] += feature * amounts[k]
        if n_added > len(sums):
            for node in range(len(sums)):
                product_nodes[n], product_weights[n] = node, sums[node]
                n += np.uint64(abs(sums[node]) > min_weight)
                sums[node] = 0
        else:  # a rare term: it is quicker to revisit its few nodes
            for j in range(first, end):
                row = np.uint32(rows[j])
                for k in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                    place = np.uint32(nodes[k])
                    product_nodes[n], product_weights[n] = place, sums[place]
                    n += np.uint64(abs(sums[place]) > min_weight)
                    sums[place] = 0
        indptr[term + 1] = n
