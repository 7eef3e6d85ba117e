"""Stages 3 and 4 for each recipe: from a census to a vocabulary and a scorer."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import Taxonomy
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.statistics import TermStatistics, term_statistics
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening import column_correlations, presence_correlations, strongest
from pipeline.stage4_hierle.centroids import centroid_weights
from pipeline.stage4_hierle.margin.solver import fit_margin
from pipeline.stage4_hierle.reranking.neighbours import Neighbours
from pipeline.stage4_hierle.scorer import Scorer, leaf_profiles
from pipeline.stage4_hierle.top_down import on_one_scale
from pipeline.stage4_hierle.weights.kernels import LARGEST
from pipeline.stage4_hierle.weights.matrix import Weights

TOLERANCE = 0.25  # closer to the optimum, accuracy on validation rows no longer moves
MAX_PASSES = 30
MIN_WEIGHT = 0.008


@dataclass(frozen=True)
class Choice:
    """The settings that validation rows may decide."""

    screen: int | float = 1.0  # the terms to keep: a number, or as a float a share
    C: float = 0.75  # the margin's loss against its penalty
    weighting: str = "entropy"  # or "idf"

    def n_kept(self, n_terms: int) -> int:
        """Return how many of so many terms to keep."""
        return self.screen if isinstance(self.screen, int) else int(np.ceil(self.screen * n_terms))


@dataclass(frozen=True)
class Fit:
    """A recipe's result on some rows."""

    vocabulary: Vocabulary
    scorer: Scorer
    n_terms: int  # before screening
    found: dict[str, Any] = field(default_factory=dict)  # what the solver settled on


@dataclass(frozen=True)
class Lesson:
    """What one fit learns from: the final one, or one that holds rows out."""

    census: CountedCorpus
    tree: Taxonomy
    settings: Settings
    choice: Choice
    held: np.ndarray | None = None  # rows of the census

    @property
    def rows(self) -> np.ndarray:
        """The census's rows that are learnt from."""
        rows = np.arange(len(self.census.leaves))
        return rows if self.held is None else np.delete(rows, self.held)


@dataclass(frozen=True)
class Screened:
    """A lesson and the terms that stage 3 keeps."""

    lesson: Lesson
    kept: np.ndarray | TermStatistics  # for the recipe paper, columns of the census
    n_terms: int


def screen_terms(lesson: Lesson) -> Screened:
    """Stage 3. The recipe paper screens the raw counts of words; the others, the presence of terms."""
    census = lesson.census
    if lesson.settings.recipe == "paper":
        scores = column_correlations(census.counts.matrix[lesson.rows], census.leaves[lesson.rows], lesson.tree)
        return Screened(lesson, strongest(scores, lesson.choice.n_kept(len(scores))), len(scores))
    census = census if lesson.held is None else census.without(lesson.held)
    terms = term_statistics(census)
    n_terms, n_kept = len(terms.keys), lesson.choice.n_kept(len(terms.keys))
    if n_kept < n_terms:
        terms = terms.select(strongest(presence_correlations(terms.presence, census.sizes, lesson.tree), n_kept))
    return Screened(lesson, terms, n_terms)


def fit_weights(screened: Screened) -> Fit:
    """Stage 4. The recipe fast stops at the closed form, for which it reads the tally and no row."""
    lesson, kept = screened.lesson, screened.kept
    if not isinstance(kept, TermStatistics):
        return _as_in_the_paper(lesson, kept, screened.n_terms)
    # Even a fold gets the whole census's sizes, or a leaf's missing rows would give away that they are held out.
    fit = Fit(*_closed_form(kept, lesson.census.sizes, lesson.choice), screened.n_terms)
    return fit if lesson.settings.recipe == "fast" else _refined(fit, lesson, kept)


def _as_in_the_paper(lesson: Lesson, kept: np.ndarray, n_terms: int) -> Fit:
    from pipeline.stage4_hierle.paper.fit import fit_paper

    counts, tree, settings = lesson.census.counts, lesson.tree, lesson.settings
    X = counts.matrix[lesson.rows][:, kept].sorted_indices()
    leaves, sample = lesson.census.leaves[lesson.rows], slice(None, None, 1 + X.shape[0] * tree.n_nodes // 500_000)
    fit = fit_paper(X, leaves, tree, settings.loss or "linear", settings.seed)
    W, b = on_one_scale(*fit.node_weights(), X[sample], leaves[sample], tree)
    scorer = Scorer(Weights.from_csr(csr_array(W)), intercept=b)
    return Fit(Vocabulary(counts.keys[kept], None), scorer, n_terms, fit.chosen)


def _refined(fit: Fit, lesson: Lesson, terms: TermStatistics) -> Fit:
    """Add the whole-path margin to the closed form, and index the rows for a second opinion."""
    X, leaves = fit.vocabulary.features(lesson.census.counts, lesson.rows), lesson.census.leaves[lesson.rows]
    C, seed = lesson.choice.C, lesson.settings.seed
    margin = fit_margin(X, leaves, lesson.tree, C, TOLERANCE, MAX_PASSES, seed, least_weight=MIN_WEIGHT)
    lift, share = terms.rarity / _term_weights(terms, lesson.choice), len(leaves) / len(lesson.census.leaves)
    neighbours = Neighbours.of(X, leaves, terms.frequency, lift, share)
    scorer = replace(fit.scorer, margin=margin.weights, neighbours=neighbours)
    return replace(fit, scorer=scorer, found={"passes": margin.n_iter, "converged": margin.converged})


def _term_weights(terms: TermStatistics, choice: Choice) -> np.ndarray:
    return terms.focus * terms.rarity**0.3 if choice.weighting == "entropy" else terms.rarity


def _closed_form(terms: TermStatistics, sizes: np.ndarray, choice: Choice) -> tuple[Vocabulary, Scorer]:
    scales, weights = terms.rarity * terms.focus, _term_weights(terms, choice)
    centroids = centroid_weights(terms.sums, scales)
    centroids.data *= np.repeat(scales / weights, np.diff(centroids.indptr))  # a text's features come with `weights`
    profiles = leaf_profiles(sizes, terms.leaf_lengths)
    unit = float(centroids.data.max(initial=1e-9)) / LARGEST
    return Vocabulary(terms.keys, weights), Scorer(Weights.from_csr(centroids, unit), leaf_profiles=profiles)
