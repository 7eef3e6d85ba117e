"""The recipe fast: a nearest-centroid classifier, fitted from the class-term sums alone."""

import numpy as np

from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.terms import CHARACTER_4GRAM, CHARACTER_BIGRAM, N_KINDS, term_kinds
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.screens import Cut, Screened, screen_presence
from pipeline.stage4_hierle.centroids import centroids
from pipeline.stage4_hierle.recipes.base import Fit, Recipe, Start
from pipeline.stage4_hierle.weights.layout import is_large

MIN_TERMS_TO_SCREEN = 2000  # a corpus with fewer, of all kinds and frequencies, has none to spare
MILD_CUT, STRICT_CUT, LARGE_TREE_CUT = Cut(0.9), Cut(0.6, by_frequency=True), Cut(0.6)
# The stricter cut is used only where it saves much time: on many terms in all, and in each text.
MANY_ENTRIES = 5_000_000
MANY_ALPHABETIC_ENTRIES = 3_000_000  # a frequent 4-gram mostly repeats its word, which a Han bigram does not
LONG_TEXT = 150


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
        return Fit(screened.terms.vocabulary, centroids(given, screened.terms), screened.terms)
