"""Self-training: where labels are few, the model guesses labels for unlabelled rows, and learns the surest of them.

Every validation fold guesses for itself. A guess that a held-out row had helped to make would give its label away.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.ranking.link import Link
from pipeline.ranking.reranker import Reranker
from pipeline.runtime.arrow import text_digests
from pipeline.runtime.documents import Documents, unlabelled
from pipeline.runtime.hash_table import ranks_in_groups, scrambled
from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import NOT_A_ROW, Accumulator, CountedCorpus
from pipeline.stage2_features.counts import CountedRows, Counts
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.leaf_models import Candidates
from pipeline.stage4_hierle.recipes import Fit, Recipe
from pipeline.training.counting import Counted
from pipeline.training.folds import Fold, fit_without, paired_gain

if TYPE_CHECKING:
    from pipeline.encoder.sampling import Encoded

MAX_LABELLED, MAX_LABELLED_A_LEAF = 3000, 15  # the gain shrinks as labels grow; larger limits were not measured
MIN_TEXTS, MAX_TEXTS = 30, 10_000  # and there must be as many as there are labelled rows
MAX_TEXT_LENGTH, MAX_CHARACTERS = 2000, 4_000_000  # these bound the time
SHARES = 0.25, 0.5, 0.7, 0.9  # of the texts, that each round learns
# A guess is ranked among all the guesses, and with this weight among its own leaf's. By the second alone, small leaves
# fill up with a large one's rows. By the first alone, a leaf with a poor start never catches up.
WEIGHT_WITHIN_LEAF = 0.3
N_RIVALS = 10
UNEVEN = 5
MIN_GAIN = 1  # standard errors
MOMENTUM = 0.6
# The weight of an encoder's votes against the sparse model's: without validation rows, and where it does better or
# worse on them. An encoder that does not know the field would otherwise lead the guesses astray.
UNTESTED_ENCODER, BETTER_ENCODER, WORSE_ENCODER = 2.0, 4.0, 0.25


@dataclass(frozen=True)
class Pool:
    """A sample of the unlabelled rows."""

    texts: list[str]
    counts: Counts
    encoded: "Encoded | None"
    encoder_weight: float = UNTESTED_ENCODER


def unlabelled_texts(counts: Counted, given: TrainingSet, recipe: Recipe, run: Run) -> list[str]:
    """Return a sample of distinct texts if self-training is worth it. Their hashes choose them, and not their order."""
    settings, n_labelled = recipe.settings, int(given.class_sizes.sum())
    enough = max(MIN_TEXTS, n_labelled)
    is_few = n_labelled <= min(MAX_LABELLED, MAX_LABELLED_A_LEAF * int(np.count_nonzero(given.leaf_sizes)))
    # One guessed label would teach that a row's others are wrong. The paper's recipe stays as it was published.
    is_suited = not (settings.multi_label and n_labelled) and not (recipe.words_only and settings.encoder is None)
    if not (is_few and is_suited and counts.n_unlabelled >= enough):
        return []
    sample: dict[int, str] = {}
    for texts in run.runner.map(partial(_sample_of_batch, settings.seed), counts.words.parts):
        sample = dict(sorted((sample | texts).items())[:MAX_TEXTS])
    chosen = list(sample.values())
    n_fitting = np.count_nonzero(np.cumsum([len(text) for text in chosen]) <= MAX_CHARACTERS)
    return chosen[:n_fitting] if len(chosen) >= enough else []


def choose_guessing(
    given: TrainingSet, pool: Pool, cross_validate: Callable[[Pool | None], list[Fold]]
) -> tuple[Pool | None, list[Fold]]:
    """Return the pool if it is to be learnt from, and the folds that go with that choice.

    Where one leaf has far more than its share of the labels, guessing may do harm, and must prove itself. A few labels
    for each leaf say nothing of the classes' sizes, so there validation cannot be the judge.
    """
    sizes = given.leaf_sizes
    is_uneven = sizes.max() > min(UNEVEN * sizes.sum() / max(np.count_nonzero(sizes), 1), 0.75 * sizes.sum())
    plain = cross_validate(None) if is_uneven or pool.encoded else []
    if plain and pool.encoded:
        is_better = pool.encoded.accuracy([fold.scored.rows for fold in plain]) > _is_right(plain).mean()
        pool = replace(pool, encoder_weight=BETTER_ENCODER if is_better else WORSE_ENCODER)
    guessed = cross_validate(pool)
    if plain and is_uneven and paired_gain(_is_right(plain), _is_right(guessed)) < MIN_GAIN:
        return None, plain
    return pool, guessed


def self_train(given: TrainingSet, pool: Pool, recipe: Recipe, cut: Cut, run: Run) -> tuple[TrainingSet, csr_array]:
    """Return the training set with guessed rows after its own, and the guesses as a 0/1 matrix (n_texts, n_leaves)."""
    grown, guesses = given, csr_array((len(pool.texts), given.tree.n_leaves))
    has_letters, votes = np.array([any(map(str.isalpha, text)) for text in pool.texts]), None
    for share in SHARES:
        fit = fit_without(grown, recipe, cut, run)
        X = fit.vocabulary.features(pool.counts)
        latest = _leads(fit.leaf_model.candidates(X, N_RIVALS), np.diff(X.indptr) > 0, given.tree.n_leaves)
        if pool.encoded:
            found = pool.encoded.candidates(given.rows, guesses, N_RIVALS)
            latest += pool.encoder_weight * _leads(found, has_letters, given.tree.n_leaves)
        # A fit agrees with the guesses that it has learnt, right or wrong, so the earlier rounds keep a say.
        votes = latest if votes is None else MOMENTUM * votes + (1 - MOMENTUM) * latest
        leaves, leads = _best(votes)
        rows = np.flatnonzero(leads > 0)
        rows = np.sort(rows[_surest(leaves[rows], leads[rows], share)])
        guesses = csr_array((np.ones(len(rows)), (rows, leaves[rows])), guesses.shape)
        grown = _with_rows(given, pool, rows, leaves[rows])
    return grown, guesses


def no_surer(reranker: Reranker, fits: list[Fit], pool: Pool) -> Reranker:
    """Without validation rows, nothing shows that guessing helped. So the second fit is no surer than the first."""
    before, after = (fit.leaf_model.candidates(fit.vocabulary.features(pool.counts), N_RIVALS).scores for fit in fits)

    def confidence(scores: np.ndarray, factor: float) -> float:
        return float(Link().probabilities(factor * scores)[:, 0].mean())

    earlier = float(reranker.inverse_temperature[0])
    factors = earlier * np.geomspace(0.01, 1, 50)
    factor = np.interp(confidence(before, earlier), [confidence(after, each) for each in factors], factors)
    return replace(reranker, inverse_temperature=np.array([factor], np.float32))


def _is_right(folds: list[Fold]) -> np.ndarray:
    return np.concatenate([fold.scored.is_label[:, 0] for fold in folds])


def _leads(candidates: Candidates, has_evidence: np.ndarray, n_leaves: int) -> csr_array:
    """Return (n, n_leaves): each candidate's lead over the last, where that of a typical best one is 1."""
    leads = (candidates.scores - candidates.scores[:, -1:]) * has_evidence[:, None]
    n, k = leads.shape
    entries = leads.ravel() / max(leads[:, 0].mean(), 1e-9), candidates.leaves.ravel(), np.arange(n + 1) * k
    return csr_array(entries, (n, n_leaves))


def _best(votes: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's leaf with most votes, and its lead over the next."""
    rows = np.arange(votes.shape[0]).repeat(np.diff(votes.indptr))
    order = np.lexsort((-votes.data, rows))
    values, leaves, firsts = np.append(votes.data[order], [0, 0]), np.append(votes.indices[order], 0), votes.indptr[:-1]
    n_voted = np.diff(votes.indptr)
    return leaves[firsts], values[firsts] * (n_voted > 0) - values[firsts + 1] * (n_voted > 1)


def _surest(leaves: np.ndarray, leads: np.ndarray, share: float) -> np.ndarray:
    within, overall = (
        (ranks_in_groups(groups, -leads) + 0.5) / np.bincount(groups)[groups] for groups in (leaves, 0 * leaves)
    )
    doubt = WEIGHT_WITHIN_LEAF * within + (1 - WEIGHT_WITHIN_LEAF) * overall
    return np.argsort(doubt, kind="stable")[: int(share * len(leaves))]


def _with_rows(given: TrainingSet, pool: Pool, rows: np.ndarray, leaves: np.ndarray) -> TrainingSet:
    """Like the categories' names, guessed rows are never held out, and are not counted as labelled."""
    label_sets = given.counted.label_sets
    numbers = {labels: number for number, labels in enumerate(label_sets)}
    classes = np.array([numbers[path,] for path in given.tree.leaf_paths], np.int32)[leaves]
    counts, hashes = pool.counts, np.full(len(rows), NOT_A_ROW)
    guessed = CountedCorpus.of(CountedRows(counts.keys, counts.matrix[rows], label_sets, classes, hashes))
    accumulator = Accumulator(None)
    accumulator.add(given.counted)
    accumulator.add(replace(guessed, texts=given.counted.texts and [pool.texts[row] for row in rows]))
    return replace(given, counted=accumulator.finish(), has_guesses=True)


def _sample_of_batch(seed: int, whole: Documents) -> dict[int, str]:
    texts = whole.select(unlabelled(whole)).texts
    hashes, rows = np.unique(scrambled(text_digests(texts), seed), return_index=True)
    chosen = zip(hashes[:MAX_TEXTS].tolist(), rows[:MAX_TEXTS].tolist(), strict=True)
    return {key: texts[row].as_py()[:MAX_TEXT_LENGTH] for key, row in chosen}
