"""What the user should know of a model that has just been trained."""

import logging

from pipeline.model.chain import Model
from pipeline.runtime.run import Run

log = logging.getLogger(__name__)


def remark_on_training(model: Model, context: Run, *, scored: bool) -> None:
    """Warn of a cold start, and report on ``--verify-screening``. ``scored`` tells whether the accuracy is known."""
    warn_of_cold_start(model, scored=scored)
    if model.settings.verify_screening:
        context.notes.append(_screening_note(model))


def warn_of_cold_start(model: Model, *, scored: bool = False) -> None:
    """Say so if the model has learnt no labelled row."""
    if model.info["n_train"] == 0:
        unknown = "" if scored else "its accuracy is unknown, and "
        log.warning(
            f"no training row had a label, so the model rests on the categories' names and descriptions: {unknown}"
            "its confidence is not calibrated; `hierle review` chooses rows to label"
        )


def _screening_note(model: Model) -> str:
    difference = model.info["screening"]["verified"]
    if difference is None:
        return "No term was screened out, so --verify-screening had nothing to check."
    return f"The screening agrees with the dcor package on a sample: the largest difference is {difference:.1g}."
