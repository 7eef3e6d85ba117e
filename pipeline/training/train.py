"""Stages 3 and 4 over a counted corpus, with the tuning and calibration around them."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, Taxonomy, joined
from pipeline.model.chain import Model
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import ordered_map
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser, choose_tokeniser
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage3_screening import verify_screening
from pipeline.stage4_hierle.reranking.reranker import Reranker
from pipeline.training.calibration import calibrate
from pipeline.training.counting import Counted
from pipeline.training.folds import OutOfFoldScores, fit_fold, folds, score_fold
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import Fit, FitInput, Screened
from pipeline.training.tuning import tune

logger = logging.getLogger(__name__)


def tokeniser_for(settings: Settings) -> Tokeniser:
    """Return stage 1, as the settings and their recipe have it."""
    return choose_tokeniser(
        settings.tokeniser or RECIPES[settings.recipe].tokeniser, settings.language, settings.user_words
    )


def screen(counted: Counted, settings: Settings, workers: int, clock: Clock) -> Screened:
    """Stage 3: choose the hyperparameters, the screening's cut among them, and keep the terms that make it."""
    corpus, tree = counted.corpus, _checked_tree(counted)
    recipe = RECIPES[settings.recipe]
    with clock.stage("tune"):
        hyperparameters = tune(corpus, settings, workers)
    with clock.stage("screen"):
        if settings.verify_screening:
            matrix = corpus.counts.matrix if recipe.words_only else corpus.counts.matrix.sign()
            difference = verify_screening(matrix, corpus.leaves, tree, settings.seed)
            logger.info("the screening agrees with dcor to %.1g on a sample", difference)
        return recipe.screen(FitInput(corpus, tree, settings, hyperparameters))


def fit(screened: Screened, language: str, workers: int, clock: Clock, declared: Taxonomy | None) -> Model:
    """Stage 4: fit to all the rows and, side by side with that, to all but each fold; then calibrate on the folds."""
    given, settings = screened.given, screened.given.settings
    recipe = RECIPES[settings.recipe]

    def work(held: np.ndarray | None) -> Any:
        if held is None:
            return recipe.fit(screened)
        fold = replace(given, held=held)
        fold_fit = fit_fold(fold)
        return score_fold(fold, fold_fit, fold_fit.scorer.sources.features)

    with clock.stage("fit"):
        helds = folds(given.counted)[: None if settings.loss in (None, "linear") else 1]  # the other losses are slow
        final, *by_fold = ordered_map(work, [None, *helds], workers)
        scored = OutOfFoldScores.joined(by_fold) if by_fold else None
        reranker, validation = calibrate(scored, final.scorer.sources.features, settings.seed, workers)
        if not final.found.get("converged", True):
            logger.warning("the margin solver stopped short of its tolerance after %d passes", final.found["passes"])
        tuned = {name: getattr(given.hyperparameters, name) for name in recipe.tuned}
        chosen = {**tuned, **final.found, "reranked": reranker.reorders}
        info = {"language": settings.language or language, "chosen": chosen, "validation": validation}
        return assemble(screened, final, reranker, declared.leaf_paths if declared else [], info)


def assemble(
    screened: Screened, fitted: Fit, reranker: Reranker, declared: list[LabelPath], info: dict[str, Any]
) -> Model:
    """Put a model together from the results of the stages."""
    corpus, tree, settings = screened.given.counted, screened.given.tree, screened.given.settings
    recipe = RECIPES[settings.recipe]
    tokeniser = tokeniser_for(settings)
    sizes = corpus.sizes - (not recipe.words_only)  # less the leaves' names
    update_state = UpdateState.of(corpus) if recipe.updatable else None
    return Model(
        settings=settings,
        taxonomy=tree,
        leaf_sizes=sizes,
        empty_paths=sorted(set(declared).difference(tree.paths)),
        vectoriser=Vectoriser(tokeniser, fitted.vocabulary, recipe.words_only),
        scorer=fitted.scorer,
        reranker=reranker,
        surface_forms=SurfaceForms.of(corpus.surface_forms, (update_state or fitted.vocabulary).keys),
        update_state=update_state,
        info={
            **info,
            "segmenter": tokeniser.segmenter,
            "n_train": int(sizes.sum()),
            "n_terms": screened.n_terms,
            "n_kept_terms": len(fitted.vocabulary.keys),
        },
    )


def _checked_tree(counted: Counted) -> Taxonomy:
    paths = counted.corpus.paths
    if not paths:
        raise InputError("no row has a label: check --label-column")
    if len(paths) == 1:
        raise InputError(f"every row has the label {joined(paths[0])!r}: training needs two categories or more")
    if not counted.totals["words"]:
        raise InputError("no labelled row has any word: check --text-column")
    return Taxonomy(paths)
