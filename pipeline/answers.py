"""Stage 5 of a training run: the same predictions serve the Parquet file, the metrics and the report."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation.scored import ScoredRows, score_batch
from pipeline.model.chain import Model
from pipeline.model.provenance import Provenance
from pipeline.model.store import model_id
from pipeline.reading.options import ReadOptions
from pipeline.runtime.documents import Documents, Part, unlabelled
from pipeline.runtime.run import Run
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions
from pipeline.stage5_predict.file import prediction_writer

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
    saved = replace(model, provenance=output.provenance)
    final = BatchPredictor(saved, model_id(saved), output.options, output.read_options.path_separator)
    held_out = final if tested is model else replace(final, model=tested, model_id=model_id(tested))
    write = output.pending.enter_context(prediction_writer(output.file, final, output.read_options, output.sources))
    statistics, scored = PredictionStatistics(), []
    with run.clock.stage("predict"):
        for table, counted, own in run.runner.map(partial(_by_label, held_out, final, output.report), output.rows):
            write(table)
            statistics += counted
            scored.append(own)
    return statistics, ScoredRows.concatenate(scored)


def _by_label(held_out: BatchPredictor, final: BatchPredictor, report: bool, batch: Documents) -> _Outcome:
    """Labelled rows go to the model that has not seen them, and unlabelled rows to the final one."""
    no_label = unlabelled(batch)
    if held_out is final or no_label.all() or not no_label.any():
        return _answer(final if no_label.all() else held_out, report, batch)
    first, statistics, scored = _answer(held_out, report, batch.select(~no_label))
    second, more_statistics, _ = _answer(final, report, replace(batch.select(no_label), n_cut=0))
    statistics += more_statistics
    input_order = np.argsort(np.argsort(no_label, kind="stable"))
    return pa.concat_tables([first, second]).take(input_order), statistics, scored


def _answer(predictor: BatchPredictor, report: bool, batch: Documents) -> _Outcome:
    predictions, scored = score_batch(predictor, batch, report)
    return *predictor.answer(batch, predictions), scored
