"""Score a model on labelled rows, and write the metrics and the report."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pipeline.evaluation import scoring
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading import InputFile
from pipeline.runtime.atomic import locked
from pipeline.runtime.batch import Part
from pipeline.training.holdout import has_labels
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.provenance import digests, forgotten_option, learnt_digests, rests_on_sample

Split = Literal["test", "held-out", "labelled"]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scores:
    """How a model did on some labelled rows."""

    model: Model
    split: Split  # which rows those were
    counts: scoring.ConfusionCounts
    metrics: dict[str, Any]  # as in metrics.json

    @classmethod
    def of(cls, model: Model, split: Split, counts: scoring.ConfusionCounts, context: Context) -> "Scores":
        """Work out the metrics, and note the labels that the model could not have given."""
        context.notes += scoring.scoring_notes(model, counts)
        return cls(model, split, counts, scoring.measure(model, counts))


@dataclass(frozen=True)
class Evaluation:
    """What ``evaluate`` found and wrote."""

    model_id: str
    scores: Scores
    written: list[Path]


def score(model: Model, parts: Sequence[Part], split: Split, context: Context, report: bool = False) -> Scores:
    """Score the labelled rows of ``parts``. With ``report``, keep each row's outcome for one."""
    with context.clock.stage("predict"):
        counts = scoring.mark(model, parts, context.runner, report=report)
    return Scores.of(model, split, counts, context)


def evaluate(folder: Path, request: CorpusRequest, out: Path, context: Context, *, report: bool) -> Evaluation:
    """Score a saved model on the test split, or else on every labelled row."""
    model, model_id = load_model(folder)
    corpus = request.open(context, model)
    sample = corpus.sample or rests_on_sample(model)
    scoring.check_scores_target(out, sample)
    context.set_sample(sample)
    if has_labels(corpus.test):
        scores = score(model, corpus.test, "test", context, report)
        warn_if_learnt(model, corpus.test_files)
    else:
        scores = score(model, corpus.train, "labelled", context, report)
        warn_if_learnt(model, corpus.train_files)
    if mistake := forgotten_option(corpus.options, model, scoring.unseen_labels(model, scores.counts)):
        log.warning("%s", mistake)
    context.notes += scoring.training_notes(model)
    return Evaluation(model_id, scores, write_scores(scores, out, corpus.name, context))


def evaluate_rows(model: Model, parts: Sequence[Part], out: Path | None, context: Context) -> dict[str, Any]:
    """Return the metrics on rows that are already open. With ``out``, also write them and the report there."""
    context.sample = rests_on_sample(model)
    scores = score(model, parts, "labelled", context, report=out is not None)
    if out is not None:
        context.notes += scoring.training_notes(model)
        with locked(out):
            scoring.check_scores_target(out, context.sample)
            write_scores(scores, out, out.name, context)
    return {**scores.metrics, "sample": context.sample}


def warn_if_learnt(model: Model, files: Sequence[InputFile]) -> None:
    """Warn if the model was trained on one of the files that it is scored on."""
    learnt = learnt_digests(model)
    seen = [file for file, digest in zip(files, digests(files), strict=True) if digest in learnt]
    if seen:
        log.warning("the model was trained on %s, so these scores flatter it: score other rows", seen[0].source)


def write_scores(scores: Scores, out: Path, title: str, context: Context) -> list[Path]:
    """Write the metrics and any report. Return the files to look at."""
    metrics = {**scores.metrics, "sample": context.sample}
    scoring.write_scores(
        out, scores.model, scores.counts, metrics, title=title, notes=context.remarks, clock=context.clock
    )
    return [out / scoring.METRICS, *([out / scoring.PAGE] if scores.counts.rows else [])]
