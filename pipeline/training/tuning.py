"""Choose the hyperparameters, and measure a learning curve, on a sample of the training rows."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from pipeline.ranking.reranker import inverse_temperature
from pipeline.runtime.parallel import ordered_map
from pipeline.stage2_features.counted import NOT_A_ROW
from pipeline.training.folds import OutOfFoldScores, folds, score_fold
from pipeline.training.labelling import Labelling
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import FitInput, Hyperparameters, Screened

SAMPLE_ENTRIES = 300_000, 800_000  # the sample is a fifteenth of the non-zeros, within these bounds
MIN_SAMPLE_LEAVES = 50
MIN_SCORED_ROWS = 30
MIN_GAIN = 0.002
CURVE_SHARES = 0.25, 0.5


@dataclass(frozen=True)
class Tuned:
    """The result of tuning."""

    hyperparameters: Hyperparameters
    learning_curve: dict[str, Any] | None = None  # how often the best leaf is right, by the share of rows learnt


def tune(whole: FitInput) -> Tuned:
    """Try the recipe's grid, and leave its default only for a gain of more than two standard errors."""
    recipe = RECIPES[whole.settings.recipe]
    default, *others = grid = recipe.grid(whole)
    given = _sample(replace(whole, hyperparameters=default)) if others or recipe.has_learning_curve else None
    if given is None or given.held is None:
        return Tuned(default)
    held = given.held

    @cache
    def screened(screen: int | float, by_frequency: bool) -> Screened:
        return recipe.screen(replace(given, hyperparameters=Hyperparameters(screen, by_frequency)))

    def score(trial: FitInput) -> OutOfFoldScores:
        cut = trial.hyperparameters.screen, trial.hyperparameters.by_frequency
        fit = recipe.fit(trial, screened(*cut) if trial.held is held else recipe.screen(trial))
        return score_fold(trial, fit, held, ["score"])

    shares = CURVE_SHARES if recipe.has_learning_curve else ()
    trials = [replace(given, hyperparameters=each) for each in grid] + [
        _with_fewer_rows(given, each) for each in shares
    ]
    scored = list(ordered_map(score, trials, whole.workers))
    accuracies = [float(np.mean(each.is_label[:, 0] & each.has_evidence)) for each in (*scored[len(grid) :], scored[0])]
    curve = {"n": len(held), "shares": [*shares, 1.0], "accuracy": accuracies} if shares else None
    if not others:
        return Tuned(default, curve)
    gains = np.array([_soft_accuracy(each) for each in scored[1 : len(grid)]]) - _soft_accuracy(scored[0])
    sure_gains = gains.mean(axis=1) - 2 * gains.std(axis=1) / np.sqrt(len(held))
    return Tuned(others[sure_gains.argmax()] if sure_gains.max() > MIN_GAIN else default, curve)


def _soft_accuracy(scored: OutOfFoldScores) -> np.ndarray:
    """Whether each held row's best leaf is right, with part marks for a near tie: like accuracy, with less noise."""
    scores = scored.scores
    weights = np.exp(3 * inverse_temperature(scores, scored.is_label) * (scores - scores[:, :1]))
    return (weights * scored.is_label).sum(axis=1) / weights.sum(axis=1) * scored.has_evidence


def _sample(whole: FitInput) -> FitInput | None:
    """Return a sample with a fifth held out, or None if that would be too small to tell anything.

    Whole leaves are sampled before single rows, since the best settings depend on how many rows a leaf has.
    """
    counted, members = whole.counted, whole.labelling.members
    random = np.random.default_rng(whole.settings.seed)
    lengths = np.diff(counted.counts.matrix.indptr)
    n_entries = np.clip(lengths.sum() // 15, *SAMPLE_ENTRIES)
    n_labels = max(MIN_SAMPLE_LEAVES, int(2 * n_entries / max(lengths.sum(), 1) * members.shape[1]))
    first_labels = members.indices[members.indptr[counted.classes]]
    is_chosen = np.isin(first_labels, random.permutation(members.shape[1])[:n_labels])
    rows = random.permutation(np.flatnonzero(is_chosen))
    rows = np.sort(rows[: 1 + np.searchsorted(np.cumsum(lengths[rows]), n_entries)])
    if len(rows) < MIN_SCORED_ROWS:
        return None
    sample = counted.sample(rows)
    labelling = Labelling.of(sample.label_sets, whole.settings.inner_labels == "partial")
    helds = folds(sample, labelling)
    if labelling.tree.n_leaves < 2 or not helds or len(helds[0]) < MIN_SCORED_ROWS:
        return None
    return FitInput(sample, labelling, whole.settings, whole.hyperparameters, helds[0], is_trial=True)


def _with_fewer_rows(given: FitInput, share: float) -> FitInput:
    """Leave out more rows, at random, so that a ``share`` of them is learnt from. The categories' names stay."""
    hashes = given.counted.split_hashes[given.rows]
    is_left_out = (hashes % np.uint64(1021) >= share * 1021) & (hashes != NOT_A_ROW)
    return replace(given, held=np.union1d(given.held, given.rows[is_left_out]))  # type: ignore[arg-type]
