"""Stages 3 and 4 over a counted corpus, with the tuning and calibration around them."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import ordered_map
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser, choose_tokeniser
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.update_state import SurfaceForms, UpdateState
from pipeline.stage2_features.vectoriser import Vectoriser
from pipeline.stage4_hierle.margin.duals import Duals
from pipeline.training.calibration import Calibration, calibrate
from pipeline.training.counting import Counted
from pipeline.training.folds import OutOfFoldScores, folds, score_fold
from pipeline.training.labelling import Labelling
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import Fit, FitInput, Hyperparameters, Screened
from pipeline.training.run import Run
from pipeline.training.screening_notes import screening_notes
from pipeline.training.tuning import tune
from pipeline.tree.taxonomy import joined

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """Stage 3 of the final fit: its input, the terms that it keeps, and what the model will record of them."""

    given: FitInput
    screened: Screened
    tokeniser: Tokeniser
    info: dict[str, Any]


@dataclass(frozen=True)
class Fitted:
    """A model, and what a fit to more rows can start from."""

    model: Model
    counted: CountedCorpus
    duals: Duals | None = None


def tokeniser_for(settings: Settings) -> Tokeniser:
    """Return stage 1, as the settings and their recipe have it."""
    kind = settings.tokeniser or RECIPES[settings.recipe].tokeniser
    return choose_tokeniser(kind, settings.language, settings.user_words)


def screen(counted: Counted, tokeniser: Tokeniser, run: Run) -> Selection:
    """Stage 3: choose the hyperparameters, the screening's cut among them, and keep the terms that make it."""
    given = fit_input(counted.corpus, run, Hyperparameters())
    if not counted.totals["words"]:
        raise InputError("no labelled row has any word: check --text-column")
    with run.clock.stage("tune"):
        tuned = tune(given)
    given = replace(given, hyperparameters=tuned.hyperparameters)
    with run.clock.stage("screen"):
        screened = RECIPES[run.settings.recipe].screen(given)
        info = {
            "language": run.settings.language or counted.language,
            "n_near_copies": run.copies.n_copies,
            "learning_curve": tuned.learning_curve,
            "screening": screening_notes(given, screened, counted, tokeniser),
        }
    return Selection(given, screened, tokeniser, info)


def fit(selection: Selection, run: Run) -> Fitted:
    """Stage 4: fit to all but each fold and calibrate on the folds; then carry the first fold's fit on to every row."""
    given, recipe = selection.given, RECIPES[run.settings.recipe]
    with run.clock.stage("fit"):
        scored, names, duals = _cross_validate(given)
        final = recipe.fit(replace(given, start=duals), selection.screened)
        calibration = calibrate(given, scored, names, selection.info["language"])
        chosen = {name: getattr(given.hyperparameters, name) for name in recipe.tuned}
        chosen["reranked"] = calibration.reranker.reorders
        if calibration.reranker.cut is not None:
            chosen["cut"] = calibration.reranker.cut
        return assemble(replace(selection, info={**selection.info, "chosen": chosen}), final, calibration, run)


def fit_input(corpus: CountedCorpus, run: Run, hyperparameters: Hyperparameters) -> FitInput:
    """Return the input of a fit to every row. Raise InputError if there is nothing to choose between."""
    if not corpus.label_sets:
        if run.declared is not None:
            raise InputError("no row has a label, and the categories have only codes: add names or descriptions")
        raise InputError("no row has a label: check --label-column")
    labelling = Labelling.of(corpus.label_sets, run.settings.inner_labels == "partial", run.declared)
    if labelling.tree.n_leaves == 1:
        label = joined(labelling.tree.leaf_paths[0])
        raise InputError(f"every row has the label {label!r}: training needs two categories or more")
    return FitInput(corpus, labelling, run.settings, hyperparameters, workers=run.runner.workers, clock=run.clock)


def assemble(selection: Selection, final: Fit, calibration: Calibration, run: Run) -> Fitted:
    """Put a model together from the results of the stages."""
    corpus, labelling = selection.given.counted, selection.given.labelling
    recipe, tree = RECIPES[run.settings.recipe], labelling.tree
    if not final.found.get("converged", True):
        logger.warning("the margin solver stopped short of its tolerance after %d passes", final.found["passes"])
    n_rows = corpus.sizes - corpus.n_names
    leaf_sizes = labelling.by_leaf(n_rows).astype(np.int64)
    update_state = UpdateState.of(corpus) if recipe.updatable else None
    model = Model(
        settings=run.settings,
        taxonomy=tree,
        leaf_sizes=leaf_sizes,
        empty_paths=sorted(set(run.declared.leaf_paths).difference(tree.paths)) if run.declared else [],
        vectoriser=Vectoriser(selection.tokeniser, final.vocabulary, recipe.words_only),
        scorer=final.scorer,
        reranker=calibration.reranker,
        surface_forms=SurfaceForms.of(corpus, (update_state or final.vocabulary).keys),
        update_state=update_state,
        info={
            **selection.info,
            **calibration.info,
            "chosen": {**selection.info["chosen"], **final.found},
            "segmenter": selection.tokeniser.segmenter,
            "n_train": int(n_rows.sum()),
            "n_partial": int(n_rows[labelling.has_partial].sum()),
            "n_cold": int(np.count_nonzero(leaf_sizes == 0)),
            "n_terms": len(selection.screened.keys),
            "n_kept_terms": len(final.vocabulary.keys),
        },
        declared=run.declared,
        scope=calibration.scope,
        blend=calibration.blend,
    )
    return Fitted(model, corpus, final.duals)


def _cross_validate(given: FitInput) -> tuple[OutOfFoldScores | None, tuple[str, ...], Duals | None]:
    """Return the out-of-fold scores, the names of their features, and the first fold's duals."""
    recipe = RECIPES[given.settings.recipe]
    helds = folds(given.counted, given.labelling)
    if given.settings.loss not in (None, "linear"):  # the paper's other losses are slow
        helds = helds[:1]
    if not helds:
        return None, (), None
    each = replace(given, workers=1, clock=Clock()) if len(helds) > 1 else given  # several folds run side by side

    def validate(held: np.ndarray) -> tuple[OutOfFoldScores, tuple[str, ...], Duals | None]:
        fold = replace(each, held=held)
        fold_fit = recipe.fit(fold, recipe.screen(fold))
        names = fold_fit.scorer.sources.features
        return score_fold(fold, fold_fit, held, names), names, fold_fit.duals

    results = list(ordered_map(validate, helds, given.workers if len(helds) > 1 else 1))
    return OutOfFoldScores.joined([scored for scored, _, _ in results]), *results[0][1:]
