"""Screening as a scikit-learn transformer."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from pipeline.errors import InputError
from pipeline.reading.estimator_input import check_indices, read_targets
from pipeline.stage3_screening.correlation import column_correlations
from pipeline.stage3_screening.screens import strongest
from pipeline.tree.taxonomy import Taxonomy


class DistanceCorrelationScreener(SelectorMixin, BaseEstimator):
    """Keep the features that have the highest distance correlation with the embedded label.

    Parameters
    ----------
    k : int or "all", default 1000
        How many features to keep, at most. The earlier feature wins a tie.

    Attributes
    ----------
    scores_ : ndarray (n_features,)
        Each feature's exact distance correlation, from 0 to 1.

    Examples
    --------
    >>> X, paths = [[1, 3], [0, 3], [1, 0], [0, 0]], ["Food > Fruit", "Food > Fruit", "Gifts", "Gifts"]
    >>> DistanceCorrelationScreener(k=1).fit_transform(X, paths).tolist()
    [[3], [3], [0], [0]]
    """

    def __init__(self, k: int | str = 1000) -> None:
        self.k = k

    def fit(self, X: Any, y: Any) -> "DistanceCorrelationScreener":
        """Score each column of ``X``. It takes what ``HierLEClassifier.fit`` does, and raises the same errors."""
        if self.k != "all" and not (isinstance(self.k, Integral) and int(self.k) > 0):
            raise InputError(f'k takes a positive number of features or "all", not {self.k!r}')
        check_indices(X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"))
        targets = read_targets(y, X.shape[0])
        tree = Taxonomy(targets.paths)
        self.scores_ = column_correlations(X, targets.leaves(tree), tree)
        return self

    def transform(self, X: Any) -> Any:
        """Return the chosen ``k`` columns of an array or sparse matrix (n, n_features)."""
        check_indices(X)
        return super().transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "scores_")
        mask = np.zeros(len(self.scores_), bool)
        mask[strongest(self.scores_, len(mask) if self.k == "all" else int(self.k))] = True
        return mask
