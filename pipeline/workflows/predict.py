"""Predict every row of the input, and raise an alarm when the rows have drifted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.inbox import predict_folder
from pipeline.model.store import is_model, load_model
from pipeline.reading import ReadOptions
from pipeline.runtime.run import Run, warn_of_cold_start
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions, monitor, predict_file
from pipeline.workflows.corpora import options_for, taxonomy_line

_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xls", ".xlsx", ".gz")


@dataclass(frozen=True)
class Predicted:
    """What a prediction wrote."""

    model_id: str
    statistics: PredictionStatistics
    monitoring: dict[str, Any]  # the entries of the run record, with any drift
    written: list[Path]


def predict(
    folder: Path,
    inputs: Sequence[str],
    output: Path,
    reading: ReadOptions,
    options: PredictOptions,
    run: Run,
    *,
    redo: bool = False,
    keep_partitions: bool = False,
) -> Predicted:
    """Predict into one file if ``output`` ends in ``.parquet`` and is no folder, and otherwise into a folder."""
    ending = "" if output.is_dir() else output.suffix.lower()
    if ending in _OTHER_FORMATS:
        raise InputError(f"predictions are Parquet: write to {output.with_suffix('.parquet')}, or to a folder")
    if is_model(output):
        raise InputError(f"{output} is a model: give the results a folder of their own")
    to_file = ending == ".parquet"
    if to_file and keep_partitions:
        raise InputError(f"--keep-partitions needs a folder of results: write to {output.with_suffix('')}")
    model, model_id = load_model(folder)
    run.set_sample(model.provenance.sample)
    write = predict_file if to_file else partial(predict_folder, redo=redo, keep_partitions=keep_partitions)
    reading = options_for(model, reading)
    with run.clock.stage("predict"):
        statistics = write(BatchPredictor.of(model, model_id, options, reading), inputs, output, reading, run.runner)
    if statistics.rows:
        warn_of_cold_start(model.info, model.taxonomy.n_leaves)
    run.understanding += [*statistics.understanding, *taxonomy_line(reading)]
    written = [output] if statistics.done or to_file else []
    return Predicted(model_id, statistics, monitor(statistics, model), written)
