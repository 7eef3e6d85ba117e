"""The five stages, in order. Every command that trains, and ``Categoriser``, comes through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pipeline.answers import Answers, Output, write_answers
from pipeline.model.chain import Model
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run as Context
from pipeline.settings import Settings
from pipeline.training.counting import count_corpus
from pipeline.training.run import Run
from pipeline.training.self_training import self_trained
from pipeline.training.train import Fitted, fit, screen, tokeniser_for
from pipeline.training.update import learn_also, reopened
from pipeline.tree.taxonomy import Taxonomy
from pipeline.validation.near_copies import find_near_copies


@dataclass(frozen=True)
class Trained:
    """The result of training."""

    fitted: Fitted
    tested: Model  # the earlier model, which has not learnt these rows; without one, the same model
    answers: Answers | None = None  # of stage 5, if there was an output

    @property
    def model(self) -> Model:
        """The model of every row so far."""
        return self.fitted.model


def five_stages(
    parts: Sequence[Part],
    settings: Settings,
    context: Context,
    declared: Taxonomy | None = None,
    earlier: Trained | None = None,
    output: Output | None = None,
) -> Trained:
    """Tokenise, count, screen, fit and predict."""
    with context.clock.stage("read"):
        run = Run(settings, context.runner, context.clock, declared, find_near_copies(parts, context.runner))
    if earlier:
        fitted = replace(earlier.fitted, model=learn_also(earlier.fitted, parts, run))
    else:
        tokeniser = tokeniser_for(settings)  # 1. texts to words
        counted = count_corpus(parts, tokeniser, run)  # 2. term frequencies as CSR
        screened = screen(counted, tokeniser, run)  # 3. distance correlation with the embedded labels
        fitted = self_trained(fit(screened, run), parts, run)  # 4. HierLE: B from path contrasts
    tested = (earlier or fitted).model
    answers = write_answers(fitted.model, tested, output, context) if output else None  # 5. paths to Parquet
    return Trained(fitted, tested, answers)


def resumed(model: Model, declared: Taxonomy | None) -> Trained:
    """Return a saved model as the ``earlier`` result that an update adds to."""
    return Trained(reopened(model, declared), model)
