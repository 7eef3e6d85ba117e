"""Predict into one Parquet file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from pipeline.model.chain import Model
from pipeline.reading import ReadOptions, open_parts, understand
from pipeline.reading.files import with_distinct_sources
from pipeline.reading.stamps import Stamps
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.conversion import converted, kept_types
from pipeline.stage5_predict.footer import footer_for, with_columns
from pipeline.stage5_predict.inputs import files_to_read
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file, table_writer
from pipeline.stage5_predict.schema import columns_for
from pipeline.stage5_predict.statistics import PredictionStatistics
from pipeline.stage5_predict.table import answer_batch


class Answers(NamedTuple):
    """The output's rows for one batch, and their counts."""

    table: pa.Table
    statistics: PredictionStatistics


@dataclass(frozen=True)
class BatchPredictor:
    """The work on one batch, in a form that can travel to a cluster."""

    model: Model
    model_id: str
    options: PredictOptions

    def __call__(self, batch: Documents) -> Answers:
        predictions = self.model.predict(batch.texts, top_k=self.options.top_k)
        table = answer_batch(self.model, self.model_id, self.options, batch, predictions)
        return Answers(table, PredictionStatistics.of(table, predictions, batch.n_cut))


@contextmanager
def prediction_writer(
    path: Path, model: Model, model_id: str, options: PredictOptions, reading: ReadOptions, parts: Sequence[Part]
) -> Iterator[Callable[[pa.Table], None]]:
    """Hold ``path``, and yield a function that takes the answers to ``parts``. It appears if the block succeeds."""
    columns = columns_for(model, options, kept_types(reading.keep_columns, parts))
    footer = with_columns(footer_for(model, model_id, options, reading), columns)
    with locked(path):
        check_output_file(path, footer["sample"])
        with table_writer(path, columns.schema, footer) as write:
            yield lambda table: write(converted(table, columns.optional, columns))


def predict_file(
    model: Model,
    model_id: str,
    inputs: Sequence[str | Path],
    output: Path,
    *,
    reading: ReadOptions,
    options: PredictOptions,
    runner: Runner,
) -> PredictionStatistics:
    """Answer every row of ``inputs``, in order. If a file cannot be read, or changes, ``output`` stays as it was."""
    check_output_file(output)
    files = with_distinct_sources(files_to_read(inputs, output))
    stamps = Stamps.of(file.path for file in files)
    parts = open_parts(files, reading)
    statistics = PredictionStatistics(done=[file.source for file in files], understanding=understand(parts))
    with prediction_writer(output, model, model_id, options, reading, parts) as write:
        for table, more in runner.map(BatchPredictor(model, model_id, options), parts):
            write(table)
            statistics += more
        stamps.check()  # a cluster's workers do not
    return statistics
