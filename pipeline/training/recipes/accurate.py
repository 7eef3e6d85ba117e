"""The recipe accurate: the squared hinge loss over whole paths, reranked with centroid and k-NN features."""

from dataclasses import replace

from pipeline.settings import Settings
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.margin.solver import fit_margin
from pipeline.stage4_hierle.reranking.neighbours import Neighbours
from pipeline.stage4_hierle.scorer import Scorer
from pipeline.training.recipes import fast
from pipeline.training.recipes.base import Fit, Hyperparameters, Recipe, Screened

TOLERANCE = 0.25  # closer to the optimum, accuracy on validation rows no longer moves
MAX_PASSES = 30
MIN_WEIGHT = 0.008


def fit(screened: Screened) -> Fit:
    """Learn the weights, and keep the centroids and an index of the rows for the reranker."""
    given, counted = screened.given, screened.given.counted
    terms: TermStatistics = screened.kept
    centroid_fit = fast.fit(screened)
    vocabulary = centroid_fit.vocabulary
    X = vocabulary.features(counted.counts, given.rows)
    leaves = counted.leaves[given.rows]
    C, seed = given.hyperparameters.C, given.settings.seed
    margin = fit_margin(X, leaves, given.tree, C, TOLERANCE, MAX_PASSES, seed, least_weight=MIN_WEIGHT)
    to_tf_idf = terms.idf / vocabulary.weights
    neighbours = Neighbours.of(X, leaves, terms.document_frequency, to_tf_idf, len(leaves) / counted.n_rows)
    centroids = WholePathModel(centroid_fit.scorer.leaf_model.weights, given.tree)
    sources = replace(centroid_fit.scorer.sources, centroids=centroids, neighbours=neighbours)
    scorer = Scorer(WholePathModel(margin.weights, given.tree), sources)
    return Fit(vocabulary, scorer, {"passes": margin.n_iter, "converged": margin.converged})


def grid(settings: Settings) -> list[Hyperparameters]:
    """The cuts of the screening, and other values of each remaining setting."""
    default, *cuts = fast.grid(settings)
    changes = [{"C": default.C / 3}, {"C": default.C * 3}, {"weighting": "idf"}]
    return [default, *cuts, *(replace(default, **change) for change in changes)]  # type: ignore[arg-type]


RECIPE = Recipe(fast.screen, fit, grid, tuned=("screen", "C", "weighting"), has_centroid_baseline=True)
