"""What is decided on rows held out from the training split: the settings, the clues, and the confidence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.labels.taxonomy import Taxonomy
from pipeline.runtime.parallel import ordered_map
from pipeline.settings import Settings
from pipeline.stage2_features.counted import NEVER_HELD_OUT, CountedCorpus
from pipeline.stage2_features.counts import Counts
from pipeline.stage4_hierle.reranking.reranker import Reranker, fit_reranker, sharpness
from pipeline.stage4_hierle.scorer import PLAIN, SHORTLIST, chunks
from pipeline.training.recipes import Choice, Lesson, fit_weights, screen_terms

MAX_HELD_OUT = 8000
ENOUGH_HELD_OUT = 3000  # a smaller corpus holds out several fifths in turn
TRIAL_ENTRIES = 300_000, 800_000  # settings are tried on a fifteenth of the non-zeros, within these bounds
MIN_TRIAL_LEAVES = 50
MIN_TRIAL_ROWS = 30
MIN_GAIN = 0.002
MIN_ROWS_TO_REORDER = 800


@dataclass(frozen=True)
class Trial:
    """How a fit fared on held-out rows. Each field has one entry a row."""

    clues: np.ndarray  # (n, n_options, n_clues)
    truth: np.ndarray  # the right option
    has_evidence: np.ndarray
    closed_form_is_right: np.ndarray
    words: np.ndarray  # (n, 2): all, and unknown

    @classmethod
    def joined(cls, trials: list["Trial"]) -> "Trial":
        """Put several end to end."""
        return cls(*map(np.concatenate, zip(*(vars(trial).values() for trial in trials), strict=True)))


def folds(census: CountedCorpus) -> list[np.ndarray]:
    """Return the rows to hold out in turn: fifths of every leaf, in order of their draws. Equal texts stay together."""
    rows = np.flatnonzero(census.draws != NEVER_HELD_OUT)
    rows = rows[np.lexsort((census.draws[rows], census.leaves[rows]))]
    leaves, draws = census.leaves[rows], census.draws[rows]
    sizes = census.sizes - np.bincount(census.leaves[census.draws == NEVER_HELD_OUT], minlength=len(census.sizes))
    if not len(rows):
        return []
    first = np.searchsorted(leaves, leaves)
    rank = np.maximum.accumulate(np.arange(len(rows)) * np.append(True, draws[1:] != draws[:-1])).clip(first) - first
    # A leaf's rows are spaced evenly from 0 to 1, from a start that differs by leaf.
    places = (rank + (draws[first] % np.uint64(1024) + 0.5) / 1024) / sizes[leaves]
    share = min(1 / 5, MAX_HELD_OUT / sizes.sum())
    n_folds = min(int(np.ceil(ENOUGH_HELD_OUT / (share * sizes.sum()))), 5)
    helds = (np.sort(rows[places // share == fold]) for fold in range(n_folds))
    return [held for held in helds if 0 < len(held) < sizes.sum()]


def try_out(lesson: Lesson, held: np.ndarray, plain: bool = False) -> Trial:
    """Fit without the held rows and score them, with every clue that the fit offers or with the plain ones alone."""
    fit, census, tree = fit_weights(screen_terms(replace(lesson, held=held))), lesson.census, lesson.tree
    counts = Counts(census.counts.keys, census.counts.matrix[held])
    X, lengths, leaves = fit.vocabulary.features(counts), np.diff(counts.matrix.indptr), census.leaves[held]
    words, has_evidence = fit.vocabulary.word_counts(counts), np.diff(X.indptr) > 0
    scorer, trials = fit.scorer, []
    for rows, chunk in chunks(X, tree):
        n_clues = PLAIN if plain else scorer.n_clues
        listed = scorer.shortlist(chunk, lengths[rows], tree, n_clues, closed_form=not plain)
        is_right = listed.leaves == leaves[rows, None]
        truth = np.where(is_right.any(axis=1), is_right.argmax(axis=1), SHORTLIST)
        trials.append(Trial(listed.clues, truth, has_evidence[rows], listed.closed_form == leaves[rows], words[rows]))
    return Trial.joined(trials)


def choose(census: CountedCorpus, settings: Settings, workers: int) -> Choice:
    """Try the candidates on a sample, and leave the default only for a gain of more than two standard errors."""
    default, *others = choices = _candidates(settings)
    if not others:
        return default
    sample = census.sample(_trial_rows(census, settings.seed))
    if len(sample.paths) < 2 or not (helds := folds(sample)):
        return default
    tree = Taxonomy(sample.paths)

    def chances(choice: Choice) -> np.ndarray:
        """Whether each row is right, with part marks for a near tie: it follows accuracy, with less noise."""
        trial = try_out(Lesson(sample, tree, settings, choice), helds[0], plain=True)
        scores = trial.clues[:, :, 0]
        weights = np.exp(3 * sharpness(scores, trial.truth) * (scores - scores[:, :1]))
        own = weights[np.arange(len(scores)), trial.truth] * (trial.truth < SHORTLIST) * trial.has_evidence
        return own / weights.sum(axis=1)

    usual, *tried = ordered_map(chances, choices, workers)
    gains = np.array(tried) - usual
    sure_gains = gains.mean(axis=1) - 2 * gains.std(axis=1) / np.sqrt(len(usual))
    return others[sure_gains.argmax()] if len(usual) >= MIN_TRIAL_ROWS and sure_gains.max() > MIN_GAIN else default


def calibrate(trials: list[Trial], seed: int, workers: int) -> tuple[Reranker, dict[str, Any]]:
    """Fit the ranker; return it, and the scores on these rows.

    It may reorder the shortlist only if, fitted to each half of the rows, it does better on the other half.
    """
    trial = Trial.joined(trials) if trials else None
    if trial is None or not trial.has_evidence.any():
        return Reranker.untaught(PLAIN), {"n": 0}
    clues, truth = trial.clues[trial.has_evidence], trial.truth[trial.has_evidence]

    def right_in_half(side: int) -> int:
        chances = fit_reranker(clues[1 - side :: 2], truth[1 - side :: 2], seed).probabilities(clues[side::2])
        return int(np.sum(chances[:, :SHORTLIST].argmax(axis=1) == truth[side::2]))

    may_reorder = clues.shape[2] > PLAIN and len(truth) >= MIN_ROWS_TO_REORDER
    n_plain = int(np.sum(truth == 0))
    n_reordered = sum(ordered_map(right_in_half, (0, 1), workers)) if may_reorder else 0
    clues = clues if n_reordered > n_plain else clues[:, :, :PLAIN]
    ranker = fit_reranker(clues, truth, seed)
    n_words, n_unknown = trial.words.sum(axis=0).tolist()
    return ranker, {
        "n": len(trial.truth),
        "accuracy": max(n_plain, n_reordered) / len(trial.truth),
        "closed_form_accuracy": float(np.mean(trial.closed_form_is_right & trial.has_evidence)),
        "mean_confidence": float(ranker.probabilities(clues)[:, :SHORTLIST].max(axis=1).mean()),
        "unknown_share": n_unknown / max(n_words, 1),
    }


def _candidates(settings: Settings) -> list[Choice]:
    """Return the recipe's default choice, then others that each differ from it in one setting."""
    screen = settings.screen or (1000 if settings.recipe == "paper" else "auto")
    if screen != "auto":
        default = Choice(screen if isinstance(screen, int) else 1.0)
        others = []
    elif settings.recipe == "paper":
        default, others = Choice(1000), [Choice(250), Choice(4000)]
    else:
        default, others = Choice(1.0), [Choice(0.5)]
    if settings.recipe == "accurate":
        others += [
            replace(default, C=default.C / 3),
            replace(default, C=default.C * 3),
            replace(default, weighting="idf"),
        ]
    return [default, *others]


def _trial_rows(census: CountedCorpus, seed: int) -> np.ndarray:
    """Sample whole leaves before single rows, since the best settings depend on how many rows a leaf has."""
    random, lengths = np.random.default_rng(seed), np.diff(census.counts.matrix.indptr)
    n_entries = np.clip(lengths.sum() // 15, *TRIAL_ENTRIES)
    share = n_entries / max(lengths.sum(), 1)
    leaves = random.permutation(len(census.paths))[: max(MIN_TRIAL_LEAVES, int(2 * share * len(census.paths)))]
    rows = random.permutation(np.flatnonzero(np.isin(census.leaves, leaves)))
    return np.sort(rows[: 1 + np.searchsorted(np.cumsum(lengths[rows]), n_entries)])
