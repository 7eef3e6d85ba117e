"""The recipe paper: raw counts of words, one of the paper's losses, and its top-down rule."""

from scipy.sparse import csr_array

from pipeline.settings import Settings
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening import column_correlations, strongest
from pipeline.stage4_hierle.leaf_models import TopDownModel
from pipeline.stage4_hierle.reranking.features import FeatureSources
from pipeline.stage4_hierle.scorer import Scorer
from pipeline.stage4_hierle.top_down import on_one_scale
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Recipe, Screened

N_KEPT = 1000  # as in the paper's Reuters experiment
MAX_SCORES_TO_SCALE = 500_000


def screen(given: FitInput) -> Screened:
    """Keep the words whose counts have the highest distance correlation with the label."""
    counted = given.counted
    scores = column_correlations(counted.counts.matrix[given.rows], counted.leaves[given.rows], given.tree)
    return Screened(given, strongest(scores, given.hyperparameters.n_kept(len(scores))), len(scores))


def fit(screened: Screened) -> Fit:
    """Fit the paper's A, and turn it into weights for each node."""
    from pipeline.stage4_hierle.paper.fit import fit_paper

    given, tree = screened.given, screened.given.tree
    counts = given.counted.counts
    X = counts.matrix[given.rows][:, screened.kept].sorted_indices()
    leaves = given.counted.leaves[given.rows]
    solution = fit_paper(X, leaves, tree, given.settings.loss or "linear", given.settings.seed)
    sample = slice(None, None, 1 + len(leaves) * tree.n_nodes // MAX_SCORES_TO_SCALE)
    W, intercept = on_one_scale(*solution.node_weights(), X[sample], leaves[sample], tree)
    leaf_model = TopDownModel(Weights.from_csr(csr_array(W)), intercept, tree)
    return Fit(Vocabulary(counts.keys[screened.kept], None), Scorer(leaf_model, FeatureSources()), solution.chosen)


def grid(settings: Settings) -> list[Hyperparameters]:
    """Only ``--screen auto`` leaves anything to tune here. The losses tune their own λ or γ."""
    if settings.screen == "auto":
        return [Hyperparameters(n_kept) for n_kept in (N_KEPT, N_KEPT // 4, N_KEPT * 4)]
    if settings.screen == "all":
        return [Hyperparameters(1.0)]
    return [Hyperparameters(int(settings.screen or N_KEPT))]


RECIPE = Recipe(screen, fit, grid, tokeniser="reference", words_only=True)
