"""The five stages, in order. Every command that trains, and ``Categoriser``, comes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.training.holdout import Holdout, select
from pipeline.training.train import train


@dataclass(frozen=True)
class Trained:
    """The result of training."""

    model: Model  # learnt from every labelled row
    tested: Model  # has not seen the held-out rows; without a hold-out, the same model


def five_stages(
    parts: Sequence[Part],
    settings: Settings,
    runner: Runner,
    clock: Clock,
    *,
    declared: Taxonomy | None = None,
    holdout: Holdout | None = None,
    predict: Callable[[Trained], None] | None = None,
) -> Trained:
    """Tokenise, count, screen, fit and predict."""
    paths = declared.leaf_paths if declared else ()
    model = train(parts, settings, runner, clock, paths)
    trained = Trained(model, train(select(parts, holdout.rest), settings, runner, clock, paths) if holdout else model)
    if predict:
        predict(trained)
    return trained
