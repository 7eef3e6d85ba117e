"""Features and labels as the scikit-learn estimators take them, and labels as they give them back."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from pipeline.errors import InputError
from pipeline.reading.labels.forms import LabelForm
from pipeline.reading.memory import is_missing, read_given
from pipeline.tree.taxonomy import LabelPath, Taxonomy, joined


def check_indices(X: Any) -> None:
    """Raise InputError if ``X`` is a sparse matrix with an index outside its shape. Call it before any conversion.

    SciPy's loops and our kernels both trust the indices.
    """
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


@dataclass(frozen=True)
class Targets:
    """A column of labels: joined strings, numbers, sequences of names, or a table with one column a level."""

    given: list[Any] | np.ndarray
    form: LabelForm
    paths: list[LabelPath]  # one a row

    def leaves(self, tree: Taxonomy) -> np.ndarray:
        """Each row's leaf, or -1 where the tree has no such path."""
        return tree.encode(self.paths)

    def known_leaves(self, tree: Taxonomy) -> np.ndarray:
        """Each row's leaf; a path that the tree lacks is an error."""
        leaves = self.leaves(tree)
        if (leaves < 0).any():
            row = int(leaves.argmin())
            path = joined(self.paths[row])
            raise InputError(f"y[{row}]: {path!r} is no leaf of the taxonomy: add it there, or leave the row out")
        return leaves

    def by_leaf(self, tree: Taxonomy) -> np.ndarray:
        """Every leaf's label in the given form, and as it was first written if it was."""
        labels = self.form.as_array(tree.leaf_paths)
        if isinstance(self.given, list):
            return labels
        if labels.ndim == 2:  # short paths are padded as they were given
            labels[labels == ""] = next(filter(is_missing, self.given.flat), "")
        # Strings may have to grow, for a declared leaf with a longer name than any that was given.
        return labels.astype(self.given.dtype.kind if self.given.dtype.kind in "US" else self.given.dtype)


def read_targets(y: Any, n_rows: int, taxonomy: Taxonomy | None = None) -> Targets:
    """Check the labels ``y`` of ``n_rows`` rows, and read each as a path.

    With a taxonomy, a label may also be a category's name or code. A path that the taxonomy lacks is kept as it is.
    """
    given = _as_column(y)
    if len(given) != n_rows:
        raise InputError(f"X has {n_rows} rows and y has {len(given)}: give one label a row")
    labels = read_given(given, taxonomy=taxonomy, allow_unknown=True, lists_are_paths=True)
    if () in labels.sets:
        raise InputError(f"y[{labels.sets.index(())}]: the label is missing: give one, or leave the row out")
    return Targets(given, labels.form, [path for (path,) in labels.sets])


def _as_column(y: Any) -> list[Any] | np.ndarray:
    if y is None:  # scikit-learn's wording, which its checks look for
        raise InputError("this estimator requires y to be passed, but the target y is None")
    if isinstance(y, list | tuple) and any(isinstance(label, list | tuple | set | np.ndarray) for label in y):
        return list(y)
    if isinstance(y, list | tuple) and any(isinstance(label, str) for label in y):
        y = np.array(y, object)  # or NumPy would turn a missing label into the string "nan"
    y = np.asarray(y)
    if y.ndim != 2 or y.shape[1] == 1:
        y = column_or_1d(y, warn=True)
    if y.dtype.kind not in "OU":
        check_classification_targets(y.ravel())
    return y
