"""The result of training, from which more rows can be learnt."""

from dataclasses import dataclass, replace
from typing import Any

from pipeline.errors import InputError, ModelError
from pipeline.model.chain import Model
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage4_hierle.recipes import Start
from pipeline.tree.taxonomy import LabelPath, Taxonomy


@dataclass(frozen=True)
class Trained:
    """A model, and what a fit to more rows starts from."""

    model: Model
    tested: Model  # the earlier model, which has not learnt the latest rows; without one, the same model
    counted: CountedCorpus
    duals: Start | None = None
    answers: Any = None  # what stage 5 counted and scored, if there was an output


def resumed(model: Model, declared: Taxonomy | None) -> Trained:
    """Reopen a saved model's class-term sums. Its categories follow their codes into a newly ``declared`` taxonomy."""
    if model.update_state is None:
        raise InputError(f"a model of the recipe {model.settings.recipe} cannot be updated: refit it on all the rows")
    try:
        old = model.update_state.counted(model.surface_forms)
    except ValueError as error:
        raise ModelError(f"the model's update state is damaged ({error}): refit it") from error
    label_sets = [tuple(sorted({followed(path, model, declared) for path in labels})) for labels in old.label_sets]
    return Trained(model, model, replace(old, label_sets=label_sets))


def followed(path: LabelPath, model: Model, declared: Taxonomy | None) -> LabelPath:
    """Return what one of the model's categories is called in the ``declared`` taxonomy."""
    if declared is None or declared is model.declared:
        return path
    return declared.successor(path, model.taxonomy.codes.get(path)) or path
