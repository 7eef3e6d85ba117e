"""Predict into one Parquet file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from pipeline.model.chain import Model
from pipeline.reading import InputFile, ReadOptions, open_parts
from pipeline.runtime.atomic import locked
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.footer import footer_for
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file, table_writer
from pipeline.stage5_predict.schema import columns_for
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


@contextmanager
def prediction_writer(
    path: Path, model: Model, model_id: str, options: PredictOptions, reading: ReadOptions, parts: Sequence[Part]
) -> Iterator[Callable[[pa.Table], None]]:
    """Hold ``path``, and yield a function that takes the answers to ``parts``. It appears if the block succeeds."""
    columns = columns_for(model, options, dict.fromkeys(reading.keep_columns, pa.string()))
    footer = footer_for(model, model_id, options, reading)
    with locked(path):
        check_output_file(path, footer["sample"])
        with table_writer(path, columns.schema, footer) as write:
            yield write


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
    statistics = PredictionStatistics(done=[file.source for file in files])
    parts = open_parts(list(files), reading, training=False)
    with prediction_writer(output, model, model_id, options, reading, parts) as write:
        for table, more in runner.map(BatchPredictor(model, model_id, options), parts):
            write(table)
            statistics += more
    return statistics
