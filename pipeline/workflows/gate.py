"""The accuracy gate: what a new model must score before it replaces the present one."""

from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import AccuracyError, InputError
from pipeline.model.chain import Model
from pipeline.model.store import is_model, load_model
from pipeline.reading import Corpus
from pipeline.runtime.run import Run
from pipeline.workflows.compare import against, as_read_by
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.evaluate import Scores
from pipeline.workflows.provenance import first_learnt


class RefusedError(AccuracyError):
    """The new model did not pass the gate. Its scores are kept, for the summary and the run record."""

    def __init__(self, reason: str, scores: Scores) -> None:
        super().__init__(f"{reason}: it is not saved, and any earlier model is kept")
        self.scores = scores


@dataclass(frozen=True)
class Gate:
    """The conditions on a new model."""

    min_accuracy: float | None = None
    no_worse: bool = False
    present: tuple[Model, Corpus] | None = None  # the model to be replaced, and the corpus in its text columns

    @property
    def needs_scores(self) -> bool:
        """Whether there is any condition."""
        return self.min_accuracy is not None or self.no_worse

    def before(self, folder: Path, corpus: Corpus, request: CorpusRequest, context: Run) -> "Gate":
        """Return the gate before the model in ``folder``. Fail now, before training, if no fair comparison can be made.

        Held-out training rows will not do, as the present model may have learnt them and would always look better.
        """
        if not self.no_worse:
            return self
        if not corpus.test_labelled:
            raise InputError("--no-worse needs labelled rows that neither model has learnt: give them with --test FILE")
        if not is_model(folder):
            context.notes.append(f"--no-worse had nothing to compare with, as {folder} held no model yet.")
            return self
        model, _ = load_model(folder)
        if learnt := first_learnt(model, corpus.test_files):
            raise InputError(
                f"{folder} was trained on {learnt}, so --no-worse would favour it: test on rows that it has not seen"
            )
        return replace(self, present=(model, as_read_by(model, corpus, request, context)))

    def check(self, scores: Scores, context: Run) -> None:
        """Raise RefusedError if the scores, on rows that training did not see, are too low."""
        accuracy = scores.metrics["accuracy"]
        if self.min_accuracy is not None and accuracy < self.min_accuracy:
            raise RefusedError(
                f"the new model scores {accuracy:.4f} on {scores.metrics['n_test']:,} rows held out from its training, "
                f"below --min-accuracy {self.min_accuracy:g}",
                scores,
            )
        if self.present is not None:
            comparison = against(*self.present, scores, context)
            context.notes.append(comparison.sentence)
            if comparison.worse:
                raise RefusedError(
                    f"the new model scores {accuracy:.1%} on the test split, significantly worse than the present "
                    f"one's {comparison.old['accuracy']:.1%}, which --no-worse forbids",
                    scores,
                )
