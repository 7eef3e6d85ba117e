"""Choose the hyperparameters on a sample of the training rows."""

from dataclasses import replace

import numpy as np

from pipeline.labels.taxonomy import Taxonomy
from pipeline.runtime.parallel import ordered_map
from pipeline.settings import Settings
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage4_hierle.reranking.features import N_RERANKED
from pipeline.stage4_hierle.reranking.reranker import inverse_temperature
from pipeline.training.folds import fit_fold, folds, score_fold
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import FitInput, Hyperparameters

SAMPLE_ENTRIES = 300_000, 800_000  # the sample is a fifteenth of the non-zeros, within these bounds
MIN_SAMPLE_LEAVES = 50
MIN_SCORED_ROWS = 30
MIN_GAIN = 0.002


def tune(counted: CountedCorpus, settings: Settings, workers: int) -> Hyperparameters:
    """Try the recipe's grid, and leave its default only for a gain of more than two standard errors."""
    default, *others = grid = RECIPES[settings.recipe].grid(settings)
    if not others:
        return default
    sample = counted.sample(_sample_rows(counted, settings.seed))
    if len(sample.paths) < 2 or not (helds := folds(sample)):
        return default
    given = FitInput(sample, Taxonomy(sample.paths), settings, default, helds[0])
    usual, *tried = ordered_map(_soft_accuracy, [replace(given, hyperparameters=each) for each in grid], workers)
    gains = np.array(tried) - usual
    sure_gains = gains.mean(axis=1) - 2 * gains.std(axis=1) / np.sqrt(len(usual))
    if len(usual) >= MIN_SCORED_ROWS and sure_gains.max() > MIN_GAIN:
        return others[sure_gains.argmax()]
    return default


def _soft_accuracy(given: FitInput) -> np.ndarray:
    """Whether each held row is right, with part marks for a near tie: it follows accuracy, with less noise."""
    scored = score_fold(given, fit_fold(given), ["score"])
    scores = scored.features[:, :, 0]
    weights = np.exp(3 * inverse_temperature(scores, scored.truth) * (scores - scores[:, :1]))
    own = weights[np.arange(len(scores)), scored.truth] * (scored.truth < N_RERANKED) * scored.has_evidence
    return own / weights.sum(axis=1)


def _sample_rows(counted: CountedCorpus, seed: int) -> np.ndarray:
    """Sample whole leaves before single rows, since the best settings depend on how many rows a leaf has."""
    random = np.random.default_rng(seed)
    lengths = np.diff(counted.counts.matrix.indptr)
    n_entries = np.clip(lengths.sum() // 15, *SAMPLE_ENTRIES)
    share = n_entries / max(lengths.sum(), 1)
    n_leaves = max(MIN_SAMPLE_LEAVES, int(2 * share * len(counted.paths)))
    leaves = random.permutation(len(counted.paths))[:n_leaves]
    rows = random.permutation(np.flatnonzero(np.isin(counted.leaves, leaves)))
    return np.sort(rows[: 1 + np.searchsorted(np.cumsum(lengths[rows]), n_entries)])
