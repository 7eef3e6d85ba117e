"""The recipes: three ways through stages 3 and 4."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from math import ceil
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.runtime.spill import release_memory
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.rest import UnreadRest
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage2_features.terms import CHARACTER_4GRAM, CHARACTER_BIGRAM, N_KINDS, term_kinds
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.update_state import UpdateState
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut, Screened, screen_counts, screen_presence
from pipeline.stage4_hierle.centroids import centroids
from pipeline.stage4_hierle.leaf_models import LeafModel, TopDownModel, WholePathModel
from pipeline.stage4_hierle.margin.scoring_tree import scoring_tree
from pipeline.stage4_hierle.margin.shards import Shards, deal
from pipeline.stage4_hierle.margin.solver import Solver
from pipeline.stage4_hierle.paper.decoding import on_one_scale
from pipeline.stage4_hierle.weights.layout import is_large
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import Embedding, spread

N_KEPT = 1000  # terms, as in the paper's Reuters experiment
MAX_SCORES_TO_SCALE = 500_000

MIN_TERMS_TO_SCREEN = 2000  # a corpus with fewer, of all kinds and frequencies, has none to spare
MILD_CUT, STRICT_CUT, LARGE_TREE_CUT = Cut(0.9), Cut(0.6, by_frequency=True), Cut(0.6)
# The stricter cut is used only where it saves much time: on many terms in all, and in each text.
MANY_ENTRIES = 5_000_000
MANY_ALPHABETIC_ENTRIES = 3_000_000  # a frequent 4-gram mostly repeats its word, which a Han bigram does not
LONG_TEXT = 150

# A search over C, δ and the weighting gained nothing on validation rows of sixteen corpora.
C = 0.75
COLD_START_C = 0.1  # names alone are too little to fit closely
GUESSES_C = 3.0  # or the few labelled rows give way to the many guessed ones
MANY_SIBLINGS, FLAT_DELTA = 250, 0.6
MAX_SMALL_ENTRIES = 1_500_000
MAX_MEDIUM_ENTRIES = 5_000_000
ENTRIES_PER_SHARD = 50_000_000  # on a cluster; an entry takes 8 bytes


@dataclass(frozen=True)
class Start:
    """What a fit to the same rows, or to more, can go on from."""

    duals: list[Any]  # of each shard, held by the runner
    n_rests: int  # of the counted corpus
    vocabulary: Vocabulary
    weights: Weights | None  # on a large tree, where the duals do not give them

    def weights_for(self, vocabulary: Vocabulary) -> csr_array | None:
        """Return the weights (n_terms, n_nodes) of another vocabulary's terms."""
        return self.weights and self.weights.to_csr(self.vocabulary.columns(vocabulary.keys))


@dataclass(frozen=True)
class Fit:
    """The result of stage 4, with what the ranking can make use of."""

    vocabulary: Vocabulary
    leaf_model: LeafModel
    terms: TermStatistics | None = None
    centroids: WholePathModel | None = None  # beside a leaf model of another kind
    features: csr_array | None = None  # X: a row for each row of the counted corpus
    duals: Start | None = None  # from which a later fit can start
    found: dict[str, Any] = field(default_factory=dict)  # what the solver settled on


@dataclass(frozen=True)
class Recipe(ABC):
    """One way through stages 3 and 4."""

    settings: Settings

    tokeniser: ClassVar[str] = "compiled"  # the default of --tokeniser
    words_only: ClassVar[bool] = False  # it learns no n-grams, no names of categories, and no unlabelled rows
    needs_rows: ClassVar[bool] = True  # otherwise the class-term sums are enough, and only a sample of rows is kept

    @abstractmethod
    def cuts(self, counted: CountedCorpus) -> list[Cut]:
        """Return the screening's cut and, after it, any others that validation is to try."""

    @abstractmethod
    def screen(self, given: TrainingSet, cut: Cut, run: Run) -> Screened:
        """Stage 3."""

    @abstractmethod
    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Start | None = None) -> Fit:
        """Stage 4. ``start`` comes from an earlier fit to the first of these rows."""

    def state(self, counted: CountedCorpus) -> UpdateState | None:
        """Return what a saved model must keep to be updated, if it can be."""
        return None if self.needs_rows else UpdateState.of(counted)


class Paper(Recipe):
    """The method as it was published: raw counts of words, one of the paper's losses, and its top-down rule."""

    tokeniser = "reference"
    words_only = True

    def cuts(self, counted: CountedCorpus) -> list[Cut]:
        asked = self.settings.screen
        if asked == "auto":
            return [Cut(n_kept) for n_kept in (N_KEPT, N_KEPT // 4, N_KEPT * 4)]
        return [Cut(None if asked == "all" else int(asked or N_KEPT))]

    def screen(self, given: TrainingSet, cut: Cut, run: Run) -> Screened:
        return screen_counts(given, cut)

    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Start | None = None) -> Fit:
        """Fit the paper's A, and turn it into weights for each node."""
        from pipeline.stage4_hierle.paper.fit import Problem

        tree, counted = given.tree, given.counted
        X = counted.matrix[given.rows][:, screened.kept].sorted_indices()
        leaves = counted.classes[given.rows]  # a class is a leaf, as this recipe takes one whole label a row
        solution = Problem(Embedding(tree), self.settings.loss or "linear").fit(X, leaves, seed=self.settings.seed)
        sample = slice(None, None, 1 + len(leaves) * tree.n_nodes // MAX_SCORES_TO_SCALE)
        W, intercept = on_one_scale(*solution.node_weights(), X[sample], leaves[sample], tree)
        leaf_model = TopDownModel(Weights.from_csr(csr_array(W)), intercept, tree)
        return Fit(Vocabulary(counted.keys[screened.kept], None), leaf_model, found=solution.chosen)


class Fast(Recipe):
    """Weighted words and n-grams, and each leaf's centroid, fitted from the class-term sums alone."""

    needs_rows = False

    def cuts(self, counted: CountedCorpus) -> list[Cut]:
        asked = self.settings.screen
        if asked not in (None, "auto"):
            return [Cut(asked if isinstance(asked, int) else None)]
        if len(counted.keys) < MIN_TERMS_TO_SCREEN:
            return [Cut(1.0)]
        length = counted.matrix.nnz / max(counted.n_rows, 1)
        kinds = np.bincount(term_kinds(counted.keys), minlength=N_KINDS)
        many = MANY_ALPHABETIC_ENTRIES if kinds[CHARACTER_4GRAM] > kinds[CHARACTER_BIGRAM] else MANY_ENTRIES
        if length <= LONG_TEXT or length * counted.sizes.sum() <= many:
            return [MILD_CUT]
        # On a large tree a frequent term has no more weights than another, so to drop it loses more than it saves.
        n_labels = len({path for labels in counted.label_sets for path in labels})
        return [LARGE_TREE_CUT if is_large(n_labels) else STRICT_CUT]

    def screen(self, given: TrainingSet, cut: Cut, run: Run) -> Screened:
        return screen_presence(given, cut, run.runner.workers)

    def fit(self, given: TrainingSet, screened: Screened, run: Run, start: Start | None = None) -> Fit:
        assert screened.terms is not None
        return Fit(screened.terms.vocabulary, centroids(given, screened.terms), screened.terms)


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


RECIPES: dict[str, type[Recipe]] = {"paper": Paper, "fast": Fast, "accurate": Accurate}
