"""Predict into a folder: one result for each input that is new or has changed."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.reading import InputFile, ReadOptions, open_parts
from pipeline.runtime.atomic import locked, scratch_for
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.file import BatchPredictor
from pipeline.stage5_predict.footer import footer_for, gives_same_answers
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file, table_writer
from pipeline.stage5_predict.results import describe_input, is_unchanged, read_results, result_name, share_columns
from pipeline.stage5_predict.schema import SCHEMA, columns_for
from pipeline.stage5_predict.statistics import PredictionStatistics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _End:
    """Follows the last batch of a part, with the reason if that part could not be read to its end."""

    failure: str | None = None


@dataclass(frozen=True)
class _Ended:
    """A part that reports its end or its failure in the stream, so that one map can run through many files."""

    part: Part
    file: InputFile

    def batches(self) -> Iterator[Any]:
        try:
            yield from self.part.batches()
        except Exception as error:  # whatever one file does to its reader, the others are done
            yield _End(_reason(self.file, error))
        else:
            yield _End()


@dataclass(frozen=True)
class _PassingEnds:
    work: BatchPredictor

    def __call__(self, item: Batch | _End) -> tuple[pa.Table, PredictionStatistics] | _End:
        return item if isinstance(item, _End) else self.work(item)


@dataclass(frozen=True)
class _Task:
    file: InputFile
    result: Path
    footer: dict[str, Any]
    parts: list[_Ended]


class _UnreadableError(Exception):
    """Discards the result that is being written."""


def predict_folder(
    model: Model,
    model_id: str,
    files: Sequence[InputFile],
    output: Path,
    *,
    reading: ReadOptions,
    options: PredictOptions,
    runner: Runner,
    redo: bool = False,
) -> PredictionStatistics:
    """Write a result for each new or changed file, and with ``redo`` for those of another model or settings too.

    A file that cannot be read is logged and listed in the statistics' ``failed``, and keeps any earlier result.
    """
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: name a folder, or a file that ends in .parquet")
    statistics = PredictionStatistics()
    footer = footer_for(model, model_id, options, reading)
    with locked(output), scratch_for(output) as scratch:
        footers, layouts = read_results(output)
        tasks = []
        for name, file in _by_result(files, output, footers).items():
            try:
                if _is_due(file, footers.get(name), footer, redo, statistics):
                    check_output_file(output / name, footer["sample"])
                    described = {**footer, "input": describe_input(file.path)}
                    parts = [_Ended(part, file) for part in open_parts([file], reading, training=False)]
                    tasks.append(_Task(file, output / name, described, parts))
            except Exception as error:
                _fail(statistics, file, _reason(file, error))
        wanted = columns_for(model, options, dict.fromkeys(reading.keep_columns, pa.string())).schema
        schema = share_columns(layouts, wanted if tasks else SCHEMA, scratch)
        stream = runner.map(
            _PassingEnds(BatchPredictor(model, model_id, options)), [p for task in tasks for p in task.parts]
        )
        for task in tasks:
            try:
                with table_writer(task.result, schema, task.footer, scratch) as write:
                    more = _drain(task, stream, write)
                statistics += more
            except _UnreadableError as error:
                _fail(statistics, task.file, str(error))
    if statistics.stale:
        log.warning(
            "the model or settings have changed since %d of the results in %s were written, such as that of %s: "
            "--redo predicts those inputs again",
            *(len(statistics.stale), output, statistics.stale[0]),
        )
    return statistics


def _by_result(files: Sequence[InputFile], output: Path, footers: dict[str, Any]) -> dict[str, InputFile]:
    """Name each input's result. Results that lie among the inputs are not inputs."""
    named: dict[str, InputFile] = {}
    home = output.resolve()
    for file in files:
        if file.path.parent.resolve() == home:
            if file.path.name in footers:
                continue
            raise InputError(f"the input {file.path} lies in the output folder: give the results a folder of their own")
        other = named.setdefault(result_name(file.source), file)
        if other.path != file.path:
            raise InputError(f"{other.path} and {file.path} would share one result: give a folder that holds both")
    return named


def _is_due(
    file: InputFile, old: dict[str, Any] | None, new: dict[str, Any], redo: bool, statistics: PredictionStatistics
) -> bool:
    """Decide whether to predict ``file``, and count it as skipped if not."""
    if old is None or not is_unchanged(file.path, old.get("input")):
        return True
    if not gives_same_answers(old, new):
        if redo:
            return True
        statistics.stale.append(file.source)
    statistics.skipped.append(file.source)
    return False


def _drain(task: _Task, stream: Iterator[Any], write: Callable[[pa.Table], None]) -> PredictionStatistics:
    """Write one file's share of ``stream``. After a failure the rest of that share is still taken, and dropped."""
    statistics, failure = PredictionStatistics(done=[task.file.source]), None
    for _ in task.parts:
        while not isinstance(item := next(stream), _End):
            table, more = item
            if failure is None:
                write(table)
                statistics += more
        failure = failure or item.failure
    if failure is not None:
        raise _UnreadableError(failure)
    return statistics


def _reason(file: InputFile, error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    log.debug("reading %s failed", file.path, exc_info=error)
    return f"{file.path}: the file cannot be read ({getattr(error, 'strerror', None) or repr(error)})"


def _fail(statistics: PredictionStatistics, file: InputFile, reason: str) -> None:
    log.error("%s", reason)
    statistics.failed.append((file.source, reason))
