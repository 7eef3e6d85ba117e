"""The recipe accurate: the path contrasts get their weights from the margin solver."""

from math import ceil
from typing import NamedTuple

import numpy as np

from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.runtime.spill import release_memory
from pipeline.stage2_features.rest import UnreadRest
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.screens import Screened
from pipeline.stage4_hierle.centroids import centroids
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.margin.scoring_tree import scoring_tree
from pipeline.stage4_hierle.margin.shards import Shards
from pipeline.stage4_hierle.margin.solver import Solver
from pipeline.stage4_hierle.recipes.base import Fit, Start
from pipeline.stage4_hierle.recipes.dealing import deal
from pipeline.stage4_hierle.recipes.fast import Fast
from pipeline.stage4_hierle.weights.layout import is_large
from pipeline.tree.embedding import spread

# A search over C, δ and the weighting gained nothing on validation rows of sixteen corpora.
C = 0.75
COLD_START_C = 0.1  # names alone are too little to fit closely
GUESSES_C = 3.0  # or the few labelled rows give way to the many guessed ones
MANY_SIBLINGS, FLAT_DELTA = 250, 0.6
MAX_SMALL_ENTRIES = 1_500_000
MAX_MEDIUM_ENTRIES = 5_000_000
ENTRIES_PER_SHARD = 50_000_000  # on a cluster; an entry takes 8 bytes


class Precision(NamedTuple):
    """How closely the solver approaches the optimum."""

    n_passes: int
    n_later_passes: int  # after an earlier fit to most of the rows
    min_change: float  # that gives a term a new working weight
    min_weight: float  # of the model
    min_feature: float = 0.0  # that a fold learns from; the final fit learns from all, where that is cheap


# Closer to the optimum, a large corpus gains nothing on validation rows. A small one gains a little, and has the time.
FINE = Precision(2, 2, 0.003, 0.003)
MEDIUM = Precision(2, 1, 0.007, 0.012)
ROUGH = Precision(2, 1, 0.007, 0.012, min_feature=0.03)
LONG_TAIL = Precision(3, 1, 0.02, 0.02, min_feature=0.03)  # rough, on a large tree: its rare labels need a further pass


class Accurate(Fast):
    """The terms of ``Fast``, and weights that are learnt under a squared hinge loss."""

    needs_rows = True

    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Start | None = None) -> Fit:
        """Learn the weights of the path contrasts, and form B from them."""
        terms, runner, n_rests = screened.terms, run.runner, len(given.counted.rest)
        assert terms is not None
        vocabulary = terms.vocabulary
        X = vocabulary.features(given.counted, workers=runner.workers)
        tree = scoring_tree(given.tree, spread(given.tree, _delta(given) ** -given.tree.depth.astype(float)))
        precision = _precision(int(terms.document_frequency.sum()), len(tree.parent))
        n_shards, runner = self._placed(given, runner)
        if start and (len(start.duals), start.n_rests) != (n_shards, n_rests):  # the rows have other places
            start = None
        solver = Solver(
            tree,
            C=GUESSES_C if given.has_guesses else C if given.class_sizes.any() else COLD_START_C,
            tol=0,
            max_iter=precision.n_later_passes if start else precision.n_passes,
            seed=self.settings.seed,
            min_weight=precision.min_change,
            workers=runner.threads_per_call,
        )
        is_fold, large = given.held is not None, is_large(len(tree.parent))
        min_feature = precision.min_feature if is_fold or large or n_rests else 0
        shards = Shards(deal(given, X, vocabulary, tree, min_feature, n_shards, runner), solver, runner, run.clock)
        release_memory()
        duals, earlier = (start.duals, start.weights_for(vocabulary)) if start else (None, None)
        duals, weights = shards.fit(duals, earlier, None if is_fold else precision.min_weight)
        del shards, earlier
        release_memory()
        later = Start(duals, n_rests, vocabulary, weights if weights.shortlists else None)
        nearest = centroids(given, terms)
        found = {"passes": solver.max_iter, "shards": n_shards}
        return Fit(vocabulary, WholePathModel(weights, given.tree), terms, nearest, X, later, found)

    def _placed(self, given: TrainingSet, runner: Runner) -> tuple[int, Runner]:
        """Return the number of shards, and who holds them. On a cluster the size decides, and never the workers."""
        counted, n_rows = given.counted, int(given.counted.sizes.sum())
        n_shards = min(self.settings.shards or 1, n_rows)
        far = next((rest.runner for rest in counted.rest if isinstance(rest, UnreadRest)), None)
        if far is None:
            return n_shards, runner if n_shards > 1 else Runner(runner.workers)
        n_entries = counted.matrix.nnz / max(counted.n_rows, 1) * n_rows
        return n_shards if self.settings.shards else max(ceil(n_entries / ENTRIES_PER_SHARD), 1), far


def _delta(given: TrainingSet) -> float:
    """Hundreds of leaves under one node share little, so there the embedding's upper steps are made the shortest.

    A node's share may then be negative, and the contrast of a partial label at such a node has no minimum.
    """
    tree = given.tree
    is_flat = is_large(tree.n_leaves) and np.median(tree.n_children[tree.parent[tree.leaves]]) > MANY_SIBLINGS
    return FLAT_DELTA if is_flat and given.is_whole.all() else 1.0


def _precision(n_entries: int, n_nodes: int) -> Precision:
    if n_entries <= MAX_MEDIUM_ENTRIES:
        return FINE if n_entries <= MAX_SMALL_ENTRIES else MEDIUM
    return LONG_TAIL if is_large(n_nodes) else ROUGH
