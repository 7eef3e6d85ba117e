"""The five stages, in order. Every command that trains, and ``Categoriser``, comes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.training.counting import count_corpus
from pipeline.training.holdout import Holdout, select
from pipeline.training.train import fit, screen, tokeniser_for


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
    tokeniser = tokeniser_for(settings)  # 1. texts to words
    counted = count_corpus(parts, tokeniser, settings, runner, clock)  # 2. term frequencies as CSR
    screened = screen(counted, settings, runner.workers, clock)  # 3. distance correlation
    model = fit(screened, counted.language, runner.workers, clock, declared)  # 4. HierLE
    rest = select(parts, holdout.rest) if holdout else None
    trained = Trained(model, five_stages(rest, settings, runner, clock, declared=declared).model if rest else model)
    if predict:
        predict(trained)  # 5. paths to Parquet
    return trained
