"""The project's own methods: HierLE under each loss, and the whole-path margin of the recipe ``accurate``."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from sklearn.preprocessing import normalize

from pipeline import HierLEClassifier
from pipeline.tree.taxonomy import LabelPath, Taxonomy

from .protocol import Matrix, Predictor, Split, best_leaf, scaled


def hierle(loss: str, split: Split) -> list[LabelPath]:
    """Run the estimator as its users do; it tunes itself on the validation rows."""
    model = HierLEClassifier(loss, taxonomy=split.tree)
    return model.fit(split.train.X, split.train.paths, split.validation.X, split.validation.paths).predict(split.test.X)


def unit_rows(split: Split) -> list[Matrix]:
    """Return the scaled features with every row of length 1, as the margin solver gets them from text."""
    return [normalize(X) for X in scaled(split)]


def margin(X: Matrix, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """The solver alone, at its default settings: the best whole path wins."""
    paths = [tree.leaf_paths[leaf] for leaf in leaves]
    for cost in grid:
        model = HierLEClassifier("margin", C=cost, taxonomy=tree).fit(X, paths)
        yield partial(best_leaf, csr_array(model.coef_).T.toarray())
