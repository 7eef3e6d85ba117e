"""Predict into a folder: one result for each input that is new or has changed."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pipeline.errors import InputError
from pipeline.inbox import layout
from pipeline.inbox.arrivals import Arrival
from pipeline.inbox.folder import ResultsFolder
from pipeline.inbox.results import Result, written_place
from pipeline.inbox.rows import Rows
from pipeline.inbox.writing import Task, Written, write_all
from pipeline.reading.files import files_to_predict, real_path, user_path
from pipeline.reading.lakes import is_partition
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from pipeline.reading.understanding import understand
from pipeline.runtime.atomic import locked, staging_for
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics, PredictOptions, check_output_file
from pipeline.stage5_predict.drift import Profile, Watch
from pipeline.stage5_predict.file import footer_for, settings_of
from pipeline.stage5_predict.schema import kept_types, merged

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
    files, real_output = files_to_predict(inputs, output), real_path(output)
    if inside := [parent for parent in {file.path.parent for file in files} if real_path(parent) == real_output]:
        raise InputError(f"the input in {inside[0]} lies in the output folder: give the results a folder of their own")
    with locked(output), staging_for(output) as staging:
        run = _Run(ResultsFolder(real_output, staging, files, keep_partitions, redo), predictor, reading)
        run.predict(run.plan(several_folders=sum(not user_path(given).is_file() for given in set(inputs)) > 1), runner)
    for sources in (run.statistics.done, run.statistics.skipped, run.statistics.stale):
        sources.sort()
    if stale := run.statistics.stale:
        log.warning(
            f"the model or settings have changed since {len(stale)} of the results in {output} were written, such as "
            f"that of {stale[0]}: --redo predicts those inputs again"
        )
    return run.statistics


class _Run:
    """One run into a folder that is locked."""

    def __init__(self, folder: ResultsFolder, predictor: BatchPredictor, reading: ReadOptions) -> None:
        self.folder, self.predictor, self.reading = folder, predictor, reading
        self.footer = footer_for(predictor, reading)
        self.footer["settings"]["keep_types"] = reading.keep_types
        self.statistics = PredictionStatistics()
        self._given = settings_of(predictor.options, reading.given())
        self._defaults = settings_of(PredictOptions(), ReadOptions()) | {"names": None}
        self._unseen = Profile()  # the rows that this model has answered for the first time

    def plan(self, several_folders: bool) -> dict[Arrival, Task]:
        """Upgrade the footers, decide which inputs to predict and what to call their results, and open them."""
        folder, tasks = self.folder, {}
        due = [arrival for arrival in folder.inbox.arrivals if self._is_due(arrival)]
        unchanged = {arrival.own: arrival for arrival in set(folder.inbox.arrivals) - set(due)}
        for result in folder.results:
            self._upgrade(result, unchanged.get(result))
        folder.choose_names(due, several_folders)
        for serial, arrival in enumerate(due, folder.results[-1].footer["serial"] + 1 if folder.results else 1):
            try:
                tasks[arrival] = self._open(arrival, serial)
            except Exception as error:  # whatever one file does to its reader, the others are done
                self._fail(arrival, error)
        with suppress(InputError):  # a file that has just changed fails later, on its own
            self.statistics.understanding = understand([part for task in tasks.values() for part in task.parts])
        return tasks

    def predict(self, tasks: dict[Arrival, Task], runner: Runner) -> None:
        """Write the tasks' results, and publish them in groups that grow with the folder, as each group reads it."""
        folder, waiting, n_waiting = self.folder, {}, 0
        columns, keys, together = layout.choose_columns(folder, tasks)
        watched = (one for one in reversed(folder.results) if "drift" in one.footer)
        stored = (one.footer["drift"] for one in watched if self._is_alike(one, ["within_column"]))
        before = after = next(map(Watch.from_json, stored), Watch())
        n_held = sum(result.n_rows + ROWS_PER_FILE for result in folder.results)
        outcomes = write_all(list(tasks.values()), self.predictor, columns, folder.staging, runner)
        for n_done, (arrival, outcome) in enumerate(zip(tasks, outcomes, strict=True), 1):
            if isinstance(written := arrival.change() or outcome, Exception):
                self._fail(arrival, written)
            else:
                waiting[arrival], n_waiting = written, n_waiting + written.result.n_rows + ROWS_PER_FILE
            if waiting and not together and n_done < len(tasks) and n_waiting >= min(n_held / 8, MAX_WAITING_ROWS):
                self._add(waiting)
                folder.publish(columns)
                waiting, n_held, n_waiting = {}, n_held + n_waiting, 0
        self._add(waiting)
        if self.statistics.done:
            after, last = before.after(self._unseen, self.predictor.model), folder.results[-1]
            last.footer["drift"], last.is_changed = after.to_json(), True
        if folder.redo:  # only now is it known which rows were not answered again, and so keep their columns
            staying = [result.filled for result in folder.results if result.path.parent != folder.staging]
            wanted = [tasks[arrival].wanted for arrival in waiting if arrival.own is waiting[arrival].result]
            columns = merged([*wanted, *staying], keys)
        folder.publish(columns)
        self.statistics.watches = [before, after]

    def _add(self, waiting: dict[Arrival, Written]) -> None:
        """Add the results one by one, so that what becomes of the rows does not depend on the group."""
        earlier = self.folder.overlapping({written.result: arrival for arrival, written in waiting.items()})
        for arrival, written in waiting.items():
            own, new = arrival.own, written.result
            if own and arrival.is_cut_short(own, new.rows()):
                path = arrival.file.path
                log.warning("%s has lost rows since it was predicted, and its results stay as they were", path)
                own.input["cut_short"], own.is_changed = arrival.stamp, True
                self.statistics.skipped.append(own.input["source"])
                continue
            try:
                is_unseen = self.folder.add(new, arrival, earlier[new])
                self._unseen += Profile.of(written.observed[is_unseen])
                self.statistics += replace(written.statistics, done=[new.input["source"]])
            except InputError as error:
                self._fail(arrival, error)

    def _is_due(self, arrival: Arrival) -> bool:
        """Decide whether to predict an input, and count it as skipped if not."""
        own = arrival.own
        if own is None or not (arrival.has_bytes_of(own) or arrival.stamp == own.input.get("cut_short", [])):
            return True
        is_stale = not self._is_alike(own, self._defaults) or "incomplete" in own.footer
        settings = own.footer["settings"]
        is_untyped = "untyped" in own.footer or (settings["keep_columns"] and not settings.get("keep_types"))
        is_renamed = self.folder.is_renaming and ("/" in own.input["name"] or is_partition(arrival.base.name))
        if self.folder.redo and (is_stale or is_untyped or is_renamed):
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
                has_ids = parts[0].layout.id is not None
                rows = Rows.joined([Rows.of(one.ids, one.texts, has_ids) for part in parts for one in part.batches()])
                if len(rows) == result.n_rows:
                    result.new_rows, result.is_changed = rows, True
        if result.is_changed or "rows" not in result.footer:
            self.folder.amend(result)

    def _open(self, arrival: Arrival, serial: int) -> Task:
        check_output_file(self.folder.path_of(arrival.called["name"]), self.footer["sample"])
        described = {"stamp": arrival.stamp, "digest": arrival.digest, **arrival.called}
        described |= written_place(arrival.place, self.folder.path)
        parts = open_parts([replace(arrival.file, source=arrival.called["source"])], self.reading)
        wanted = self.predictor.columns(kept_types(self.reading.keep_columns, parts))
        own = {"serial": serial, "input": described, "filled_columns": list(wanted.optional)}
        return Task(parts, self.footer | own, wanted, arrival.place)

    def _fail(self, arrival: Arrival, error: Exception) -> None:
        error, path = arrival.change() or error, arrival.file.path
        if isinstance(error, InputError):
            message = str(error) if path.name in str(error) else f"{path}: {error}"
        else:
            log.debug("reading %s failed", path, exc_info=error)
            message = f"{path}: the file cannot be read ({getattr(error, 'strerror', None) or repr(error)})"
        log.error("%s", message)
        self.statistics.failed.append((arrival.called["source"], message))
