"""Stages 3 and 4 without some rows, and how that fit fares on them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.link import are_labels
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scorer import Scorer
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import NOT_A_ROW
from pipeline.stage2_features.counts import Counts
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import Vocabulary
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.leaf_models import Candidates, LeafModel
from pipeline.stage4_hierle.recipes import Fit, Recipe, Start
from pipeline.validation.splits import validation_folds

CURVE_SHARES = 0.25, 0.5, 1.0
CURVE_ENTRIES = 300_000, 800_000  # the curve's sample is a fifteenth of the non-zeros, within these bounds
MIN_CURVE_LEAVES = 50
MIN_CURVE_ROWS = 30


@dataclass(frozen=True)
class OutOfFoldScores:
    """How a fit fared on held-out rows. Each field has one entry a row."""

    rows: np.ndarray
    leaves: np.ndarray  # (n, k): the candidates, best first
    scores: np.ndarray  # (n, k)
    is_label: np.ndarray  # (n, k)
    has_evidence: np.ndarray
    word_counts: np.ndarray  # (n, 2): all of them, and the unknown ones
    features: np.ndarray  # (n_features, n, n_reranked)

    @classmethod
    def joined(cls, several: Iterable["OutOfFoldScores"]) -> "OutOfFoldScores":
        *by_row, features = zip(*(vars(each).values() for each in several), strict=True)
        return cls(*map(np.concatenate, by_row), features=np.concatenate(features, axis=1))  # type: ignore[misc]

    @property
    def candidates(self) -> Candidates:
        return Candidates(self.leaves, self.scores)


class Fold(NamedTuple):
    """What is kept of a fit to all but some rows."""

    scored: OutOfFoldScores
    copies: list[OutOfFoldScores]  # rows whose near copies it has learnt: they teach the reranker alone
    names: tuple[str, ...]  # of the features
    duals: Start | None
    guesses: csr_array | None = None  # of its self-training


def fit_without(given: TrainingSet, recipe: Recipe, cut: Cut, run: Run) -> Fit:
    """Screen and fit, without the rows that ``given`` holds out."""
    return recipe.fit(given, recipe.screen(given, cut, run), run)


def holding_out(given: TrainingSet, rows: np.ndarray, is_cold_start: bool) -> TrainingSet:
    """Leave these rows out, and a like share of single rows whose near copies stay.

    Without those, a held row would be very close only to rows with other labels, as its own copies leave with it. The
    reranker would learn that the nearest row is wrong.

    In a long tail, a leaf that loses all its rows must lose its name too. It then stands for the categories that new
    rows have and training lacks, which only a cold start can answer.
    """
    counted = given.counted
    groups, firsts, sizes = np.unique(counted.split_hashes, return_index=True, return_counts=True)
    is_drawn = np.random.default_rng(rows[0]).random(len(groups)) < sizes * len(rows) / counted.n_rows
    copies = firsts[is_drawn & (sizes > 1) & (groups != NOT_A_ROW)]
    rows = np.union1d(rows, copies[~given.has_partial[counted.classes[copies]]])
    if is_cold_start or not given.has_long_tail:
        return replace(given, held=rows)
    is_gone = given.leaf_sizes == given.labels_of(rows).sum(axis=0)
    others = np.flatnonzero(counted.split_hashes == NOT_A_ROW)
    names = given.names
    if names is not None:
        matrix = names.matrix.copy()
        matrix.data[np.resize(is_gone, matrix.shape[0]).repeat(np.diff(matrix.indptr))] = 0
        names = Counts(names.keys, matrix)
    return replace(given, held=np.union1d(rows, others[given.labels_of(others) @ is_gone > 0]), names=names)


def score_fold(given: TrainingSet, rows: np.ndarray, fit: Fit, reranker: Reranker, workers: int) -> Fold:
    """Find the candidates of the rows that a fit has not seen, with every feature that it can give the reranker."""
    scorer, vocabulary = Scorer.of(given, fit, reranker.link), fit.vocabulary
    names = scorer.sources.features(reranker.shortlist)

    def score(rows: np.ndarray) -> OutOfFoldScores:
        counts = given.counted.take(rows)
        X, n_terms = vocabulary.features(counts), np.diff(counts.matrix.indptr)
        (leaves, scores), features = scorer.describe(X, n_terms, names, reranker.shortlist, reranker.link)
        is_label, has_evidence = are_labels(leaves, given.labels_of(rows)), np.diff(X.indptr) > 0
        return OutOfFoldScores(rows, leaves, scores, is_label, has_evidence, vocabulary.word_counts(counts), features)

    scored = OutOfFoldScores.joined(ordered_map(score, np.array_split(rows, min(workers, len(rows))), workers))
    copies = np.setdiff1d(np.flatnonzero(given.counted.split_hashes != NOT_A_ROW), np.append(given.rows, rows))
    return Fold(scored, [score(copies)] if len(copies) else [], names, fit.duals)


def accuracy_without(given: TrainingSet, rows: np.ndarray, recipe: Recipe, cut: Cut) -> float:
    """Fit to the rows that ``given`` keeps, and return how often the best leaf of one of ``rows`` is right."""
    fit = fit_without(given, recipe, cut, Run(Runner(1)))
    return float(is_best(given, rows, fit.vocabulary, fit.leaf_model).mean())


def is_best(given: TrainingSet, rows: np.ndarray, vocabulary: Vocabulary, leaf_model: LeafModel) -> np.ndarray:
    """Mark the rows whose leaf of highest score is one of their labels."""
    best = leaf_model.candidates(vocabulary.features(given.counted.take(rows)), 1).leaves
    return are_labels(best, given.labels_of(rows))[:, 0]


def paired_gain(was_right: np.ndarray, is_right: np.ndarray) -> float:
    """Return the gain in accuracy on the same rows, in standard errors."""
    return float(
        (np.count_nonzero(is_right) - np.count_nonzero(was_right)) / max(np.sum(is_right != was_right), 1) ** 0.5
    )


def learning_curve(whole: TrainingSet, recipe: Recipe, cut: Cut) -> dict[str, Any] | None:
    """Measure the accuracy by the share of rows that is learnt, on a sample that keeps whole leaves where it can."""
    if recipe.words_only or whole.has_guesses:  # the paper's fits are slow, and guesses would give labels away
        return None
    counted, members = whole.counted, whole.members
    random = np.random.default_rng(recipe.settings.seed)
    lengths = np.diff(counted.matrix.indptr)
    n_entries = np.clip(lengths.sum() // 15, *CURVE_ENTRIES)
    n_labels = max(MIN_CURVE_LEAVES, int(2 * n_entries / max(lengths.sum(), 1) * members.shape[1]))
    is_chosen = np.isin(
        members.indices[members.indptr[counted.classes]], random.permutation(members.shape[1])[:n_labels]
    )
    rows = random.permutation(np.flatnonzero(is_chosen))
    rows = np.sort(rows[: 1 + np.searchsorted(np.cumsum(lengths[rows]), n_entries)])
    if len(rows) < MIN_CURVE_ROWS:
        return None
    sample = counted.sample(rows)
    given = TrainingSet.of(sample, not whole.is_whole.all())
    held = next(iter(validation_folds(given)), rows[:0])
    if given.tree.n_leaves < 2 or len(held) < MIN_CURVE_ROWS:
        return None

    def accuracy(share: float) -> float:
        is_left_out = (sample.split_hashes % np.uint64(1021) >= share * 1021) & (sample.split_hashes != NOT_A_ROW)
        return accuracy_without(replace(given, held=np.union1d(held, np.flatnonzero(is_left_out))), held, recipe, cut)

    accuracies = list(map(accuracy, CURVE_SHARES))
    return {"n": len(held), "shares": list(CURVE_SHARES), "accuracy": accuracies}
