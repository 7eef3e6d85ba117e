"""The recipe fast: a nearest-centroid classifier, fitted from the class-term sums alone."""

import numpy as np

from pipeline.settings import Settings
from pipeline.stage2_features.statistics import TermStatistics, term_statistics
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening import presence_correlations, strongest
from pipeline.stage4_hierle.centroids import centroid_weights
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.reranking.features import FeatureSources, leaf_profiles
from pipeline.stage4_hierle.scorer import Scorer
from pipeline.stage4_hierle.weights.kernels import LARGEST
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Recipe, Screened


def screen(given: FitInput) -> Screened:
    """Keep the terms whose presence has the highest distance correlation with the label."""
    counted = given.counted if given.held is None else given.counted.without(given.held)
    terms = term_statistics(counted)
    n_terms = len(terms.keys)
    n_kept = given.hyperparameters.n_kept(n_terms)
    if n_kept < n_terms:
        terms = terms.select(strongest(presence_correlations(terms.presence, counted.sizes, given.tree), n_kept))
    return Screened(given, terms, n_terms)


def fit(screened: Screened) -> Fit:
    """Form each leaf's centroid."""
    given = screened.given
    terms: TermStatistics = screened.kept
    scales = terms.idf * terms.entropy_weight
    weights = terms.entropy_weight * terms.idf**0.3 if given.hyperparameters.weighting == "entropy" else terms.idf
    centroids = centroid_weights(terms.sums, scales)
    centroids.data *= np.repeat(scales / weights, np.diff(centroids.indptr))  # a text's features come with `weights`
    scale = float(centroids.data.max(initial=1e-9)) / LARGEST
    # Even a fold gets the whole corpus's sizes, or a leaf's missing rows would give away that they are held out.
    sources = FeatureSources(leaf_profiles(given.counted.sizes, terms.leaf_lengths))
    leaf_model = WholePathModel(Weights.from_csr(centroids, scale), given.tree)
    return Fit(Vocabulary(terms.keys, weights), Scorer(leaf_model, sources))


def grid(settings: Settings) -> list[Hyperparameters]:
    """The cuts of the screening to try."""
    if settings.screen in (None, "auto"):
        return [Hyperparameters(1.0), Hyperparameters(0.5)]
    return [Hyperparameters(settings.screen if isinstance(settings.screen, int) else 1.0)]


RECIPE = Recipe(screen, fit, grid, updatable=True)
