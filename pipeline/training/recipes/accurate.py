"""The recipe accurate: path contrasts weighted by the margin solver, reranked with centroid and k-NN features."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.ranking.features import FeatureSources
from pipeline.ranking.neighbours import Neighbours
from pipeline.ranking.scorer import Scorer
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage2_features.weighting import without_faint_features
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree, scoring_tree
from pipeline.stage4_hierle.margin.solver import SolverOptions, solve
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.training.recipes import fast
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Recipe, Screened
from pipeline.tree.embedding import DELTA, spread

MAX_PASSES = 30
MAX_SMALL_ENTRIES = 1_500_000
MAX_MEDIUM_ENTRIES = 5_000_000
COLD_START_C = 0.1  # names alone are too little to fit closely
FLAT_DELTA = 0.6  # the upper steps are the shortest, so the categories share little


class Precision(NamedTuple):
    """How closely the solver approaches the optimum."""

    tolerance: float
    min_passes: int  # without a warm start
    min_change: float  # that gives a term a new working weight
    min_weight: float  # of the model
    min_feature: float = 0.0  # that a fold learns from; the final fit learns from all


# Closer to the optimum, a large corpus gains nothing on validation rows. A small one gains a little, and has the time.
FINE = Precision(0.12, 2, 0.003, 0.003)
MEDIUM = Precision(0.5, 3, 0.007, 0.012)
ROUGH = Precision(0.6, 2, 0.007, 0.012, min_feature=0.03)
TRIAL = Precision(0.5, 1, 0.007, 0.012)


def fit(given: FitInput, screened: Screened) -> Fit:
    """Learn the weights of the path contrasts, form B from them, and keep what the reranker consults."""
    terms: TermStatistics = screened.terms
    labelling, hyperparameters = given.labelling, given.hyperparameters
    vocabulary = fast.weighted_vocabulary(given, terms)
    X = vocabulary.features(given.counted.counts)
    lengths = hyperparameters.delta ** -labelling.tree.depth.astype(float)
    tree = scoring_tree(labelling.tree, spread(labelling.tree, lengths))
    precision = TRIAL if given.is_trial else _precision(X.nnz)
    options = SolverOptions(
        C=hyperparameters.C,
        tol=precision.tolerance,
        max_iter=MAX_PASSES,
        min_iter=precision.min_passes if given.start is None else 1,
        seed=given.settings.seed,
        min_weight=precision.min_change,
    )
    solution, weights = solve(
        without_faint_features(X, precision.min_feature) if given.held is not None and precision.min_feature else X,
        _labels(given, tree),
        tree,
        options,
        rows=given.rows,
        start=given.start,
        workers=given.workers,
        clock=given.clock,
    )
    if weights.shortlists:
        # The duals have grown to make up for the weights that the solver dropped, and their plain product would bring
        # those back. The working weights are the same sum, pruned as it was added up.
        weights = Weights.from_csr(weights.to_csr(), float(weights.scale[0]), weights.parent)
    elif given.held is None:  # a fold can do with the solver's working weights
        del weights
        weights = solution.weights(X, precision.min_weight, given.workers)
    sources = FeatureSources()
    if not given.is_trial:
        entries = labelling.leaves_of(given.counted.classes[given.rows]).tocoo()
        share = len(given.rows) / given.counted.n_rows
        neighbours = Neighbours.of(X, given.rows[entries.row], entries.col, terms.idf / vocabulary.weights, share)
        del X
        centroids = fast.centroids(given, terms, vocabulary)
        sources = replace(fast.feature_sources(given, terms), centroids=centroids, neighbours=neighbours)
    found = {"passes": solution.n_iter, "converged": solution.converged}
    return Fit(vocabulary, Scorer(WholePathModel(weights, labelling.tree), sources), found, solution.last_duals)


def grid(given: FitInput) -> list[Hyperparameters]:
    """The cuts of the screening, and other values of each remaining setting."""
    default, *cuts = fast.grid(given)
    if given.counted.sizes.sum() == given.counted.n_names.sum():
        return [replace(default, C=COLD_START_C)]
    others = [replace(default, C=default.C / 3), replace(default, C=default.C * 3), replace(default, weighting="idf")]
    if given.labelling.tree.depth.max() > 1:
        others.append(replace(default, delta=DELTA))
        # Below δ = 1 a node's share may be negative, and a contrast that stops at such a node has no minimum.
        others += [replace(default, delta=FLAT_DELTA)] if given.labelling.is_whole.all() else []
    return [default, *cuts, *others]


def _precision(n_entries: int) -> Precision:
    if n_entries <= MAX_SMALL_ENTRIES:
        return FINE
    return MEDIUM if n_entries <= MAX_MEDIUM_ENTRIES else ROUGH


def _labels(given: FitInput, tree: ScoringTree) -> Labels:
    """A partial label above every leaf says nothing, and is left out."""
    labels = given.labelling.members[given.counted.classes]
    nodes = tree.numbers[given.labelling.nodes[labels.indices]]
    n_before = np.cumsum(np.append(0, nodes >= 0))
    return Labels(n_before[labels.indptr], nodes[nodes >= 0])


RECIPE = Recipe(
    fast.screen,
    fast.correlate,
    fit,
    grid,
    tuned=("screen", "by_frequency", "C", "delta", "weighting"),
    has_centroid_baseline=True,
)
