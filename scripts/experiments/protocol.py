"""What every method shares: the 1:1:2 split, the grid, and the choice on validation rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.preprocessing import StandardScaler

from pipeline.stage4_hierle.paper.fit import GRID
from pipeline.tree.taxonomy import LabelPath, Taxonomy, path_indicator

Matrix: TypeAlias = np.ndarray | csr_array


@dataclass(frozen=True)
class Rows:
    """Features (n, p) and the path of each row."""

    X: Matrix
    paths: list[LabelPath]


@dataclass(frozen=True)
class Split:
    """One replication's data."""

    train: Rows
    validation: Rows
    test: Rows

    @cached_property
    def tree(self) -> Taxonomy:
        """The whole tree, which the paper takes as known. Some of its leaves may have no training row."""
        return Taxonomy({*self.train.paths, *self.validation.paths, *self.test.paths})


Method = Callable[[Split], list[LabelPath]]
"""Trains, tunes and predicts the test rows."""

Predictor = Callable[[Any], np.ndarray]
"""Takes rows in the form that its learner prepared, and gives their leaves."""


def split_rows(rows: Rows, rng: np.random.Generator) -> Split:
    """Deal the rows at random in the ratio 1:1:2."""
    quarter = len(rows.paths) // 4
    parts = np.split(rng.permutation(len(rows.paths)), [quarter, 2 * quarter])
    return Split(*(Rows(rows.X[part], [rows.paths[row] for row in part]) for part in parts))


def scaled(split: Split) -> list[Matrix]:
    """Return the three parts' features, divided by their standard deviations in the training rows."""
    scale = diags_array(1 / StandardScaler(with_mean=False).fit(split.train.X).scale_)
    return [part.X @ scale for part in (split.train, split.validation, split.test)]


def standardised(split: Split) -> list[LinearOperator]:
    """Return the three parts' standardised features and a column of ones, as operators that keep X sparse."""
    parts = scaled(split)
    n_features = parts[0].shape[1]
    widen = aslinearoperator(diags_array(np.ones(n_features), shape=(n_features, n_features + 1)))
    shift = aslinearoperator(np.append(-parts[0].mean(axis=0), 1.0)[None])
    return [aslinearoperator(X) @ widen + aslinearoperator(np.ones((X.shape[0], 1))) @ shift for X in parts]


def grams(split: Split) -> list[np.ndarray]:
    """Return each part's inner products (n, n_train) with the training rows, standardised and with the ones."""
    parts = standardised(split)
    train = parts[0].T @ np.eye(parts[0].shape[0])
    return [np.ascontiguousarray(part @ train) for part in parts]


def best_leaf(weights: np.ndarray, X: Matrix | LinearOperator) -> np.ndarray:
    """Return the leaf with the greatest score in each row of ``X @ weights``."""
    return (X @ weights).argmax(axis=1)


def tuned(
    prepare: Callable[[Split], list[Any]],
    learn: Callable[[Any, np.ndarray, Taxonomy, np.ndarray], Iterable[Predictor]],
) -> Method:
    """Make a method of ``learn(train, leaves, tree, grid)``, which gives one predictor for each cost C of the grid.

    The predictor with the least symmetric loss on the validation rows is used; a tie goes to the smallest C.
    """

    def method(split: Split) -> list[LabelPath]:
        tree = Taxonomy(split.train.paths)
        train, validation, test = prepare(split)
        on_path = path_indicator(split.tree).toarray() > 0
        predicted = on_path[split.tree.encode(tree.leaf_paths)]
        truth = on_path[split.tree.encode(split.validation.paths)]
        predictors = learn(train, tree.encode(split.train.paths), tree, np.array(GRID))
        best = min(predictors, key=lambda predict: np.count_nonzero(predicted[predict(validation)] != truth))
        return [tree.leaf_paths[leaf] for leaf in best(test)]

    return method
