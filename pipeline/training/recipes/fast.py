"""The recipe fast: a nearest-centroid classifier, fitted from the class-term sums alone."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from pipeline.ranking.features import FeatureSources, leaf_profiles
from pipeline.ranking.scorer import Scorer
from pipeline.stage2_features.statistics import TermStatistics, term_statistics
from pipeline.stage2_features.terms import WORD, term_kinds
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening import presence_correlations, strongest, words_and_strongest
from pipeline.stage4_hierle.centroids import centroid_weights
from pipeline.stage4_hierle.leaf_models import WholePathModel
from pipeline.stage4_hierle.weights.layout import MAX_INT16
from pipeline.stage4_hierle.weights.matrix import Weights, strongest_of_rows
from pipeline.training.labelling import Labelling
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Recipe, Screened
from pipeline.tree.taxonomy import Taxonomy, path_indicator

MIN_TERMS_TO_SCREEN = 2000  # a corpus with fewer, of all kinds and frequencies, has none to spare
# The stricter cut is the default only where it saves much time: on many terms in all, and in each text.
MANY_ENTRIES = 5_000_000
LONG_TEXT = 150
MAX_SHARED_SUMS = 8_000_000  # that partial labels pass down to their leaves


def screen(given: FitInput) -> Screened:
    """Keep the terms whose presence has the highest distance correlation with the label."""
    counted = given.counted if given.held is None else given.counted.without(given.held)
    terms, presence = term_statistics(counted, given.labelling.members)
    cut = given.hyperparameters.screen
    if given.settings.screen == "all":
        return Screened(terms.keys, None, np.arange(len(terms.keys)), terms)
    correlations = presence_correlations(presence, terms.label_sizes, given.labelling.labels, given.workers)
    if isinstance(cut, int):
        kept = strongest(correlations, cut)
    else:
        frequency = terms.document_frequency if given.hyperparameters.by_frequency else None
        kept = words_and_strongest(correlations, term_kinds(terms.keys) == WORD, cut, frequency)
    return Screened(terms.keys, correlations, kept, terms.select(kept))


def correlate(counts: csr_array, leaves: np.ndarray, tree: Taxonomy) -> tuple[csr_array, np.ndarray]:
    """Return the rows' presence of each term, and its correlations as ``screen`` computes them."""
    presence = counts.sign()
    of_leaf = csr_array((np.ones(len(leaves)), leaves, np.arange(len(leaves) + 1)), (len(leaves), tree.n_leaves))
    by_leaf = (presence.T @ of_leaf).astype(np.int32)
    return presence, presence_correlations(by_leaf, np.bincount(leaves, minlength=tree.n_leaves), tree)


def fit(given: FitInput, screened: Screened) -> Fit:
    """Form each leaf's centroid."""
    terms: TermStatistics = screened.terms
    vocabulary = weighted_vocabulary(given, terms)
    return Fit(vocabulary, Scorer(centroids(given, terms, vocabulary), feature_sources(given, terms)))


def weighted_vocabulary(given: FitInput, terms: TermStatistics) -> Vocabulary:
    """Give each term its weight in a text's features."""
    is_entropy = given.hyperparameters.weighting == "entropy"
    return Vocabulary(terms.keys, terms.entropy_weight * terms.idf**0.3 if is_entropy else terms.idf)


def centroids(given: FitInput, terms: TermStatistics, vocabulary: Vocabulary) -> WholePathModel:
    """Return the model whose scores are the cosines with the leaves' centroids."""
    scales = terms.idf * terms.entropy_weight
    weights = centroid_weights(_leaf_sums(terms.sums, given.labelling), scales)
    # A text's features come with the vocabulary's weights, which are taken out again here.
    weights.data *= np.repeat(scales / vocabulary.weights, np.diff(weights.indptr))
    scale = float(weights.data.max(initial=1e-9)) / MAX_INT16
    return WholePathModel(Weights.from_csr(weights, scale), given.labelling.tree)


def feature_sources(given: FitInput, terms: TermStatistics) -> FeatureSources:
    """Return what the reranker may know of the leaves."""
    labelling = given.labelling
    # Even a fold gets the whole corpus's sizes, or a leaf's missing rows would give away that they are held out.
    profiles = leaf_profiles(labelling.by_leaf(given.counted.sizes), terms.label_lengths[labelling.is_whole])
    return FeatureSources(profiles, cooccurrence=_cooccurrence(given) if given.settings.multi_label else None)


def grid(given: FitInput) -> list[Hyperparameters]:
    """The cuts of the screening to try."""
    asked, counted = given.settings.screen, given.counted
    if isinstance(asked, int):
        return [Hyperparameters(asked)]
    if asked == "all" or len(counted.counts.keys) < MIN_TERMS_TO_SCREEN:
        return [Hyperparameters(1.0)]
    mild, strict = Hyperparameters(0.78), Hyperparameters(0.6, by_frequency=True)
    length = counted.counts.matrix.nnz / max(counted.n_rows, 1)
    return [strict, mild] if length > LONG_TEXT and length * counted.sizes.sum() > MANY_ENTRIES else [mild, strict]


def _leaf_sums(sums: csr_array, labelling: Labelling) -> csr_array:
    """Return the sums (n_terms, n_leaves). A partial label's strongest are shared evenly among the leaves below it."""
    if labelling.is_whole.all():
        return sums
    partial = np.flatnonzero(~labelling.is_whole)
    below = path_indicator(labelling.tree).T.tocsr()[labelling.nodes[partial]]
    shared = strongest_of_rows(sums[:, partial].T.tocsr(), MAX_SHARED_SUMS // below.nnz + 1)
    shares = diags_array(1 / below.sum(axis=1)) @ below
    return _narrowed(sums[:, np.flatnonzero(labelling.is_whole)] + shared.T @ shares)


def _cooccurrence(given: FitInput) -> csr_array:
    """Return (n_leaves, n_leaves): the share of one leaf's rows that have the other too."""
    counted = given.counted
    sizes = counted.sizes.astype(float)
    if given.held is not None:
        sizes -= np.bincount(counted.classes[given.held], minlength=len(sizes))
    members = given.labelling.leaves_of(np.arange(len(sizes)))
    together = (members.T @ diags_array(sizes) @ members).tocsr()
    totals = together.diagonal()
    return _narrowed(diags_array(1 / totals.clip(1)) @ (together - diags_array(totals)))


def _narrowed(matrix: csr_array) -> csr_array:
    matrix = csr_array(matrix, dtype=np.float32).sorted_indices()
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


RECIPE = Recipe(screen, correlate, fit, grid, tuned=("screen", "by_frequency"), updatable=True)
