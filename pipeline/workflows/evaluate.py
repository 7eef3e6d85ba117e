"""Score a model on labelled rows, and write the metrics and the report."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from pipeline.evaluation import Evaluation, ScoredRows, check_scores_target, score_parts, training_notes, write_scores
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading import Corpus, InputFile
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Part
from pipeline.runtime.run import Run
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.provenance import first_learnt, forgotten_option, rests_on_sample

Split = Literal["test", "held-out", "labelled"]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scores:
    """How a model did on some labelled rows, and which rows those were."""

    evaluation: Evaluation
    split: Split

    @classmethod
    def of(cls, model: Model, scored: ScoredRows, split: Split, context: Run) -> "Scores":
        """Evaluate the rows, and note what a reader of the scores should know."""
        evaluation = Evaluation(model, scored)
        context.notes += evaluation.notes
        return cls(evaluation, split)

    @property
    def metrics(self) -> dict[str, Any]:
        """The scores of ``metrics.json``."""
        return self.evaluation.metrics

    def write(self, out: Path, title: str, model_id: str, context: Run) -> list[Path]:
        """Write the metrics and any report. Return the files to look at."""
        return write_scores(
            out,
            self.evaluation,
            title=title,
            model_id=model_id,
            notes=context.remarks,
            sample=context.sample,
            clock=context.clock,
        )


@dataclass(frozen=True)
class Evaluated:
    """What ``evaluate`` found and wrote."""

    model_id: str
    scores: Scores
    written: list[Path]


def score(model: Model, parts: Sequence[Part], split: Split, context: Run, report: bool = False) -> Scores:
    """Score the labelled rows of ``parts``. With ``report``, keep the texts for one."""
    with context.clock.stage("predict"):
        scored = score_parts(model, parts, context.runner, with_texts=report)
    return Scores.of(model, scored, split, context)


def evaluate(
    folder: Path, request: CorpusRequest, out: Path, context: Run, *, inner_labels: str | None, report: bool
) -> Evaluated:
    """Score a saved model on the test split, or else on every labelled row."""
    model, model_id = load_model(folder)
    model = scored_with(model, inner_labels)
    corpus = request.read_by(model).open(context)
    sample = corpus.sample or rests_on_sample(model)
    check_scores_target(out, sample)
    context.set_sample(sample)
    parts, files, split = rows_to_score(corpus)
    scores = score(model, parts, split, context, report)
    corpus.check_unchanged()
    if learnt := first_learnt(model, files):
        log.warning("the model was trained on %s, so these scores flatter it: score other rows", learnt)
    if mistake := forgotten_option(corpus.options, model, scores.evaluation.unseen_labels):
        log.warning("%s", mistake)
    context.notes += training_notes(model)
    return Evaluated(model_id, scores, scores.write(out, corpus.name, model_id, context))


def evaluate_rows(model: Model, model_id: str, parts: Sequence[Part], out: Path | None, context: Run) -> dict[str, Any]:
    """Return the metrics on rows that are already open. With ``out``, also write them and the report there."""
    context.sample = rests_on_sample(model)
    scores = score(model, parts, "labelled", context, report=out is not None)
    if out is not None:
        context.notes += training_notes(model)
        with locked(out):
            check_scores_target(out, context.sample)
            scores.write(out, out.name, model_id, context)
    return {**scores.metrics, "sample": context.sample}


def rows_to_score(corpus: Corpus) -> tuple[list[Part], list[InputFile], Split]:
    """Choose the test split if it has labels, and otherwise all the labelled rows."""
    if corpus.test_labelled:
        return corpus.test, corpus.test_files, "test"
    return corpus.train, corpus.train_files, "labelled"


def scored_with(model: Model, inner_labels: str | None) -> Model:
    """Choose what a scored label at an inner node means. By default, it means what it did in training."""
    if inner_labels is None:
        return model
    return replace(model, settings=replace(model.settings, inner_labels=inner_labels))
