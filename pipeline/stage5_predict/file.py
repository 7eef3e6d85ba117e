"""Predict into one Parquet file."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash

from pipeline.errors import InputError
from pipeline.reading.files import files_to_predict, with_distinct_sources
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from pipeline.reading.streams import Stamps
from pipeline.reading.understanding import understand
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.decision import PredictOptions
from pipeline.stage5_predict.parquet import VERSION, Footer, check_output_file, read_footer, read_metadata, table_writer
from pipeline.stage5_predict.predictor import BatchPredictor, PredictionStatistics, names_of
from pipeline.stage5_predict.schema import converted, kept_types

_READING = (
    *("text_columns", "label_columns", "id_column", "within_column", "keep_columns", "taxonomy_columns"),
    *("encoding", "delimiter", "path_separator", "multi_label", "label_separator"),
)


def predict_file(
    predictor: BatchPredictor, inputs: Sequence[str | Path], output: Path, reading: ReadOptions, runner: Runner
) -> PredictionStatistics:
    """Answer every row of ``inputs``, in order. If a file cannot be read, or changes, ``output`` stays as it was."""
    check_output_file(output)
    if "input" in (read_footer(output) or {}):
        raise InputError(f"{output} belongs to a folder of results, whose rows would be lost: write elsewhere")
    files = with_distinct_sources(files_to_predict(inputs, output))
    stamps = Stamps.of(file.path for file in files)
    parts = open_parts(files, reading)
    statistics = PredictionStatistics(done=[file.source for file in files], understanding=understand(parts))
    with prediction_writer(output, predictor, reading, parts) as write:
        for table, more in runner.map(predictor.answer, parts):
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
    path: Path, predictor: BatchPredictor, reading: ReadOptions, parts: Sequence[Part]
) -> Iterator[Callable[[pa.Table], None]]:
    """Hold ``path``, and yield a function that takes the answers to ``parts``. It appears if the block succeeds."""
    columns = predictor.columns(kept_types(reading.keep_columns, parts))
    footer = footer_for(predictor, reading) | {"optional_columns": columns.optional}
    with locked(path):
        check_output_file(path, predictor.model.provenance.sample)
        with table_writer(path, columns.schema, footer) as write:
            yield lambda table: write(converted(table, columns.optional, columns))


def footer_for(predictor: BatchPredictor, reading: ReadOptions) -> Footer:
    """Return the footer of a file that is written now, but for its columns."""
    model, settings = predictor.model, settings_of(predictor.options, reading)
    if predictor.newer:
        paths = names_of(model.taxonomy, predictor.newer).paths.to_pylist()
        settings["names"] = xxhash.xxh3_64_hexdigest(json.dumps(paths).encode())
    return {
        "version": VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "model_id": predictor.model_id,
        "sample": model.provenance.sample,
        "settings": {"recipe": model.settings.recipe, "inner_labels": model.settings.inner_labels, **settings},
    }


def settings_of(options: PredictOptions, reading: ReadOptions) -> dict[str, Any]:
    """Return the settings that change the answers, as JSON holds them."""
    # Only the taxonomy file's name: results travel, and should say little of this machine.
    taxonomy = Path(reading.taxonomy).name if isinstance(reading.taxonomy, str | Path) else None
    settings = {**vars(options), **{name: getattr(reading, name) for name in _READING}, "taxonomy": taxonomy}
    return json.loads(json.dumps(settings))
