"""From labelled batches to a model."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pipeline.errors import InputError, ModelError
from pipeline.labels.taxonomy import LabelPath, Taxonomy, joined
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage3_screening import verify_screening
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.training.counting import Gathered, gather
from pipeline.training.recipes import Choice, Fit, Lesson, Screened, fit_weights, screen_terms
from pipeline.training.validation import calibrate, choose, folds, try_out

logger = logging.getLogger(__name__)


def train(
    parts: Sequence[Part], settings: Settings, runner: Runner, clock: Clock, declared: Iterable[LabelPath] = ()
) -> Model:
    """Learn from every labelled row of ``parts``: stages 1 to 4."""
    counted = gather(parts, Tokeniser.from_settings(settings), settings, runner, clock)
    return fit_model(screen(counted, settings, runner, clock), counted.language, runner, clock, declared)


def screen(counted: Gathered, settings: Settings, runner: Runner, clock: Clock) -> Screened:
    """Choose the settings, the screening's cut among them, and keep the terms that make it."""
    census, tree = counted.census, _checked_tree(counted.census, counted.totals["words"])
    with clock.stage("tune"):
        choice = choose(census, settings, runner.workers)
    with clock.stage("screen"):
        if settings.verify_screening:
            _verify(census, tree, settings)
        return screen_terms(Lesson(census, tree, settings, choice))


def fit_model(screened: Screened, language: str, runner: Runner, clock: Clock, declared: Iterable[LabelPath]) -> Model:
    """Fit to all the rows and, side by side with that, to all but each fold; then calibrate on the folds."""
    lesson, settings = screened.lesson, screened.lesson.settings

    def work(held: np.ndarray | None) -> Any:
        return fit_weights(screened) if held is None else try_out(lesson, held)

    with clock.stage("fit"):
        helds = folds(lesson.census)[: None if settings.loss in (None, "linear") else 1]  # the other losses are slow
        fit, *trials = ordered_map(work, [None, *helds], runner.workers)
        ranker, validation = calibrate(trials, settings.seed, runner.workers)
        if not fit.found.get("converged", True):
            logger.warning("the margin solver stopped short of its tolerance after %d passes", fit.found["passes"])
        choice = asdict(lesson.choice) if settings.recipe == "accurate" else {"screen": lesson.choice.screen}
        chosen = {**choice, **fit.found, "reranked": ranker.reorders}
        info = {"language": settings.language or language, "chosen": chosen, "validation": validation}
        return _model(lesson, fit, ranker, declared, info)


def update(
    model: Model, parts: Sequence[Part], runner: Runner, clock: Clock, declared: Iterable[LabelPath] = ()
) -> Model:
    """Add labelled rows to a model of the recipe fast. Its weights become those of a refit; its calibration stays."""
    settings = model.settings
    if model.archive is None:
        raise InputError(f"a model of the recipe {settings.recipe} cannot be updated: refit it on all the rows")
    try:
        old = model.archive.census(model.taxonomy.leaf_paths, model.spellings)
    except ValueError as error:
        raise ModelError(f"the model's tally is damaged ({error}): refit it") from error
    census = gather(parts, model.tokeniser, settings, runner, clock, old).census
    if census.sizes.sum() == old.sizes.sum():
        raise InputError("no row has a label: check --label-column")
    lesson = Lesson(census, Taxonomy(census.paths), settings, Choice(model.info["chosen"]["screen"]))
    with clock.stage("screen"):
        screened = screen_terms(lesson)
    with clock.stage("fit"):
        updated = _model(lesson, fit_weights(screened), model.ranker, [*model.empty_paths, *declared], model.info)
    return replace(updated, provenance=model.provenance)


def _checked_tree(census: CountedCorpus, n_words: int) -> Taxonomy:
    if not census.paths:
        raise InputError("no row has a label: check --label-column")
    if len(census.paths) == 1:
        raise InputError(f"every row has the label {joined(census.paths[0])!r}: training needs two categories or more")
    if not n_words:
        raise InputError("no labelled row has any word: check --text-column")
    return Taxonomy(census.paths)


def _verify(census: CountedCorpus, tree: Taxonomy, settings: Settings) -> None:
    matrix = census.counts.matrix
    difference = verify_screening(matrix if settings.words_only else matrix.sign(), census.leaves, tree, settings.seed)
    logger.info("the screening agrees with dcor to %.1g on a sample", difference)


def _model(lesson: Lesson, fit: Fit, ranker: Reranker, declared: Iterable[LabelPath], info: dict[str, Any]) -> Model:
    census, tree, settings = lesson.census, lesson.tree, lesson.settings
    sizes = census.sizes - (not settings.words_only)  # less the leaves' names
    archive = UpdateState.of(census) if settings.recipe == "fast" else None
    spellings = SurfaceForms.of(census.spellings, (archive or fit.vocabulary).keys)
    info = {
        **info,
        "segmenter": Tokeniser.from_settings(settings).segmenter,
        "n_train": int(sizes.sum()),
        "n_terms": fit.n_terms,
        "n_kept_terms": len(fit.vocabulary.keys),
    }
    empty_paths = sorted(set(declared).difference(tree.paths))
    return Model(settings, tree, sizes, empty_paths, fit.vocabulary, fit.scorer, ranker, spellings, archive, info)
