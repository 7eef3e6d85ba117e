"""Predict every row of the input, and warn when the rows look unlike those that the model was validated on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.model.chain import Model
from pipeline.model.store import is_model, load_model
from pipeline.reading import ReadOptions, find_files
from pipeline.runtime.batch import Part
from pipeline.stage5_predict import (
    PredictionStatistics,
    PredictOptions,
    answer_batch,
    output_schema,
    predict_file,
    predict_folder,
)
from pipeline.workflows.context import Context
from pipeline.workflows.corpora import options_for
from pipeline.workflows.provenance import rests_on_sample

MIN_DRIFT = 0.15
_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xls", ".xlsx", ".gz")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Predicted:
    """What a prediction wrote."""

    model_id: str
    statistics: PredictionStatistics
    drift: list[str]  # the figures that have moved far from their values in validation
    written: list[Path]


def predict(
    folder: Path,
    inputs: Sequence[str],
    output: Path,
    reading: ReadOptions,
    options: PredictOptions,
    context: Context,
    *,
    redo: bool,
) -> Predicted:
    """Predict into one file if ``output`` ends in ``.parquet`` and is no folder, and otherwise into a folder."""
    ending = "" if output.is_dir() else output.suffix.lower()
    if ending in _OTHER_FORMATS:
        raise InputError(f"predictions are Parquet: write to {output.with_suffix('.parquet')}, or to a folder")
    if is_model(output):
        raise InputError(f"{output} is a model: give the results a folder of their own")
    model, model_id = load_model(folder)
    context.set_sample(rests_on_sample(model))
    to_file = ending == ".parquet"
    write = predict_file if to_file else partial(predict_folder, redo=redo)
    reading = options_for(model, reading)
    with context.clock.stage("predict"):
        files = find_files(inputs)
        statistics = write(model, model_id, files, output, reading=reading, options=options, runner=context.runner)
    written = [output] if statistics.done or to_file else []
    return Predicted(model_id, statistics, check_input(statistics, model), written)


def predict_rows(
    model: Model, model_id: str, parts: Sequence[Part], options: PredictOptions, context: Context
) -> pa.Table:
    """Predict rows that are already open, into a table in memory."""
    tables = context.runner.map(partial(answer_batch, model, model_id, options), parts)
    return pa.concat_tables([output_schema(options).empty_table(), *tables])


def check_input(statistics: PredictionStatistics, model: Model) -> list[str]:
    """Warn of drift and of texts that were cut. Return the names of the figures that have drifted."""
    validation = model.info.get("validation") or {}
    # Both figures are means of numbers from 0 to 1, so chance seldom moves a mean of n by 1/√n.
    tolerance = max(MIN_DRIFT, max(1, min(statistics.rows, validation.get("n", 0))) ** -0.5)
    drift = []
    for key, name in (("mean_confidence", "the mean confidence"), ("unknown_share", "the share of unknown terms")):
        now, then = getattr(statistics, key), validation.get(key)
        if now is not None and then is not None and abs(now - then) > tolerance:
            drift.append(key)
            log.warning(
                f"the input may have drifted: {name} is {now:.2f}, where training saw {then:.2f}; "
                "label some recent rows and evaluate"
            )
    if statistics.n_cut:
        texts = "text" if statistics.n_cut == 1 else "texts"
        log.warning(f"{statistics.n_cut:,} {texts} cut at {MAX_TEXT_LENGTH:,} characters")
    return drift
