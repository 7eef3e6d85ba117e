"""A check of the sparse matrices that callers pass. SciPy's loops and our kernels both trust their indices."""

from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from pipeline.errors import InputError


def check_indices(X: Any) -> None:
    """Raise InputError if ``X`` is a sparse matrix with an index outside its shape. Call it before any conversion."""
    if not issparse(X):
        return
    try:
        if X.format == "coo":
            coo_array((X.data, X.coords), shape=X.shape)
        else:
            compressed = copy(X) if hasattr(X, "indptr") else X.tocsr()  # SciPy's check may replace the arrays
            compressed.check_format(full_check=True)
            if np.any(np.diff(compressed.indptr) < 0):
                raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise InputError(
            f"the sparse matrix X of shape {X.shape} has an index out of range ({error}): "
            "number its rows and columns from 0, or give it a larger shape"
        ) from None
