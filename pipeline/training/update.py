"""Add labelled rows to a saved model, without the documents that it learnt before."""

from collections.abc import Sequence
from dataclasses import replace

from pipeline.errors import InputError, ModelError
from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.training.counting import count_corpus
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import FitInput, Hyperparameters
from pipeline.training.train import assemble


def update(
    model: Model, parts: Sequence[Part], runner: Runner, clock: Clock, declared: Taxonomy | None = None
) -> Model:
    """Return the model with the new rows learnt. Its weights become those of a refit; its calibration stays."""
    settings, recipe = model.settings, RECIPES[model.settings.recipe]
    if model.update_state is None:
        raise InputError(f"a model of the recipe {settings.recipe} cannot be updated: refit it on all the rows")
    try:
        old = model.update_state.counted(model.taxonomy.leaf_paths, model.surface_forms)
    except ValueError as error:
        raise ModelError(f"the model's update state is damaged ({error}): refit it") from error
    corpus = count_corpus(parts, model.vectoriser.tokeniser, settings, runner, clock, old).corpus
    if corpus.sizes.sum() == old.sizes.sum():
        raise InputError("no row has a label: check --label-column")
    given = FitInput(corpus, Taxonomy(corpus.paths), settings, Hyperparameters(model.info["chosen"]["screen"]))
    with clock.stage("screen"):
        screened = recipe.screen(given)
    with clock.stage("fit"):
        paths = [*model.empty_paths, *(declared.leaf_paths if declared else ())]
        updated = assemble(screened, recipe.fit(screened), model.reranker, paths, model.info)
    return replace(updated, provenance=model.provenance)
