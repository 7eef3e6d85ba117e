"""The recipe paper: raw counts of words, one of the paper's losses, and its top-down rule."""

from scipy.sparse import csr_array

from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut, Screened, screen_counts
from pipeline.stage4_hierle.leaf_models import TopDownModel
from pipeline.stage4_hierle.paper.decoding import on_one_scale
from pipeline.stage4_hierle.recipes.base import Fit, Recipe, Start
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.tree.embedding import Embedding

N_KEPT = 1000  # as in the paper's Reuters experiment
MAX_SCORES_TO_SCALE = 500_000


class Paper(Recipe):
    """The method as it was published."""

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
