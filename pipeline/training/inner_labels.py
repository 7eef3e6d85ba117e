"""Does a label that stops early mean "here", or "somewhere below"? If "here", a model can tell which rows stop."""

import numpy as np

from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage4_hierle.recipes import Fit
from pipeline.tree.taxonomy import path_indicator

# The area under the ROC curve is near 0.5 where labels were cut at random, and 0.9 where stopping means something.
MIN_AUC = 0.7


def stopping_leaves(given: TrainingSet) -> np.ndarray:
    """Return the leaves that mean "stops here" and have rows."""
    tree = given.tree
    lengths = np.fromiter(map(len, tree.leaf_paths), int, tree.n_leaves)
    return np.flatnonzero((tree.depth[tree.leaves] > lengths) & (given.leaf_sizes > 0))


def stops_at_random(given: TrainingSet, rows: np.ndarray, fit: Fit) -> bool:
    """Tell whether a fit that has not seen these rows clearly fails to rank those that stop above the others below.

    Rows are compared only under one node, so that it does not help to know where stopping is common.
    """
    tree, labels = given.tree, given.labels_of(rows)
    X, below = fit.vocabulary.features(given.counted.take(rows)), path_indicator(tree).T.tocsr()
    wins = weight = 0.0
    for leaf in stopping_leaves(given).tolist():
        leaves = below[[tree.parent[tree.leaves[leaf]]]].indices
        inside = np.flatnonzero(labels[:, leaves].sum(axis=1))
        stops = labels[:, [leaf]].toarray()[inside, 0] > 0
        if stops.all() or not stops.any():
            continue
        own, other = (
            fit.leaf_model.candidates(X[inside], 1, each) for each in (np.array([leaf]), leaves[leaves != leaf])
        )
        leads = (own.scores - other.scores)[:, 0]
        others = np.sort(leads[~stops])
        n_beaten = (np.searchsorted(others, leads[stops]) + np.searchsorted(others, leads[stops], "right")) / 2
        wins += n_beaten.sum() / len(inside)
        weight += stops.sum() * len(others) / len(inside)
    # The variance of the area, with nothing to tell, is 1 / (12 weight). In doubt, labels mean what they say.
    return weight > 0 and max(wins / weight, 0.5) + 2 / np.sqrt(12 * weight) < MIN_AUC
