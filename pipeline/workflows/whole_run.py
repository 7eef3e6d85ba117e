"""The whole run: train, score on unseen rows, predict the unlabelled ones, and report."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation import scoring
from pipeline.evaluation.scoring import ConfusionCounts
from pipeline.model.chain import Model
from pipeline.model.store import check_model_target, model_id
from pipeline.reading import Corpus
from pipeline.runtime.atomic import locked
from pipeline.runtime.batch import Batch, Part
from pipeline.settings import Settings
from pipeline.stage5_predict import (
    PredictionStatistics,
    PredictOptions,
    answer_batch,
    check_output_file,
    monitor,
    prediction_writer,
)
from pipeline.stages import Trained, five_stages
from pipeline.training.holdout import Holdout, has_labels, select, unlabelled
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest, declared_tree
from pipeline.workflows.evaluate import Scores, write_scores
from pipeline.workflows.fit import Saved, choose_holdout, note_screening, publish
from pipeline.workflows.gate import Gate
from pipeline.workflows.predict import Predicted
from pipeline.workflows.provenance import provenance_of
from pipeline.workflows.rereading import Watched, remembered

MODEL, PREDICTIONS = "model", "predictions.parquet"
_Outcome = tuple[pa.Table, PredictionStatistics, ConfusionCounts]


def whole_run(
    request: CorpusRequest,
    settings: Settings,
    options: PredictOptions,
    out: Path,
    gate: Gate,
    context: Context,
    *,
    report: bool,
) -> tuple[Saved, Predicted]:
    """Run the five stages. Nothing is replaced until the new model has been scored, and has passed the gate."""
    with _holding(out):
        corpus = request.open_for_training(context)
        scoring.check_scores_target(out, corpus.sample)
        check_model_target(out / MODEL, corpus.sample)
        check_output_file(out / PREDICTIONS, corpus.sample)
        context.set_sample(corpus.sample)
        if not context.on_cluster and not has_labels(corpus.test):  # the training rows will be read several times
            corpus = replace(corpus, train=remembered(corpus.train))
        holdout = choose_holdout(corpus, settings.seed, context)
        stage5 = _Stage5(corpus, holdout, options, out, gate, context, report)
        five_stages(
            stage5.train,
            settings,
            context.runner,
            context.clock,
            declared=declared_tree(corpus),
            holdout=holdout,
            predict=stage5,
        )
        return stage5.result


class _Stage5:
    """Predicts the scored and the unlabelled rows, and publishes the outputs."""

    result: tuple[Saved, Predicted]

    def __init__(
        self,
        corpus: Corpus,
        holdout: Holdout | None,
        options: PredictOptions,
        out: Path,
        gate: Gate,
        context: Context,
        report: bool,
    ) -> None:
        self.corpus = corpus
        self.holdout = holdout
        self.options = options
        self.out = out
        self.gate = gate
        self.context = context
        self.report = report
        self.provenance = provenance_of(corpus)
        self.train = [Watched(part) for part in corpus.train]

    def __call__(self, trained: Trained) -> None:
        context, reading = self.context, self.corpus.options
        model = replace(trained.model, provenance=self.provenance)
        tested = trained.tested if self.holdout else model
        final = self._predictor(model)
        work = _ByLabel(self._predictor(tested), final) if self.holdout else final
        statistics, counts = PredictionStatistics(), ConfusionCounts()
        parts = [*self.corpus.train, *self.corpus.test]
        with prediction_writer(self.out / PREDICTIONS, model, final.model_id, self.options, reading, parts) as write:
            with context.clock.stage("predict"):
                for table, batch_statistics, batch_counts in context.runner.map(work, self._rows()):
                    write(table)
                    statistics += batch_statistics
                    counts.add(batch_counts)
            scores = Scores.of(tested, "held-out" if self.holdout else "test", counts, context)
            self.gate.check(scores)
            note_screening(model, context)
            saved = publish(model, scores, self.out / MODEL, context)
        monitoring = monitor(statistics, model.info)
        written = [self.out / MODEL, self.out / PREDICTIONS, *write_scores(scores, self.out, self.corpus.name, context)]
        self.result = saved, Predicted(saved.model_id, statistics, monitoring, written)

    def _predictor(self, model: Model) -> "_Predictor":
        return _Predictor(model, model_id(model), self.options, self.report)

    def _rows(self) -> Sequence[Part]:
        if self.holdout:
            from_training = select(self.corpus.train, self.holdout.held_or_unlabelled)
        else:
            from_training = select([watched.part for watched in self.train if not watched.all_labelled], unlabelled)
        return [*from_training, *self.corpus.test]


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


@dataclass(frozen=True)
class _Predictor:
    """The work on one batch. The same predictions serve the output, the metrics and the report."""

    model: Model
    model_id: str
    options: PredictOptions
    report: bool

    def __call__(self, batch: Batch) -> _Outcome:
        predictions, counts = scoring.answer_and_mark(self.model, self.options.top_k, self.report, batch)
        table = answer_batch(self.model, self.model_id, self.options, batch, predictions)
        return table, PredictionStatistics.of(table, predictions, batch.n_cut), counts


@dataclass(frozen=True)
class _ByLabel:
    """Held-out rows go to the model that has not seen them, and unlabelled rows to the final one."""

    held_out: _Predictor
    final: _Predictor

    def __call__(self, batch: Batch) -> _Outcome:
        no_label = unlabelled(batch)
        if no_label.all():
            return self.final(batch)
        if not no_label.any():
            return self.held_out(batch)
        first, statistics, counts = self.held_out(batch.select(~no_label))
        second, more_statistics, _ = self.final(replace(batch.select(no_label), n_cut=0))
        statistics += more_statistics
        input_order = np.argsort(np.argsort(no_label, kind="stable"))
        return pa.concat_tables([first, second]).take(input_order), statistics, counts
