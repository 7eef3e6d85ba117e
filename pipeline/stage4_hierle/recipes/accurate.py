"""The recipe accurate: the path contrasts get their weights from the margin solver."""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.run import Run
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import without_faint_features
from pipeline.stage3_screening.screens import Screened
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.margin.duals import Duals, Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree, scoring_tree
from pipeline.stage4_hierle.margin.solver import SolverOptions, solve
from pipeline.stage4_hierle.recipes.base import Fit
from pipeline.stage4_hierle.recipes.fast import Fast, centroids, weighted_vocabulary
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import spread

# A search over C, δ and the weighting gained nothing on validation rows of sixteen corpora, and nor did a third pass.
C = 0.75
COLD_START_C = 0.1  # names alone are too little to fit closely
N_PASSES = 2
MAX_SMALL_ENTRIES = 1_500_000
MAX_MEDIUM_ENTRIES = 5_000_000


class Precision(NamedTuple):
    """How closely the solver approaches the optimum."""

    tolerance: float  # at which a warm start stops after one pass
    min_change: float  # that gives a term a new working weight
    min_weight: float  # of the model
    min_feature: float = 0.0  # that a fold learns from; the final fit learns from all


# Closer to the optimum, a large corpus gains nothing on validation rows. A small one gains a little, and has the time.
FINE = Precision(0.12, 0.003, 0.003)
MEDIUM = Precision(0.5, 0.007, 0.012)
ROUGH = Precision(0.6, 0.007, 0.012, min_feature=0.03)


class Accurate(Fast):
    """The terms of ``Fast``, and weights that are learnt under a squared hinge loss."""

    needs_rows = True

    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Duals | None = None) -> Fit:
        """Learn the weights of the path contrasts, and form B from them."""
        terms, workers, is_fold = screened.terms, run.runner.workers, given.held is not None
        assert terms is not None
        vocabulary = weighted_vocabulary(terms)
        X = vocabulary.features(given.counted.counts)
        tree = scoring_tree(given.tree, spread(given.tree, np.ones(given.tree.n_nodes)))  # δ = 1
        precision = FINE if X.nnz <= MAX_SMALL_ENTRIES else MEDIUM if X.nnz <= MAX_MEDIUM_ENTRIES else ROUGH
        options = SolverOptions(
            C=C if given.class_sizes.any() else COLD_START_C,
            tol=precision.tolerance,
            max_iter=N_PASSES,
            min_iter=N_PASSES if start is None else 1,
            seed=self.settings.seed,
            min_weight=precision.min_change,
        )
        solution, weights = solve(
            without_faint_features(X, precision.min_feature) if is_fold and precision.min_feature else X,
            _labels(given, tree),
            tree,
            options,
            rows=given.rows,
            start=start,
            workers=workers,
            clock=run.clock,
        )
        if weights.shortlists:
            # The duals have grown to make up for the weights that the solver dropped, and their plain product would
            # bring those back. The working weights are the same sum, pruned as it was added up.
            weights = Weights.from_csr(weights.to_csr(), float(weights.scale[0]), weights.parent)
        elif not is_fold:  # a fold can do with the working weights
            del weights
            weights = solution.weights(X, precision.min_weight, workers)  # B = CᵀX
        nearest = centroids(given.labelling, terms, vocabulary)
        leaf_model, found = WholePathModel(weights, given.tree), {"passes": solution.n_iter}
        return Fit(vocabulary, leaf_model, terms, nearest, X, solution.last_duals, found)


def _labels(given: TrainingSet, tree: ScoringTree) -> Labels:
    """A partial label above every leaf says nothing, and is left out."""
    labels = given.labelling.members[given.counted.classes]
    nodes = tree.numbers[given.labelling.nodes[labels.indices]]
    n_before = np.cumsum(np.append(0, nodes >= 0))
    return Labels(n_before[labels.indptr], nodes[nodes >= 0])
