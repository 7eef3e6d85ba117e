"""What is settled before the final fit, by running stages 3 and 4 on folds of the training rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.model.facts import Facts
from pipeline.ranking.features import Shortlist
from pipeline.ranking.link import Link, are_labels
from pipeline.ranking.reranker import Reranker
from pipeline.ranking.scorer import Scorer
from pipeline.runtime.parallel import ordered_map
from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import NOT_A_ROW
from pipeline.stage2_features.counts import count_terms
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.recipes import RECIPES, Fit, Recipe, Start
from pipeline.training.calibration import Calibration, calibrate
from pipeline.training.category_documents import names_and_descriptions
from pipeline.training.counting import Counted
from pipeline.training.folds import (
    OutOfFoldScores,
    accuracy_without,
    fit_without,
    holding_out,
    one_thread,
    paired_gain,
    score_rows,
)
from pipeline.training.inner_labels import stopping_leaves, stops_at_random
from pipeline.training.self_training import (
    SHARES,
    Pool,
    is_uneven,
    no_surer,
    pool_of,
    self_train,
    unlabelled_texts,
    with_tested_encoder,
)
from pipeline.training.trained import Trained, followed
from pipeline.validation.splits import MANY_LEAVES, validation_folds

if TYPE_CHECKING:
    from pipeline.encoder.sampling import Encoded
    from pipeline.encoder.sentence_encoder import SentenceEncoder

N_CHECKED = 500  # rows on which the final fit must do as well as the one that was validated
WIDE = Shortlist(32, 32, is_wide=True)
MIN_GAIN_OF_GUESSES = 1  # standard errors


@dataclass(frozen=True)
class Plan:
    """What the final fit learns from, and what its model takes over."""

    given: TrainingSet
    inner_labels: str
    cut: Cut
    start: Start | None
    calibration: Calibration
    checked: np.ndarray  # rows that the validated fit had not learnt
    was_right: np.ndarray  # whether its best leaf for each of them was a label


def validate(counts: Counted, recipe: Recipe, run: Run) -> Plan:
    """Fit to all but each fold, and calibrate on the folds. The final fit will carry the first fold's on."""
    settings, facts = recipe.settings, Facts()
    encoder = _encoder(counts, settings.encoder) if settings.encoder else None  # a failed download wastes no fit
    with run.clock.stage("tune"):
        given, cut, first = _choose(counts, recipe, run, facts)
    helds = validation_folds(given)
    if settings.loss not in (None, "linear"):  # the paper's other losses are slow
        helds = helds[:1]
    link = Link.of(settings.multi_label)
    reranker = Reranker.uncalibrated(link, _shortlist(given, link), has_names=given.names is not None)
    fold_run = one_thread() if len(helds) > 1 else run  # several folds run side by side
    guesses: dict[int, csr_array] = {}

    def out_of_fold(pool: Pool | None, held: np.ndarray) -> tuple[OutOfFoldScores, tuple[str, ...], Start | None]:
        fold = holding_out(given, held, settings.cold_start)
        if pool:
            fold, guesses[held[0]] = self_train(fold, pool, recipe, cut, encoded, fold_run)
        fit = first if first and held is helds[0] and not pool else fit_without(fold, recipe, cut, fold_run)
        scorer = Scorer.of(fold, fit, link)
        asked = scorer.sources.features(reranker.shortlist), reranker.shortlist, link
        return score_rows(fold, held, fit.vocabulary, scorer, asked, fold_run.runner.workers), asked[0], fit.duals

    def cross_validate(pool: Pool | None) -> tuple[OutOfFoldScores | None, tuple[str, ...], Start | None]:
        results = list(ordered_map(partial(out_of_fold, pool), helds, run.runner.workers if len(helds) > 1 else 1))
        return (OutOfFoldScores.joined([each[0] for each in results]), *results[0][1:]) if helds else (None, (), None)

    with run.clock.stage("fit"):
        texts = unlabelled_texts(counts, given, recipe, run)
        encoded = _encoded(encoder, given, texts, run) if encoder else None
        pool = pool_of(texts[: len(encoded.unlabelled)] if encoded else texts, counts, recipe) if texts else None
        scored, names, start = cross_validate(None)
        if pool and scored:
            pool = with_tested_encoder(pool, encoded, scored) if encoded else pool
            guessed = cross_validate(pool)
            assert guessed[0] is not None
            if is_uneven(given) and paired_gain(scored.is_label[:, 0], guessed[0].is_label[:, 0]) < MIN_GAIN_OF_GUESSES:
                pool = None
                guesses.clear()
            else:
                scored, names, start = guessed
        first = None
        if pool:
            before, start = given, None
            given, guesses[-1] = self_train(given, pool, recipe, cut, encoded, run)
            facts["self_training"] = {"n_guessed": int(guesses[-1].nnz), "rounds": len(SHARES)}
            if not scored:
                fits = [fit_without(each, recipe, cut, run) for each in (before, given)]
                reranker = no_surer(reranker, fits[0], fits[1], pool)
        calibration = calibrate(given, scored, reranker, names, encoded, guesses, settings.seed, run)
    calibration.facts.update(facts)
    checked, was_right = np.zeros(0, int), np.zeros(0, bool)
    if scored is not None:
        some = _spread(len(scored.rows))
        checked, was_right = scored.rows[some], scored.is_label[some, 0] & scored.has_evidence[some]
    inner_labels = facts.get("inner_labels", "partial" if settings.inner_labels == "partial" else "final")
    return Plan(given, inner_labels, cut, start, calibration, checked, was_right)


def carry_over(earlier: Trained, counts: Counted, run: Run) -> Plan:
    """Plan to learn more rows with the ``earlier`` model's settings and calibration."""
    model, n_old = earlier.model, earlier.counted.n_rows
    given = _training_set(counts, RECIPES[model.settings.recipe](model.settings), model.settings.inner_labels)
    given = replace(given, has_guesses="self_training" in model.info)
    corpus, blend = counts.corpus, model.blend
    new_leaves = given.tree.encode([followed(path, model, counts.declared) for path in model.taxonomy.leaf_paths])
    if blend is not None and corpus.texts is not None:
        labels = given.labels_of(np.arange(n_old, corpus.n_rows))
        with run.clock.stage("fit"):
            blend = blend.updated(corpus.texts[n_old:], labels, new_leaves, workers=run.runner.workers, clock=run.clock)
    rows = np.flatnonzero(
        (corpus.split_hashes != NOT_A_ROW) & ~np.isin(corpus.split_hashes, earlier.counted.split_hashes)
    )
    rows, was_right = rows[_spread(len(rows))], np.zeros(0, bool)
    if len(rows):
        best = model.scorer.leaf_model.candidates(model.vectoriser.vocabulary.features(given.counts_of(rows)), 1).leaves
        was_right = are_labels(new_leaves[best], given.labels_of(rows))[:, 0]
    start = earlier.duals if given.tree.leaf_paths == model.taxonomy.leaf_paths else None
    calibration = Calibration(model.reranker, blend, model.scope, model.info)
    return Plan(given, model.settings.inner_labels, model.cut, start, calibration, rows, was_right)


def _choose(counts: Counted, recipe: Recipe, run: Run, facts: Facts) -> tuple[TrainingSet, Cut, Fit | None]:
    """Choose the screening's cut, or how to read labels that stop early. Return any fit to the first fold too."""
    settings = recipe.settings
    given, (cut, *others) = _training_set(counts, recipe, settings.inner_labels), recipe.cuts(counts.corpus)
    is_open = settings.inner_labels == "auto" and not recipe.words_only and len(stopping_leaves(given))
    helds = validation_folds(given) if others or is_open else []
    if not helds:
        return given, cut, None
    fold = holding_out(given, helds[0], settings.cold_start)
    if others:
        return given, max(cut, *others, key=lambda each: accuracy_without(fold, helds[0], recipe, each)), None
    fit = fit_without(fold, recipe, cut, run)
    if stops_at_random(given, helds[0], fit):
        facts["inner_labels"] = "partial"
        return _training_set(counts, recipe, "partial"), cut, None
    facts["inner_labels"] = "final"
    return given, cut, fit


def _training_set(counts: Counted, recipe: Recipe, inner_labels: str) -> TrainingSet:
    given = TrainingSet.of(counts.corpus, inner_labels == "partial", counts.declared)
    texts = names_and_descriptions(given.tree) if recipe.needs_rows and not recipe.words_only else []
    return replace(given, names=count_terms(counts.words.tokeniser(texts))) if any(texts) else given


def _shortlist(given: TrainingSet, link: Link) -> Shortlist:
    """Further sources pay where the solver's best leaves often miss the truth: in a long tail, or a cold start."""
    sizes = given.leaf_sizes
    is_sparse = (given.has_long_tail and len(sizes) > MANY_LEAVES) or 0 < np.count_nonzero(sizes) < len(sizes)
    if is_sparse and given.names is not None and len(sizes) > WIDE.n_candidates:
        return WIDE
    return Shortlist(20, 20) if link.is_independent else Shortlist()


def _encoder(counts: Counted, name: str) -> "SentenceEncoder":
    from pipeline.encoder.source import encoder_name, load_encoder

    return load_encoder(encoder_name(name, counts.language, counts.corpus.texts or []))


def _encoded(encoder: "SentenceEncoder", given: TrainingSet, unlabelled: list[str], run: Run) -> "Encoded":
    from pipeline.encoder.sampling import Encoded

    texts, labels = given.counted.texts or [], given.labels_of(np.arange(given.counted.n_rows))
    centres = bool(given.class_sizes.any())
    return Encoded.of(encoder, texts, labels, unlabelled, centres=centres, workers=run.runner.workers, clock=run.clock)


def _spread(n_rows: int) -> slice:
    return slice(None, None, 1 + n_rows // N_CHECKED)
