"""Stage 5 of a training run: the same predictions serve the Parquet file, the metrics and the report."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation import ScoredRows, score_batch
from pipeline.model.chain import Model
from pipeline.model.provenance import Provenance
from pipeline.model.store import model_id
from pipeline.reading import ReadOptions
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions, prediction_writer
from pipeline.validation.splits import unlabelled

_Outcome = tuple[pa.Table, PredictionStatistics, ScoredRows]
Answers = tuple[PredictionStatistics, ScoredRows]


@dataclass(frozen=True)
class Output:
    """The rows to answer, and the file for their answers."""

    rows: Sequence[Part]
    sources: Sequence[Part]  # the whole parts that those rows come from
    file: Path
    pending: ExitStack  # the file appears when this closes without an error
    options: PredictOptions
    read_options: ReadOptions
    provenance: Provenance  # of the model
    report: bool


def write_answers(model: Model, tested: Model, output: Output, run: Run) -> Answers:
    """Predict the rows to Parquet. The labelled ones go to the ``tested`` model, which has not learnt them."""
    is_tested = tested is model
    model = replace(model, provenance=output.provenance)
    predictor = BatchPredictor(model, model_id(model), output.options, output.read_options.path_separator)
    work: _Predictor | _ByLabel = (final := _Predictor(predictor, output.report))
    if not is_tested:
        work = _ByLabel(_Predictor(replace(predictor, model=tested, model_id=model_id(tested)), output.report), final)
    write = output.pending.enter_context(
        prediction_writer(output.file, model, predictor.model_id, output.options, output.read_options, output.sources)
    )
    statistics, scored = PredictionStatistics(), []
    with run.clock.stage("predict"):
        for table, batch_statistics, batch_scored in run.runner.map(work, output.rows):
            write(table)
            statistics += batch_statistics
            scored.append(batch_scored)
    return statistics, ScoredRows.concatenate(scored)


@dataclass(frozen=True)
class _Predictor:
    """The work on one batch. The same predictions serve the output, the metrics and the report."""

    predictor: BatchPredictor
    report: bool

    def __call__(self, batch: Documents) -> _Outcome:
        predictions, scored = score_batch(self.predictor, batch, self.report)
        table, _ = self.predictor.answer(batch, predictions)
        return table, PredictionStatistics.of(table, predictions, batch.n_cut), scored


@dataclass(frozen=True)
class _ByLabel:
    """Held-out rows go to the model that has not seen them, and unlabelled rows to the final one."""

    held_out: _Predictor
    final: _Predictor

    def __call__(self, batch: Documents) -> _Outcome:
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
