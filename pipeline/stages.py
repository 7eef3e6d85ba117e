"""The five stages, in order. Every command that trains, and ``Categoriser``, comes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pipeline.labels.taxonomy import Taxonomy
from pipeline.model.chain import Model
from pipeline.runtime.batch import Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.stage2_features.near_copies import find_near_copies
from pipeline.training.counting import count_corpus
from pipeline.training.holdout import Holdout, select
from pipeline.training.run import Run
from pipeline.training.self_training import self_trained
from pipeline.training.train import fit, screen, tokeniser_for
from pipeline.training.update import learn_also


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
    """Tokenise, count, screen, fit and predict. Held-out rows are learnt last, so that nothing is trained twice."""
    with clock.stage("read"):
        run = Run(settings, runner, clock, declared, holdout.copies if holdout else find_near_copies(parts, runner))
    rows = select(parts, holdout.rest) if holdout else parts

    tokeniser = tokeniser_for(settings)  # 1. texts to words
    counted = count_corpus(rows, tokeniser, run)  # 2. term frequencies as CSR
    screened = screen(counted, tokeniser, run)  # 3. distance correlation with the embedded labels
    fitted = fit(screened, run)  # 4. HierLE: B from path contrasts
    fitted = self_trained(fitted, rows, run)  # only in a cold start with an encoder
    trained = Trained(learn_also(fitted, select(parts, holdout.held), run) if holdout else fitted.model, fitted.model)
    del counted, screened, fitted
    if predict:
        predict(trained)  # 5. paths to Parquet
    return trained
