"""The project's own methods: HierLE under each loss, and the whole-path margin of the recipe ``accurate``."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from sklearn.preprocessing import normalize

from pipeline import HierLEClassifier
from pipeline.labels.taxonomy import LabelPath, Taxonomy
from pipeline.stage4_hierle.margin.solver import fit_margin

from .protocol import Matrix, Predictor, Split, best_leaf, scaled

logger = logging.getLogger(__name__)


def hierle(loss: str, split: Split) -> list[LabelPath]:
    """Run the estimator as its users do; it tunes itself on the validation rows."""
    model = HierLEClassifier(loss, taxonomy=split.tree)
    return model.fit(split.train.X, split.train.paths, split.validation.X, split.validation.paths).predict(split.test.X)


def unit_rows(split: Split) -> list[Matrix]:
    """Return the scaled features with every row of length 1, as the margin solver gets them from text."""
    return [normalize(X) for X in scaled(split)]


def margin(X: Matrix, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """The solver alone, at its default settings: the best whole path wins."""
    rows = csr_array(X, dtype=np.float32)
    for cost in grid:
        fit = fit_margin(rows, leaves, tree, C=cost)
        if not fit.converged:
            logger.warning("the margin solver stopped short of its optimum after %d passes", fit.n_iter)
        yield partial(best_leaf, fit.leaf_weights().toarray())
