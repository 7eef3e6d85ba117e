"""Predict into a folder: one result for each input that is new or has changed."""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.inbox import layout
from pipeline.inbox.arrival import Arrival
from pipeline.inbox.changes import Replacement, ResultsFolder
from pipeline.inbox.filing import Naming, choose_names, choose_sources
from pipeline.inbox.matching import match, superseded
from pipeline.inbox.results import Result
from pipeline.inbox.streaming import FileStream, failure_message
from pipeline.model.chain import Model
from pipeline.reading import InputFile, ReadOptions, open_parts, understand
from pipeline.reading.exclusions import real_path
from pipeline.reading.files import user_path
from pipeline.reading.parts import TablePart
from pipeline.runtime.atomic import locked, scratch_for
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.conversion import converted, kept_types
from pipeline.stage5_predict.file import Answers, BatchPredictor
from pipeline.stage5_predict.footer import (
    Origin,
    as_incomplete,
    footer_for,
    gives_same_answers,
    with_columns,
    with_origin,
)
from pipeline.stage5_predict.inputs import FileError, files_to_read
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file, table_writer
from pipeline.stage5_predict.schema import Columns, columns_for
from pipeline.stage5_predict.statistics import PredictionStatistics

log = logging.getLogger(__name__)


def predict_folder(
    model: Model,
    model_id: str,
    inputs: Sequence[str | Path],
    output: Path,
    *,
    reading: ReadOptions,
    options: PredictOptions,
    runner: Runner,
    redo: bool = False,
    keep_partitions: bool = False,
) -> PredictionStatistics:
    """Write a result for each new or changed file, and with ``redo`` for those of another model or settings too.

    A file that cannot be read is logged and listed in the statistics' ``failed``, and keeps any earlier result.
    """
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: name a folder, or a file that ends in .parquet")
    columns_for(model, options, {})  # refuses what the model cannot give, before any file is blamed
    real_output = real_path(output)
    files = files_to_read(inputs, output)
    if inside := [file.path for file in files if real_path(file.path.parent) == real_output]:
        raise InputError(f"the input {inside[0]} lies in the output folder: give the results a folder of their own")
    n_folders = sum(not user_path(given).is_file() for given in set(inputs))
    with locked(output), scratch_for(output) as scratch:
        folder = ResultsFolder(real_output, scratch, keep_partitions=keep_partitions, redo=redo)
        run = _Run(folder, BatchPredictor(model, model_id, options), reading, redo)
        tasks = run.plan(files, several_folders=n_folders > 1)
        run.predict(tasks, runner)
    if stale := run.statistics.stale:
        log.warning(
            "the model or settings have changed since %d of the results in %s were written, such as that of %s: "
            "--redo predicts those inputs again",
            *(len(stale), output, stale[0]),
        )
    return run.statistics


@dataclass(frozen=True, eq=False)
class _Task:
    """An input to predict."""

    arrival: Arrival
    origin: Origin
    target: Path
    parts: Sequence[TablePart]
    wanted: Columns


class _Run:
    """One run into a folder that is locked."""

    def __init__(self, folder: ResultsFolder, predictor: BatchPredictor, reading: ReadOptions, redo: bool) -> None:
        self.folder = folder
        self.predictor = predictor
        self.reading = reading
        self.redo = redo
        self.footer = footer_for(predictor.model, predictor.model_id, predictor.options, reading)
        self.statistics = PredictionStatistics()
        self._failed: list[Arrival] = []

    def plan(self, files: Sequence[InputFile], several_folders: bool) -> list[_Task]:
        """Decide which inputs to predict and where their results go, and open them."""
        folder = self.folder
        for result in superseded(files, folder.results):
            folder.remove(result)
        arrivals = match(files, folder.results, folder.path)
        sources = choose_sources(arrivals, folder.results)
        names = choose_names(arrivals, folder.results, Naming(folder.partitioned, several_folders, afresh=self.redo))
        tasks = []
        for arrival in arrivals:
            if self._is_due(arrival, names[arrival]):
                try:
                    tasks.append(self._open(arrival, sources[arrival], names[arrival]))
                except Exception as error:  # whatever one file does to its reader, the others are done
                    self._fail(arrival, sources[arrival], error)
            elif arrival.own and (origin := arrival.relocated(arrival.own.origin, folder.path)) != arrival.own.origin:
                folder.record(arrival.own, origin)
        with suppress(InputError):  # a file that has just changed fails later, on its own
            self.statistics.understanding = understand([part for task in tasks for part in task.parts])
        return tasks

    def predict(self, tasks: Sequence[_Task], runner: Runner) -> None:
        """Write the tasks' results.

        Each appears as soon as it is whole. But where ``--redo`` changes the folder's columns or names, old and new
        results would not read as one table, so all appear together at the end.
        """
        folder = self.folder
        keys = self._partition_keys(tasks)
        wanted = [task.wanted for task in tasks]
        columns = layout.continued_columns(folder.results, wanted, keys)
        together = False
        if self.redo and folder.results:
            redone = layout.redone_columns(self._staying(tasks), wanted, keys)
            together = layout.differ_in_more_than_order(redone, columns) or folder.has_old_names
            columns = redone if together else columns
        if not together:
            folder.align(columns)
        layout.warn_of_shortfalls(wanted, columns)

        stream = FileStream(self.predictor, [(task.arrival.file.path, task.parts) for task in tasks], runner)
        written = {}
        for task in tasks:
            try:
                result = self._write(task, stream.next_file(), columns)
            except FileError as error:
                self._fail(task.arrival, task.origin.source, error)
                continue
            written[task] = Replacement(result, task.target, task.arrival.replaced)
            if not together:
                folder.publish([written[task]])
        self._remove_renamed(written)
        if together:  # an input that failed keeps its old result, whose columns count too
            staying = self._staying(written)
            columns = layout.redone_columns(staying, [task.wanted for task in written], keys)
            folder.rebuild(columns, staying, list(written.values()))

    def _is_due(self, arrival: Arrival, name: str) -> bool:
        """Decide whether to predict an input, and count it as skipped if not."""
        own = arrival.own
        if own is None or not arrival.has_bytes_of(own):
            return True
        is_stale = not gives_same_answers(own.footer, self.footer)
        if self.redo and (is_stale or own.path != self.folder.path_of(name)):
            return True
        self.statistics.skipped.append(own.origin.source)
        if is_stale:
            self.statistics.stale.append(own.origin.source)
        return False

    def _open(self, arrival: Arrival, source: str, name: str) -> _Task:
        target = arrival.own.path if arrival.own and not self.redo else self.folder.path_of(name)
        for path in {target, *(result.path for result in arrival.replaced)}:
            check_output_file(path, self.footer["sample"])
        origin = arrival.origin(self.folder.path, source, name)
        parts = open_parts([replace(arrival.file, source=source)], self.reading)
        kept = kept_types(self.reading.keep_columns, parts)
        return _Task(arrival, origin, target, parts, columns_for(self.predictor.model, self.predictor.options, kept))

    def _write(self, task: _Task, answers: Iterator[Answers], columns: Columns) -> Result:
        """Write a task's result to the scratch folder."""
        footer = with_origin(with_columns(self.footer, columns, filled=task.wanted), task.origin)
        if not self.redo and layout.redo_would_add(task.wanted, columns, self.folder.results):
            footer = as_incomplete(footer)
        statistics = PredictionStatistics(done=[task.origin.source])
        path = self.folder.scratch_path()
        with table_writer(path, columns.schema, footer) as write:
            for table, more in answers:
                write(converted(table, task.wanted.optional, columns))
                statistics += more
        task.arrival.check_unchanged()
        self.statistics += statistics
        return Result(path, footer, columns, task.origin)

    def _remove_renamed(self, done: Collection[_Task]) -> None:
        """Remove the old result of an input that failed, if its file was renamed and has been predicted as another."""
        digests = {task.origin.digest for task in done}
        for arrival in self._failed:
            if arrival.own and arrival.own.origin.digest in digests and not arrival.has_bytes_of(arrival.own):
                self.folder.remove(arrival.own)

    def _staying(self, tasks: Iterable[_Task]) -> list[Result]:
        replaced = {result for task in tasks for result in task.arrival.replaced}
        return [result for result in self.folder.results if result not in replaced]

    def _partition_keys(self, tasks: Sequence[_Task]) -> set[str]:
        staying = [(result.origin.name, result.filled) for result in self._staying(tasks)]
        named = [*staying, *((task.origin.name, task.wanted) for task in tasks)]
        return layout.partition_keys(named) if self.folder.partitioned else set()

    def _fail(self, arrival: Arrival, source: str, error: Exception) -> None:
        try:
            arrival.check_unchanged()  # the likelier cause
        except FileError as change:
            error = change
        message = failure_message(arrival.file.path, error)
        log.error("%s", message)
        self._failed.append(arrival)
        self.statistics.failed.append((source, message))
