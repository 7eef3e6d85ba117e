"""Predict into one Parquet file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from pipeline.model.chain import Model
from pipeline.reading import InputFile, ReadOptions, open_parts
from pipeline.runtime.batch import Batch
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.footer import footer_for
from pipeline.stage5_predict.parquet import prediction_writer
from pipeline.stage5_predict.schema import PredictOptions, output_schema
from pipeline.stage5_predict.statistics import PredictionStatistics
from pipeline.stage5_predict.table import answer_batch


@dataclass(frozen=True)
class BatchPredictor:
    """The work on one batch, in a form that can travel to a cluster."""

    model: Model
    model_id: str
    options: PredictOptions

    def __call__(self, batch: Batch) -> tuple[pa.Table, PredictionStatistics]:
        predictions = self.model.predict(batch.texts, top_k=self.options.top_k)
        table = answer_batch(self.model, self.model_id, self.options, batch, predictions)
        return table, PredictionStatistics.of(table, predictions, batch.n_cut)


def predict_file(
    model: Model,
    model_id: str,
    files: Sequence[InputFile],
    output: Path,
    *,
    reading: ReadOptions,
    options: PredictOptions,
    runner: Runner,
) -> PredictionStatistics:
    """Answer every row of ``files``, in order. If any file cannot be read, ``output`` stays as it was."""
    schema = output_schema(options, reading.keep_columns)
    footer = footer_for(model, model_id, options, reading)
    statistics = PredictionStatistics(done=[file.source for file in files])
    with prediction_writer(output, schema, footer) as write:
        parts = open_parts(list(files), reading, training=False)
        for table, more in runner.map(BatchPredictor(model, model_id, options), parts):
            write(table)
            statistics += more
    return statistics
