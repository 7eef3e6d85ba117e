"""What is settled before the final fit, by running stages 3 and 4 on folds of the training rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pipeline.errors import InputError
from pipeline.model.provenance import Facts
from pipeline.ranking.features import Shortlist
from pipeline.ranking.link import Link, are_labels
from pipeline.ranking.reranker import Reranker
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.run import Run
from pipeline.stage2_features.counted import NOT_A_ROW
from pipeline.stage2_features.counts import count_terms
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage3_screening.screens import Cut
from pipeline.stage4_hierle.recipes import RECIPES, Fit, Recipe, Start
from pipeline.training.calibration import Calibration, calibrate
from pipeline.training.category_documents import names_and_descriptions
from pipeline.training.counting import Counted
from pipeline.training.folds import Fold, accuracy_without, fit_without, holding_out, score_fold
from pipeline.training.self_training import SHARES, Pool, choose_guessing, no_surer, self_train, unlabelled_texts
from pipeline.training.trained import Trained, followed
from pipeline.tree.taxonomy import joined, path_indicator
from pipeline.validation.splits import MANY_LEAVES, validation_folds

if TYPE_CHECKING:
    from pipeline.encoder.sentence_encoder import SentenceEncoder

N_CHECKED = 500  # rows on which the final fit must do as well as the one that was validated
WIDE = Shortlist(32, 32, is_wide=True)
# The area under the ROC curve is near 0.5 where labels were cut at random, and 0.9 where stopping means something.
MIN_AUC = 0.7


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
    settings, facts, link = recipe.settings, Facts(), Link.of(recipe.settings.multi_label)
    encoder = _encoder(counts, settings.encoder) if settings.encoder else None  # a failed download wastes no fit
    with run.clock.stage("tune"):
        given, cut, first = _choose(counts, recipe, run, facts)
    with run.clock.stage("fit"):
        reranker = Reranker.uncalibrated(link, _shortlist(given, link), has_names=given.names is not None)
        texts, encoded = unlabelled_texts(counts, given, recipe, run), None
        if encoder:
            from pipeline.encoder.sampling import Encoded

            encoded = Encoded.of(encoder, given, texts, run)
            texts = texts[: len(encoded.unlabelled)]
        pool = Pool(texts, count_terms(counts.words.tokeniser(texts), recipe.words_only), encoded) if texts else None
        cross_validate = partial(_cross_validate, given, recipe, cut, reranker, first, run)
        pool, folds = choose_guessing(given, pool, cross_validate) if pool else (None, cross_validate(None))
        del cross_validate, first
        grown, guesses = self_train(given, pool, recipe, cut, run) if pool else (given, None)
        if guesses is not None:
            facts["self_training"] = {"n_guessed": int(guesses.nnz), "rounds": len(SHARES)}
        if pool and not folds:
            reranker = no_surer(reranker, [fit_without(each, recipe, cut, run) for each in (given, grown)], pool)
        calibration = calibrate(grown, folds, reranker, encoded, guesses, settings.seed, run)
    calibration.facts.update(facts)
    inner_labels = facts.get("inner_labels", "partial" if settings.inner_labels == "partial" else "final")
    start = folds[0].duals if folds and not pool else None
    return Plan(grown, inner_labels, cut, start, calibration, *_to_check(folds))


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
            blend = blend.updated(corpus.texts[n_old:], labels, new_leaves, run)
    rows = np.flatnonzero(
        (corpus.split_hashes != NOT_A_ROW) & ~np.isin(corpus.split_hashes, earlier.counted.split_hashes)
    )
    rows, was_right = rows[_spread(len(rows))], np.zeros(0, bool)
    if len(rows):
        X = model.vectoriser.vocabulary.features(corpus.take(rows))
        best = model.scorer.leaf_model.candidates(X, 1).leaves
        was_right = are_labels(new_leaves[best], given.labels_of(rows))[:, 0]
    start = earlier.duals if given.tree.leaf_paths == model.taxonomy.leaf_paths else None
    calibration = Calibration(model.reranker, blend, model.scope, model.info)
    return Plan(given, model.settings.inner_labels, model.cut, start, calibration, rows, was_right)


def _cross_validate(
    given: TrainingSet, recipe: Recipe, cut: Cut, reranker: Reranker, first: Fit | None, run: Run, pool: Pool | None
) -> list[Fold]:
    """Hold out each fold in turn, self-trained on any ``pool``. ``first`` is any plain fit without the first."""
    is_slow = recipe.settings.loss not in (None, "linear")  # the paper's other losses
    helds = validation_folds(given)[: 1 if is_slow else None]
    workers, run = (run.runner.workers, Run(Runner(1))) if len(helds) > 1 else (1, run)  # folds go side by side

    def without(held: np.ndarray) -> Fold:
        rest = holding_out(given, held, recipe.settings.cold_start)
        rest, guesses = self_train(rest, pool, recipe, cut, run) if pool else (rest, None)
        fit = first if first and held is helds[0] and not pool else fit_without(rest, recipe, cut, run)
        return score_fold(rest, held, fit, reranker, run.runner.workers)._replace(guesses=guesses)

    return list(ordered_map(without, helds, workers))


def _to_check(folds: list[Fold]) -> tuple[np.ndarray, np.ndarray]:
    """Return some of the held-out rows, and whether their fit was right about them."""
    if not folds:
        return np.zeros(0, int), np.zeros(0, bool)
    rows = np.concatenate([fold.scored.rows for fold in folds])
    was_right = np.concatenate([fold.scored.is_label[:, 0] & fold.scored.has_evidence for fold in folds])
    return rows[_spread(len(rows))], was_right[_spread(len(rows))]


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
    """Raise InputError if there is nothing to choose between."""
    if not counts.corpus.label_sets:
        if counts.declared is not None:
            raise InputError("no row has a label, and the categories have only codes: add names or descriptions")
        raise InputError("no row has a label: check --label-column")
    given = TrainingSet.of(counts.corpus, inner_labels == "partial", counts.declared)
    if given.tree.n_leaves == 1:
        label = joined(given.tree.leaf_paths[0])
        raise InputError(f"every row has the label {label!r}: training needs two categories or more")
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


def _spread(n_rows: int) -> slice:
    return slice(None, None, 1 + n_rows // N_CHECKED)


def stopping_leaves(given: TrainingSet) -> np.ndarray:
    """Return the leaves that mean "stops here" and have rows."""
    tree = given.tree
    lengths = np.fromiter(map(len, tree.leaf_paths), int, tree.n_leaves)
    return np.flatnonzero((tree.depth[tree.leaves] > lengths) & (given.leaf_sizes > 0))


def stops_at_random(given: TrainingSet, rows: np.ndarray, fit: Fit) -> bool:
    """Tell whether a fit that has not seen these rows clearly fails to rank those that stop above the others below.

    If a label that stops early means "here", and not "somewhere below", a model can tell which rows stop.
    Rows are compared only under one node, so that it does not help to know where stopping is common.
    """
    tree, labels = given.tree, given.labels_of(rows)
    X, below = fit.vocabulary.features(given.counted.take(rows)), path_indicator(tree).T.tocsr()
    wins = weight = 0.0
    for leaf in stopping_leaves(given).tolist():
        leaves = below[[tree.parent[tree.leaves[leaf]]]].indices
        inside = np.flatnonzero(labels[:, leaves].sum(axis=1))
        stops = labels[:, [leaf]].toarray()[inside, 0] > 0
        if stops.all() or not stops.any():
            continue
        own, other = (
            fit.leaf_model.candidates(X[inside], 1, each) for each in (np.array([leaf]), leaves[leaves != leaf])
        )
        leads = (own.scores - other.scores)[:, 0]
        others = np.sort(leads[~stops])
        n_beaten = (np.searchsorted(others, leads[stops]) + np.searchsorted(others, leads[stops], "right")) / 2
        wins += n_beaten.sum() / len(inside)
        weight += stops.sum() * len(others) / len(inside)
    # The variance of the area, with nothing to tell, is 1 / (12 weight). In doubt, labels mean what they say.
    return weight > 0 and max(wins / weight, 0.5) + 2 / np.sqrt(12 * weight) < MIN_AUC
