"""Add labelled rows to a model. It keeps its hyperparameters and its calibration."""

from collections.abc import Sequence
from dataclasses import replace

from pipeline.errors import InputError, ModelError
from pipeline.model.chain import Model
from pipeline.runtime.clock import Clock
from pipeline.runtime.documents import Part
from pipeline.runtime.parallel import Runner
from pipeline.training.calibration import Calibration
from pipeline.training.counting import count_corpus
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import Hyperparameters
from pipeline.training.run import Run
from pipeline.training.train import Fitted, Selection, assemble, fit_input
from pipeline.tree.taxonomy import LabelPath, Taxonomy


def reopened(model: Model, declared: Taxonomy | None) -> Fitted:
    """Return a saved model with its class-term sums.

    Its categories follow their codes and former paths into a newly ``declared`` taxonomy.
    """
    if model.update_state is None:
        raise InputError(f"a model of the recipe {model.settings.recipe} cannot be updated: refit it on all the rows")
    try:
        old = model.update_state.counted(model.surface_forms)
    except ValueError as error:
        raise ModelError(f"the model's update state is damaged ({error}): refit it") from error
    run = Run(model.settings, Runner(1), Clock(), declared or model.declared)
    label_sets = [tuple(sorted({_followed(path, model, run) for path in labels})) for labels in old.label_sets]
    return Fitted(model, replace(old, label_sets=label_sets))


def learn_also(fitted: Fitted, parts: Sequence[Part], run: Run) -> Model:
    """Count more rows on top of a model's own, screen again, and carry its fit on."""
    model, recipe = fitted.model, RECIPES[run.settings.recipe]
    tokeniser, chosen = model.vectoriser.tokeniser, model.info["chosen"]
    corpus = count_corpus(parts, tokeniser, run, fitted.counted).corpus
    tuned = {name: chosen[name] for name in recipe.tuned if name in chosen}
    given = fit_input(corpus, run, Hyperparameters(**tuned))
    tree = given.labelling.tree
    with run.clock.stage("screen"):
        screened = recipe.screen(given)
    with run.clock.stage("fit"):
        is_same_tree = tree.leaf_paths == model.taxonomy.leaf_paths
        final = recipe.fit(replace(given, start=fitted.duals if is_same_tree else None), screened)
        blend = model.blend
        if blend is not None and corpus.texts is not None:
            texts = corpus.texts[fitted.counted.n_rows :]
            labels = given.labelling.leaves_of(corpus.classes[fitted.counted.n_rows :])
            new_leaves = tree.encode([_followed(path, model, run) for path in model.taxonomy.leaf_paths])
            blend = blend.updated(texts, labels, new_leaves, workers=given.workers, clock=run.clock)
        calibration = Calibration(model.reranker, blend, model.scope, {})
        updated = assemble(Selection(given, screened, tokeniser, model.info), final, calibration, run).model
    if run.declared is None:  # a model of format 1 kept its empty categories, but not its taxonomy
        updated = replace(updated, empty_paths=sorted(set(model.empty_paths).difference(updated.taxonomy.paths)))
    return updated


def _followed(path: LabelPath, model: Model, run: Run) -> LabelPath:
    """Return what one of the model's categories is called in the run's taxonomy."""
    if run.declared is None or run.declared is model.declared:
        return path
    return run.declared.successor(path, model.taxonomy.codes.get(path)) or path
