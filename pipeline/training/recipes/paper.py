"""The recipe paper: raw counts of words, one of the paper's losses, and its top-down rule."""

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.features import FeatureSources
from pipeline.ranking.scorer import Scorer
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening import column_correlations, strongest
from pipeline.stage4_hierle.leaf_models import TopDownModel
from pipeline.stage4_hierle.top_down import on_one_scale
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Recipe, Screened
from pipeline.tree.taxonomy import Taxonomy

N_KEPT = 1000  # as in the paper's Reuters experiment
MAX_SCORES_TO_SCALE = 500_000


def screen(given: FitInput) -> Screened:
    """Keep the words whose counts have the highest distance correlation with the label."""
    counts, n_kept = given.counted.counts, given.hyperparameters.screen
    if not isinstance(n_kept, int):
        return Screened(counts.keys, None, np.arange(len(counts.keys)))
    _, correlations = correlate(counts.matrix[given.rows], given.counted.classes[given.rows], given.labelling.tree)
    return Screened(counts.keys, correlations, strongest(correlations, n_kept))


def correlate(counts: csr_array, leaves: np.ndarray, tree: Taxonomy) -> tuple[csr_array, np.ndarray]:
    """Return the counts, and the correlation of each word's."""
    return counts, column_correlations(counts, leaves, tree)


def fit(given: FitInput, screened: Screened) -> Fit:
    """Fit the paper's A, and turn it into weights for each node."""
    from pipeline.stage4_hierle.paper.fit import fit_paper

    tree, counts = given.labelling.tree, given.counted.counts
    X = counts.matrix[given.rows][:, screened.kept].sorted_indices()
    leaves = given.counted.classes[given.rows]  # a class is a leaf, as this recipe takes one whole label a row
    solution = fit_paper(X, leaves, tree, given.settings.loss or "linear", given.settings.seed)
    sample = slice(None, None, 1 + len(leaves) * tree.n_nodes // MAX_SCORES_TO_SCALE)
    W, intercept = on_one_scale(*solution.node_weights(), X[sample], leaves[sample], tree)
    leaf_model = TopDownModel(Weights.from_csr(csr_array(W)), intercept, tree)
    return Fit(Vocabulary(counts.keys[screened.kept], None), Scorer(leaf_model, FeatureSources()), solution.chosen)


def grid(given: FitInput) -> list[Hyperparameters]:
    """Only ``--screen auto`` leaves anything to tune here. The losses tune their own λ or γ."""
    settings = given.settings
    if settings.screen == "auto":
        return [Hyperparameters(n_kept) for n_kept in (N_KEPT, N_KEPT // 4, N_KEPT * 4)]
    if settings.screen == "all":
        return [Hyperparameters(1.0)]
    return [Hyperparameters(int(settings.screen or N_KEPT))]


RECIPE = Recipe(screen, correlate, fit, grid, tokeniser="reference", words_only=True, has_learning_curve=False)
