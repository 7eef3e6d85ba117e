"""Predict input files into the staging folder, each with its own success or failure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import groupby
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from pipeline.errors import ClusterError, NoRoomError
from pipeline.inbox.results import Result
from pipeline.inbox.rows import Rows
from pipeline.reading.parts import TablePart
from pipeline.runtime.documents import Documents
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import BatchPredictor, PredictionStatistics
from pipeline.stage5_predict.drift import OBSERVED, observed
from pipeline.stage5_predict.parquet import Footer, table_writer
from pipeline.stage5_predict.schema import Columns, converted

SMALL_BYTES = 2**18  # a smaller file is not worth sharing among threads


@dataclass(frozen=True)
class Task:
    """An input to predict. It can pass for a part with one batch, so that a worker does the whole file."""

    parts: Sequence[TablePart]
    footer: Footer
    wanted: Columns
    place: Path

    def batches(self) -> Iterator[Any]:
        yield self

    def __len__(self) -> int:
        return 0  # rows, for a progress bar


@dataclass
class Written:
    """A staged result."""

    result: Result
    observed: np.ndarray
    statistics: PredictionStatistics
    content: bytes = b""  # of the file, if the worker has not written it


def write_all(
    tasks: Sequence[Task], predictor: BatchPredictor, columns: Columns, staging: Path, runner: Runner
) -> Iterator[Written | Exception]:
    """Give whole files to the workers where that keeps them all busy, and share out the batches of the others."""
    n_remote = runner.remote_threads

    def is_whole(task: Task) -> bool:
        if n_remote:
            return len(task.parts) == 1 or len(tasks) >= n_remote
        return task.footer["input"]["stamp"][0] < SMALL_BYTES

    def alone(task: Any) -> Written | Exception:
        # A stopped run does not wait for its threads, so they write no file. Nor can every remote worker.
        return _write(predictor, columns, staging, task, Runner(1), in_memory=not (n_remote and staging.is_dir()))

    for whole, group in groupby(tasks, is_whole):
        shared = (_write(predictor, columns, staging, task, runner) for task in group)
        for written in runner.map(alone, list(group)) if whole else shared:
            if isinstance(written, Written) and written.content:
                written.result.path.write_bytes(written.content)
                written.content = b""
            yield written


def _write(
    predictor: BatchPredictor, columns: Columns, staging: Path, task: Task, runner: Runner, in_memory: bool = False
) -> Written | Exception:
    def answer(batch: Documents) -> tuple[Any, ...]:
        predictions = predictor.predict(batch)
        return *predictor.answer(batch, predictions), Rows.of(batch.ids, batch.texts, has_ids), observed(predictions)

    path, buffer, has_ids = staging / uuid4().hex, BytesIO(), task.parts[0].layout.id is not None
    statistics, rows, seen = PredictionStatistics(), [], [np.zeros(0, OBSERVED)]
    footer = task.footer | {"optional_columns": columns.optional}
    try:
        with table_writer(buffer if in_memory else path, columns.schema, footer) as write:
            for table, counted, more_rows, more_seen in runner.map(answer, task.parts):
                write(converted(table, task.wanted.optional, columns))
                statistics += counted
                rows.append(more_rows)
                seen.append(more_seen)
    except (NoRoomError, ClusterError):
        raise
    except Exception as error:  # whatever one file does to its reader, the others are done
        return error.with_traceback(None)  # which would hold the file's memory
    joined = Rows.joined(rows)
    result = Result(path, task.footer, columns, len(joined), task.place, joined, is_changed=True)
    return Written(result, np.concatenate(seen), statistics, buffer.getvalue())
