"""The recipe fast: a nearest-centroid classifier, fitted from the class-term sums alone."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.statistics import TermStatistics
from pipeline.stage2_features.terms import CHARACTER_4GRAM, CHARACTER_BIGRAM, N_KINDS, term_kinds
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.update_state import UpdateState
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut, Screened, screen_presence
from pipeline.stage4_hierle.centroids import centroid_weights
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.recipes.base import Fit, Recipe, Start
from pipeline.stage4_hierle.weights.layout import MAX_INT16, is_large
from pipeline.stage4_hierle.weights.matrix import Weights, strongest_of_rows
from pipeline.tree.taxonomy import path_indicator

MIN_TERMS_TO_SCREEN = 2000  # a corpus with fewer, of all kinds and frequencies, has none to spare
MILD_CUT, STRICT_CUT, LARGE_TREE_CUT = Cut(0.9), Cut(0.6, by_frequency=True), Cut(0.6)
# The stricter cut is used only where it saves much time: on many terms in all, and in each text.
MANY_ENTRIES = 5_000_000
MANY_ALPHABETIC_ENTRIES = 3_000_000  # a frequent 4-gram mostly repeats its word, which a Han bigram does not
LONG_TEXT = 150
MAX_SHARED_SUMS = 8_000_000  # that partial labels pass down to their leaves


class Fast(Recipe):
    """Weighted words and n-grams, and each leaf's centroid."""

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
        vocabulary = weighted_vocabulary(screened.terms)
        return Fit(vocabulary, centroids(given, screened.terms, vocabulary), screened.terms)

    def state(self, counted: CountedCorpus) -> UpdateState | None:
        return None if self.needs_rows else UpdateState.of(counted)


def weighted_vocabulary(terms: TermStatistics) -> Vocabulary:
    """Give each term its weight in a text's features."""
    return Vocabulary(terms.keys, terms.entropy_weight * terms.idf**0.3)


def centroids(given: TrainingSet, terms: TermStatistics, vocabulary: Vocabulary) -> WholePathModel:
    """Return the model whose scores are the cosines with the leaves' centroids."""
    scales = terms.idf * terms.entropy_weight
    # A text's features come with the vocabulary's weights, which are taken out again here.
    weights = centroid_weights(_leaf_sums(terms.sums, given), scales, scales / vocabulary.weights)
    scale = float(weights.data.max(initial=1e-9)) / MAX_INT16
    return WholePathModel(Weights.from_csr(weights, scale), given.tree)


def _leaf_sums(sums: csr_array, given: TrainingSet) -> csr_array:
    """Return the sums (n_terms, n_leaves). A partial label's strongest are shared evenly among the leaves below it."""
    if given.is_whole.all():
        return sums
    partial = np.flatnonzero(~given.is_whole)
    below = path_indicator(given.tree).T.tocsr()[given.nodes[partial]]
    shared = strongest_of_rows(sums[:, partial].T.tocsr(), MAX_SHARED_SUMS // below.nnz + 1)
    shares = diags_array(1 / below.sum(axis=1)) @ below
    total = csr_array(sums[:, np.flatnonzero(given.is_whole)] + shared.T @ shares, dtype=np.float32)
    return csr_array((total.data, total.indices.astype(np.int32), total.indptr.astype(np.int32)), total.shape)
