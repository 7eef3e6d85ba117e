"""Add labelled rows to a saved model, without the documents that it learnt before."""

from collections.abc import Sequence

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.training import train


def update(
    model: Model, parts: Sequence[Part], runner: Runner, clock: Clock, declared: Taxonomy | None = None
) -> Model:
    """Return the model with the new rows learnt."""
    return train.update(model, parts, runner, clock, declared.leaf_paths if declared else ())
