"""What every command that writes has around it: a lock, a runner, a clock, a summary and a record."""

import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any

from pipeline.commands import options
from pipeline.commands.summary import entry, seconds_by_stage
from pipeline.commands.terminal import show, warn_of_sample
from pipeline.errors import AccuracyError, InputError, PartialFailureError
from pipeline.reading import Corpus, open_corpus
from pipeline.runtime.atomic import locked, shortened, write_text
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner

RECORD_VERSION = 1
RECORD = "_run.json"


@dataclass
class Job:
    """One run of a command, which fills in the last three fields as it goes."""

    runner: Runner
    clock: Clock
    record: dict[str, Any]
    lines: list[str] = field(default_factory=list)  # the summary
    notes: list[str] = field(default_factory=list)  # shown under the summary, and in the report

    def open_corpus(self, args: Namespace, origin: Mapping[str, Any] | None = None) -> Corpus:
        """Open and check the corpus; ``origin`` is that of the model that will meet it."""
        with self.clock.stage("read"):
            corpus = open_corpus(args.corpus, options.reading(args, origin))
        if not corpus.train and args.command != "evaluate":
            raise InputError(f"{args.corpus} holds a test split and no train.* file: there is nothing to learn from")
        self.notes += corpus.notes
        return corpus

    def rests_on_sample(self, sample: bool) -> None:
        """Record whether the corpus or the model is the sample, and if so say it."""
        self.record["sample"] = sample
        warn_of_sample(sample)


class _Warnings(logging.Handler):
    """Keeps the first few distinct warnings for the record."""

    def __init__(self, kept: list[str]) -> None:
        super().__init__(logging.WARNING)
        self.kept = kept

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.kept) < 50 and record.getMessage() not in self.kept:
            self.kept.append(record.getMessage())


def record_beside(output: Path) -> Path:
    """Name the record of a file, a model or a folder of results. Polars refuses a folder with a JSON file inside."""
    output = Path(os.path.realpath(output))
    if output.is_dir() and not os.access(output.parent, os.W_OK):
        return output / RECORD
    return output.parent / f"_{shortened(output.name, 200)}.run.json"


@contextmanager
def started(args: Namespace, output: Path, record_path: Path) -> Iterator[Job]:
    """Hold ``output`` for the block. Then leave a record and a summary, unless the block failed outright."""
    start = perf_counter()
    record: dict[str, Any] = {
        "version": RECORD_VERSION,
        "command": args.command,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "exit_code": 0,
        "warnings": [],
    }
    with locked(output), ExitStack() as stack:
        logging.getLogger("pipeline").addHandler(listener := _Warnings(record["warnings"]))
        stack.callback(logging.getLogger("pipeline").removeHandler, listener)
        job, shortfall = Job(*_runner_and_clock(args, stack), record), None
        try:
            yield job
        except (AccuracyError, PartialFailureError) as error:
            shortfall, record["exit_code"] = error, error.exit_code
        seconds = {**job.clock.seconds, "total": perf_counter() - start}
        record.update(notes=job.notes, seconds={stage: round(spent, 3) for stage, spent in seconds.items()})
        write_text(record_path, json.dumps(record, ensure_ascii=False, indent=2) + "\n")
    try:
        if not args.quiet and job.lines:
            show([*job.lines, seconds_by_stage(seconds), *(entry("Note", note) for note in job.notes)])
    finally:  # a closed pipe must not hide the exit code
        if shortfall:
            raise shortfall


def _runner_and_clock(args: Namespace, stack: ExitStack) -> tuple[Runner, Clock]:
    runner = Runner(args.workers)
    if args.scheduler is not None:
        from pipeline.runtime.cluster import ClusterRunner

        runner = stack.enter_context(ClusterRunner(args.scheduler, args.workers))
    if args.quiet or sys.stderr is None or not sys.stderr.isatty():
        return runner, Clock()
    from pipeline.commands.progress import ProgressClock, ProgressRunner

    return ProgressRunner(runner), ProgressClock()
