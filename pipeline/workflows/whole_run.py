"""The whole run: train, score on unseen rows, predict the unlabelled ones, and report."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation import ScoredRows, check_scores_target, remove_scores, score_batch
from pipeline.model.chain import Model
from pipeline.model.store import model_id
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
from pipeline.stages import Trained
from pipeline.training.holdout import Holdout, select, unlabelled
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import CorpusRequest
from pipeline.workflows.evaluate import Scores
from pipeline.workflows.fit import Saved, Training, choose_holdout
from pipeline.workflows.gate import Gate
from pipeline.workflows.predict import Predicted
from pipeline.workflows.rereading import Watched, remembered

MODEL = "model"
PREDICTIONS = "predictions.parquet"
_Outcome = tuple[pa.Table, PredictionStatistics, ScoredRows]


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
        training = Training.prepare(request, settings, out / MODEL, gate, context)
        corpus = training.corpus
        check_scores_target(out, corpus.sample)
        check_output_file(out / PREDICTIONS, corpus.sample)
        if not context.on_cluster and not corpus.test_labelled:  # the training rows will be read several times
            corpus = replace(corpus, train=remembered(corpus.train))
        holdout = choose_holdout(corpus, settings.seed, context)
        stage5 = _Stage5(training, list(map(Watched, corpus.train)), holdout, options, out, report)
        training.run(stage5.train, holdout, predict=stage5)
        return stage5.result


@dataclass
class _Stage5:
    """Predicts the scored and the unlabelled rows, and publishes the outputs."""

    training: Training
    train: list[Watched]
    holdout: Holdout | None
    options: PredictOptions
    out: Path
    report: bool
    result: tuple[Saved, Predicted] = field(init=False)

    def __call__(self, trained: Trained) -> None:
        context, corpus = self.training.context, self.training.corpus
        model = replace(trained.model, provenance=self.training.provenance)
        tested = trained.tested if self.holdout else model
        final = self._predictor(model)
        work = _ByLabel(self._predictor(tested), final) if self.holdout else final
        statistics = PredictionStatistics()
        scored = []
        parts = [*corpus.train, *corpus.test]
        with prediction_writer(
            self.out / PREDICTIONS, model, final.model_id, self.options, corpus.options, parts
        ) as write:
            with context.clock.stage("predict"):
                for table, batch_statistics, batch_scored in context.runner.map(work, self._rows()):
                    write(table)
                    statistics += batch_statistics
                    scored.append(batch_scored)
            scores = self._scores(tested, ScoredRows.concatenate(scored))
            saved = self.training.publish(model, scores)
            remove_scores(self.out)  # if the run is stopped now, the old scores must not pass for the new model's
        monitoring = monitor(statistics, model.info)
        written = [self.out / MODEL, self.out / PREDICTIONS]
        if scores is not None:
            written += scores.write(self.out, corpus.name, saved.model_id, context)
        self.result = saved, Predicted(saved.model_id, statistics, monitoring, written)

    def _scores(self, tested: Model, scored: ScoredRows) -> Scores | None:
        if not len(scored):
            return None
        return Scores.of(tested, scored, "held-out" if self.holdout else "test", self.training.context)

    def _predictor(self, model: Model) -> "_Predictor":
        return _Predictor(model, model_id(model), self.options, self.report)

    def _rows(self) -> Sequence[Part]:
        if self.holdout:
            from_training = select([watched.part for watched in self.train], self.holdout.held_or_unlabelled)
        else:
            from_training = select([watched.part for watched in self.train if not watched.all_labelled], unlabelled)
        return [*from_training, *self.training.corpus.test]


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
        predictions, scored = score_batch(self.model, batch, self.options.top_k, self.report)
        table = answer_batch(self.model, self.model_id, self.options, batch, predictions)
        return table, PredictionStatistics.of(table, predictions, batch.n_cut), scored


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
        first, statistics, scored = self.held_out(batch.select(~no_label))
        second, more_statistics, _ = self.final(replace(batch.select(no_label), n_cut=0))
        statistics += more_statistics
        input_order = np.argsort(np.argsort(no_label, kind="stable"))
        return pa.concat_tables([first, second]).take(input_order), statistics, scored
