"""Predict into one Parquet file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from pipeline.reading import InputFile, ReadOptions, open_parts
from pipeline.runtime.batch import Batch
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.parquet import footer_for, prediction_writer
from pipeline.stage5_predict.schema import PredictOptions, output_schema
from pipeline.stage5_predict.statistics import PredictionStatistics
from pipeline.stage5_predict.table import answer_batch

if TYPE_CHECKING:
    from pipeline.model.chain import Model


@dataclass(frozen=True)
class Answerer:
    """The work on one batch, in a form that can travel to a cluster."""

    model: "Model"
    model_id: str
    options: PredictOptions

    def __call__(self, batch: Batch) -> tuple[pa.Table, PredictionStatistics]:
        answers = self.model.predict(batch.texts, top_k=self.options.top_k)
        table = answer_batch(self.model, self.model_id, self.options, batch, answers)
        return table, PredictionStatistics.of(table, answers, batch.n_cut)


def predict_file(
    model: "Model",
    model_id: str,
    files: Sequence[InputFile],
    output: Path,
    *,
    reading: ReadOptions,
    options: PredictOptions,
    runner: Runner,
) -> PredictionStatistics:
    """Answer every row of ``files``, in order. If any file cannot be read, ``output`` stays as it was."""
    schema, footer = output_schema(options, reading.keep_columns), footer_for(model, model_id, options, reading)
    tally = PredictionStatistics(done=[file.source for file in files])
    with prediction_writer(output, schema, footer) as write:
        parts = open_parts(list(files), reading, training=False)
        for table, counted in runner.map(Answerer(model, model_id, options), parts):
            write(table)
            tally += counted
    return tally
