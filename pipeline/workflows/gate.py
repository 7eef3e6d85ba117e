"""The accuracy gate: what a new model must score before it replaces the present one."""

from dataclasses import dataclass

from pipeline.errors import AccuracyError
from pipeline.workflows.evaluate import Scores


class RefusedError(AccuracyError):
    """The new model did not pass the gate. Its scores are kept, for the summary and the run record."""

    def __init__(self, reason: str, scores: Scores) -> None:
        super().__init__(f"{reason}: it is not saved, and any earlier model is kept")
        self.scores = scores


@dataclass(frozen=True)
class Gate:
    """The conditions on a new model."""

    min_accuracy: float | None = None

    @property
    def needs_scores(self) -> bool:
        """Whether there is any condition."""
        return self.min_accuracy is not None

    def check(self, scores: Scores) -> None:
        """Raise RefusedError if the scores, on rows that training did not see, are too low."""
        accuracy = scores.metrics["accuracy"]
        if self.min_accuracy is not None and accuracy < self.min_accuracy:
            raise RefusedError(
                f"the new model scores {accuracy:.4f} on {scores.metrics['n_test']:,} rows held out from its training, "
                f"below --min-accuracy {self.min_accuracy:g}",
                scores,
            )
