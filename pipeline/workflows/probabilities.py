"""The probability of every leaf, as a dense table."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pipeline.model.chain import Model
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run


def leaf_probabilities(model: Model, parts: Sequence[Part], context: Run) -> np.ndarray:
    """Return (n_rows, n_leaves), in float64. A text with no known term gets the leaves' shares of the training rows."""
    tables = context.runner.map(partial(_of_batch, model), parts)
    return np.concatenate([np.empty((0, model.taxonomy.n_leaves)), *tables])


def _of_batch(model: Model, batch: Documents) -> np.ndarray:
    n_leaves = model.taxonomy.n_leaves
    predictions = model.predict(batch.texts, top_k=n_leaves)
    rows, ranks = np.nonzero(predictions.leaves >= 0)
    table = np.zeros((len(batch), n_leaves))
    table[rows, predictions.leaves[rows, ranks]] = predictions.confidences[rows, ranks]
    n_train = model.info["n_train"]
    table[predictions.leaves[:, 0] < 0] = model.leaf_sizes / n_train if n_train else 1 / n_leaves
    if model.settings.multi_label:
        return table
    return table / table.sum(axis=1, keepdims=True)  # scikit-learn's scorers notice the rounding of float32
