"""Predict into a folder: one result for each input that is new or has changed."""

import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.inbox import layout
from pipeline.inbox.arrivals import Arrival, Inbox
from pipeline.inbox.folder import ResultsFolder
from pipeline.inbox.results import Result
from pipeline.inbox.rows import Rows
from pipeline.inbox.writing import Task, Written, write_all
from pipeline.reading import ReadOptions, is_partition, open_parts, understand
from pipeline.reading.files import real_path, user_path
from pipeline.runtime.atomic import locked, staging_for
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions, check_output_file, columns_for
from pipeline.stage5_predict.drift import Profile, Watch
from pipeline.stage5_predict.file import files_to_read
from pipeline.stage5_predict.footer import footer_for, settings_of
from pipeline.stage5_predict.schema import Columns, kept_types, merged

MAX_WAITING_ROWS = 2**20  # that are answered but not yet published
ROWS_PER_FILE = 1000  # to open a result costs as much as to read the digests of so many rows
log = logging.getLogger(__name__)


def predict_folder(
    predictor: BatchPredictor,
    inputs: Sequence[str | Path],
    output: Path,
    reading: ReadOptions,
    runner: Runner,
    *,
    redo: bool = False,
    keep_partitions: bool = False,
) -> PredictionStatistics:
    """Write a result for each new or changed file, and with ``redo`` for those of another model or settings too.

    A file that cannot be read is logged and listed in the statistics' ``failed``, and keeps any earlier result.
    """
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: name a folder, or a file that ends in .parquet")
    real_output = real_path(output)
    files = files_to_read(inputs, output)
    if inside := [parent for parent in {file.path.parent for file in files} if real_path(parent) == real_output]:
        raise InputError(f"the input in {inside[0]} lies in the output folder: give the results a folder of their own")
    with locked(output), staging_for(output) as staging:
        folder = ResultsFolder(real_output, staging, keep_partitions=keep_partitions, redo=redo)
        run = _Run(folder, Inbox(files, folder.results), predictor, reading, redo)
        run.predict(run.plan(several_folders=sum(not user_path(given).is_file() for given in set(inputs)) > 1), runner)
    for sources in (run.statistics.done, run.statistics.skipped, run.statistics.stale):
        sources.sort()
    if stale := run.statistics.stale:
        log.warning(
            "the model or settings have changed since %d of the results in %s were written, such as that of %s: "
            "--redo predicts those inputs again",
            *(len(stale), output, stale[0]),
        )
    return run.statistics


class _Run:
    """One run into a folder that is locked."""

    def __init__(
        self, folder: ResultsFolder, inbox: Inbox, predictor: BatchPredictor, reading: ReadOptions, redo: bool
    ) -> None:
        self.folder, self.inbox, self.predictor, self.reading, self.redo = folder, inbox, predictor, reading, redo
        self.footer = footer_for(predictor, reading)
        self.footer["settings"]["keep_types"] = reading.keep_types
        self.statistics = PredictionStatistics()
        self._given = settings_of(predictor.options, reading.given())
        self._defaults = settings_of(PredictOptions(), ReadOptions()) | {"names": None}
        self._unseen = Profile()  # the rows that this model has answered for the first time

    def plan(self, several_folders: bool) -> dict[Arrival, Task]:
        """Upgrade the footers, decide which inputs to predict and what to call their results, and open them."""
        folder = self.folder
        due = [arrival for arrival in self.inbox.arrivals if self._is_due(arrival)]
        unchanged = {arrival.own: arrival for arrival in set(self.inbox.arrivals) - set(due)}
        for result in folder.results:
            self._upgrade(result, unchanged.get(result))

        def n_folders(arrival: Arrival) -> int:
            n_partitions = len(list(takewhile(is_partition, reversed(arrival.base.parts))))
            return max(int(several_folders), n_partitions * folder.partitioned)

        unnamed = [arrival for arrival in due if not arrival.own or folder.is_renaming]
        sources = folder.first_free("source", {arrival: arrival.names() for arrival in due if not arrival.own})
        names = folder.first_free("name", {arrival: arrival.names(n_folders(arrival)) for arrival in unnamed})
        serials = count(max((result.footer["serial"] for result in folder.results), default=0) + 1)
        tasks = {}
        for arrival in due:
            own = arrival.own.input if arrival.own else {}
            source, name = sources.get(arrival) or own["source"], names.get(arrival) or own["name"]
            try:
                tasks[arrival] = self._open(arrival, source, name, next(serials))
            except Exception as error:  # whatever one file does to its reader, the others are done
                self._fail(arrival, source, error)
        with suppress(InputError):  # a file that has just changed fails later, on its own
            self.statistics.understanding = understand([part for task in tasks.values() for part in task.parts])
        return tasks

    def predict(self, tasks: dict[Arrival, Task], runner: Runner) -> None:
        """Write the tasks' results, and publish them in groups that grow with the folder, as each group reads it."""
        folder, waiting, n_waiting = self.folder, {}, 0
        columns, keys, together = self._layout(tasks)
        watched = (one for one in reversed(folder.results) if "drift" in one.footer)
        stored = (one.footer["drift"] for one in watched if self._is_alike(one, ["within_column"]))
        before = after = next(map(Watch.from_json, stored), Watch())
        n_held = sum(result.n_rows + ROWS_PER_FILE for result in folder.results)
        outcomes = write_all(list(tasks.values()), self.predictor, columns, folder.staging, runner)
        for n_done, (arrival, outcome) in enumerate(zip(tasks, outcomes, strict=True), 1):
            if isinstance(written := arrival.change() or outcome, Exception):
                self._fail(arrival, tasks[arrival].footer["input"]["source"], written)
            elif not self._is_cut_short(arrival, written.rows):
                waiting[arrival], n_waiting = written, n_waiting + len(written.rows) + ROWS_PER_FILE
            if waiting and not together and n_done < len(tasks) and n_waiting >= min(n_held / 8, MAX_WAITING_ROWS):
                self._add(waiting, tasks, columns)
                folder.publish(columns)
                waiting, n_held, n_waiting = {}, n_held + n_waiting, 0
        self._add(waiting, tasks, columns)
        if self.statistics.done:
            after = before.after(self._unseen, self.predictor.model)
            folder.results[-1].footer["drift"], folder.changed[folder.results[-1]] = after.to_json(), None
        if self.redo:  # only now is it known which rows were not answered again, and so keep their columns
            staying = [result.filled for result in folder.results if result.path.parent != folder.staging]
            columns = merged([*(tasks[arrival].wanted for arrival in waiting), *staying], keys)
        folder.publish(columns, redo=self.redo)
        self.statistics.watches = [before, after]

    def _layout(self, tasks: dict[Arrival, Task]) -> tuple[Columns, set[str], bool]:
        """Choose the columns and partition keys, and tell whether ``--redo`` changes them or the names.

        Old and new results would then not read as one table, so all must be published together.
        """
        folder, wanted = self.folder, [task.wanted for task in tasks.values()]
        owns = {arrival.own for arrival in tasks}
        staying = [result for result in folder.results if result not in owns]
        keys, together = set(), False
        if folder.partitioned:
            named = [(task.footer["input"]["name"], task.wanted) for task in tasks.values()]
            keys = layout.shared_keys([*((result.input["name"], result.filled) for result in staying), *named])
        columns = layout.continued_columns(folder.results, tasks.values(), keys)
        if self.redo and folder.results:
            redone = merged([*wanted, *(result.filled for result in staying)], keys)
            together = (redone.optional, redone.extra_types) != (columns.optional, columns.extra_types)
            together |= any(result.path != folder.path_of(result.input["name"]) for result in folder.results)
            columns = redone if together else columns
        layout.warn_of_shortfalls(wanted, columns)
        return columns, keys, together

    def _add(self, waiting: dict[Arrival, Written], tasks: dict[Arrival, Task], columns: Columns) -> None:
        folder, new = self.folder, {}
        for arrival, written in waiting.items():
            footer, (missing, as_text) = tasks[arrival].footer, layout.shortfalls(tasks[arrival].wanted, columns)
            if not self.redo and (missing or as_text):  # --redo may do better
                footer = footer | {"incomplete" if missing else "untyped": True}
            result = Result(written.path, footer, columns, len(written.rows), arrival.place, new_rows=written.rows)
            new[result] = arrival
        for result, earlier in folder.overlapping(new, self.inbox).items():
            arrival, written = new[result], waiting[new[result]]
            try:
                self._unseen += Profile.of(written.observed[folder.add(result, arrival, earlier, self.inbox)])
                self.statistics += written.statistics
            except InputError as error:
                self._fail(arrival, result.input["source"], error)
        folder.drop_emptied(new, self.inbox)
        self.statistics.done += [result.input["source"] for result in new if result in folder.changed]

    def _is_cut_short(self, arrival: Arrival, rows: Rows) -> bool:
        """Note a file that holds only the first rows of its result, and perhaps half of the next. That result stays."""
        own = arrival.own
        if not own or not arrival.stamp or arrival.stamp[0] >= own.input["stamp"][0] or len(rows) >= own.n_rows:
            return False
        n_whole = len(rows)
        if n_whole > 1 and arrival.place.suffix in (".csv", ".tsv", ".txt"):
            with suppress(OSError), arrival.place.open("rb") as file:
                file.seek(-1, 2)
                n_whole -= file.read() not in b"\r\n\0"
        if not np.array_equal(rows.digests[:n_whole], own.rows().digests[:n_whole]):
            return False
        log.warning("%s has lost rows since it was predicted, and its results stay as they were", arrival.file.path)
        own.input["cut_short"], self.folder.changed[own] = arrival.stamp, None
        self.statistics.skipped.append(own.input["source"])
        return True

    def _is_due(self, arrival: Arrival) -> bool:
        """Decide whether to predict an input, and count it as skipped if not."""
        own = arrival.own
        if own is None or not (arrival.has_bytes_of(own) or arrival.stamp == own.input.get("cut_short", [])):
            return True
        is_stale = not self._is_alike(own, self._defaults) or "incomplete" in own.footer
        settings = own.footer["settings"]
        is_untyped = "untyped" in own.footer or (settings["keep_columns"] and not settings.get("keep_types"))
        is_renamed = self.folder.is_renaming and ("/" in own.input["name"] or is_partition(arrival.base.name))
        if self.redo and (is_stale or is_untyped or is_renamed):
            return True
        self.statistics.skipped.append(own.input["source"])
        self.statistics.stale += [own.input["source"]] * is_stale
        return False

    def _is_alike(self, result: Result, names: Iterable[str]) -> bool:
        """Tell whether a result has this run's model and these settings. Older ones lack what the model remembers."""
        then, now = self._defaults | result.footer["settings"], self.footer["settings"]
        is_same = all(then[name] in (now.get(name), self._given.get(name, now.get(name))) for name in names)
        return is_same and result.model_id == self.footer["model_id"]

    def _upgrade(self, result: Result, arrival: Arrival | None) -> None:
        """Store the digests that an older result lacks, from its input if that is unchanged, and any new place."""
        if arrival and not result.footer.get("rows", {}).get("has_texts") and arrival.has_bytes_of(result):
            with suppress(Exception):  # the answers serve in place of the texts
                parts = open_parts([arrival.file], self.reading)
                has_ids = parts[0].source.layout.id is not None
                batches = [Rows.of(one.ids, one.texts, has_ids) for part in parts for one in part.batches()]
                result.new_rows = Rows.joined(batches) if sum(map(len, batches)) == result.n_rows else None
        recorded = os.path.normpath(self.folder.path / (result.input["place"] or ""))
        has_moved = result.place and str(result.place) != recorded
        if result.new_rows is not None or "rows" not in result.footer or has_moved:
            self.folder.changed[result] = None
            self.folder.publish()

    def _open(self, arrival: Arrival, source: str, name: str, serial: int) -> Task:
        check_output_file(self.folder.path_of(name), self.footer["sample"])
        described = {"stamp": arrival.stamp, "digest": arrival.digest, "source": source, "name": name}
        parts = open_parts([replace(arrival.file, source=source)], self.reading)
        wanted = columns_for(self.predictor.model, self.predictor.options, kept_types(self.reading.keep_columns, parts))
        described |= self.folder.written_place(arrival.place)
        own = {"serial": serial, "input": described, "filled_columns": list(wanted.optional)}
        return Task(parts, self.footer | own, wanted)

    def _fail(self, arrival: Arrival, source: str, error: Exception) -> None:
        error, path = arrival.change() or error, arrival.file.path
        if isinstance(error, InputError):
            message = str(error) if path.name in str(error) else f"{path}: {error}"
        else:
            log.debug("reading %s failed", path, exc_info=error)
            message = f"{path}: the file cannot be read ({getattr(error, 'strerror', None) or repr(error)})"
        log.error("%s", message)
        self.statistics.failed.append((source, message))
