"""Predict into one Parquet file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading import ReadOptions, Stamps, open_parts, understand
from pipeline.reading.files import Exclusions, InputFile, files_at, real_path, with_distinct_sources, without_links
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.decision import PredictOptions
from pipeline.stage5_predict.footer import check_output_file, footer_for, read_footer, read_metadata
from pipeline.stage5_predict.parquet import table_writer
from pipeline.stage5_predict.predictor import BatchPredictor
from pipeline.stage5_predict.schema import columns_for, converted, kept_types
from pipeline.stage5_predict.statistics import PredictionStatistics


def predict_file(
    predictor: BatchPredictor, inputs: Sequence[str | Path], output: Path, reading: ReadOptions, runner: Runner
) -> PredictionStatistics:
    """Answer every row of ``inputs``, in order. If a file cannot be read, or changes, ``output`` stays as it was."""
    check_output_file(output)
    if "input" in (read_footer(output) or {}):
        raise InputError(f"{output} belongs to a folder of results, whose rows would be lost: write elsewhere")
    files = with_distinct_sources(files_to_read(inputs, output))
    stamps = Stamps.of(file.path for file in files)
    parts = open_parts(files, reading)
    statistics = PredictionStatistics(done=[file.source for file in files], understanding=understand(parts))
    with prediction_writer(output, predictor.model, predictor.model_id, predictor.options, reading, parts) as write:
        for table, more in runner.map(partial(_counted, predictor), parts):
            write(table)
            statistics += more
        stamps.check()  # a cluster's workers do not
        if not statistics.rows and (present := read_metadata(output)) and present[0].num_rows:
            raise InputError(
                f"{', '.join(map(str, inputs))} has no rows to predict, so the answers in {output} are kept: check "
                "--input, which must not be the output itself"
            )
    return statistics


@contextmanager
def prediction_writer(
    path: Path, model: Model, model_id: str, options: PredictOptions, reading: ReadOptions, parts: Sequence[Part]
) -> Iterator[Callable[[pa.Table], None]]:
    """Hold ``path``, and yield a function that takes the answers to ``parts``. It appears if the block succeeds."""
    columns = columns_for(model, options, kept_types(reading.keep_columns, parts))
    footer = footer_for(BatchPredictor(model, model_id, options), reading) | {"optional_columns": columns.optional}
    with locked(path):
        check_output_file(path, model.provenance.sample)
        with table_writer(path, columns.schema, footer) as write:
            yield lambda table: write(converted(table, columns.optional, columns))


def files_to_read(inputs: Sequence[str | Path], output: Path) -> list[InputFile]:
    """List each input file once, with a source that is relative to its own input.

    A listing leaves out this program's own files, but a shell may have named some. Predictions are therefore read only
    if they are the whole input and not this run's output: they may feed a second model.
    """
    exclusions = Exclusions([output])
    files = without_links([file for given in inputs for file in files_at(given, exclusions)])
    others = [file for file in files if file.path.suffix != ".parquet" or read_footer(file.path) is None]
    if others or any(real_path(file.path).is_relative_to(real_path(output)) for file in files):
        return others
    return files


def _counted(predictor: BatchPredictor, batch: Documents) -> tuple[pa.Table, PredictionStatistics]:
    table, predictions = predictor.answer(batch)
    return table, PredictionStatistics.of(table, predictions, batch.n_cut)
