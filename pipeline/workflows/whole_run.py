"""The whole run: train, score on unseen rows, predict the unlabelled ones, and report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pipeline.answers import Output
from pipeline.evaluation import check_scores_target, remove_scores
from pipeline.runtime.atomic import locked
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage5_predict import (
    PredictOptions,
    check_output_file,
    monitor,
)
from pipeline.validation.holdout import select, unlabelled
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.evaluate import Scores
from pipeline.workflows.fit import Saved, Training, choose_holdout
from pipeline.workflows.gate import Gate
from pipeline.workflows.predict import Predicted
from pipeline.workflows.rereading import remembered

MODEL = "model"
PREDICTIONS = "predictions.parquet"


def whole_run(
    request: CorpusRequest,
    settings: Settings,
    options: PredictOptions,
    out: Path,
    gate: Gate,
    context: Run,
    *,
    report: bool,
) -> tuple[Saved, Predicted]:
    """Run the five stages. Nothing is replaced until the new model has been scored, and has passed the gate."""
    with _holding(out):
        training = Training.prepare(request, settings, out / MODEL, gate, context)
        corpus = training.corpus
        check_scores_target(out, corpus.sample)
        check_output_file(out / PREDICTIONS, corpus.sample)
        if not context.on_cluster and not corpus.test_labelled:  # the training rows will be read several times
            corpus = replace(corpus, train=remembered(corpus.train))
        holdout = choose_holdout(corpus, settings.seed, context)
        with ExitStack() as pending:
            rows = [*select(corpus.train, holdout.held_or_unlabelled if holdout else unlabelled), *corpus.test]
            sources = [*corpus.train, *corpus.test]
            output = Output(
                rows, sources, out / PREDICTIONS, pending, options, corpus.options, training.provenance, report
            )
            fitted = training.run(corpus.train, holdout, output)
            assert fitted.answers is not None
            statistics, scored = fitted.answers
            tested = fitted.tested if holdout else replace(fitted.model, provenance=training.provenance)
            scores = Scores.of(tested, scored, "held-out" if holdout else "test", context) if len(scored) else None
            saved = training.publish(fitted.model, scores)
            remove_scores(out)  # if the run is stopped now, the old scores must not pass for the new model's
        monitoring = monitor(statistics, saved.model.info)
        written = [out / MODEL, out / PREDICTIONS]
        if scores is not None:
            written += scores.write(out, corpus.name, saved.model_id, context)
        return saved, Predicted(saved.model_id, statistics, monitoring, written)


@contextmanager
def _holding(out: Path) -> Iterator[None]:
    """Keep ``fit`` and ``predict`` off the two outputs that they could write. A failed run leaves no empty folder."""
    is_new = not out.exists()
    try:
        with locked(out / MODEL), locked(out / PREDICTIONS):
            yield
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()
