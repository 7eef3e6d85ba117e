"""What every command that writes has around it: a lock, a runner, a clock, a summary and a run record."""

import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from pipeline.commands import summary
from pipeline.commands.terminal import show
from pipeline.errors import AccuracyError, InputError, PartialFailureError, PipelineError
from pipeline.runtime.atomic import locked, shortened, write_text
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run

if TYPE_CHECKING:
    from pipeline.evaluation import Evaluation

RECORD_VERSION = 1
RECORD = "_run.json"
MAX_WARNINGS = 50
_WIDTH = 200


@dataclass
class Session:
    """One run of a command."""

    run: Run
    record: dict[str, Any]
    lines: list[str] = field(default_factory=list)

    def add_scores(self, scores: "Evaluation") -> None:
        """Put scores on labelled rows in both the summary and the run record."""
        self.record["accuracy"] = scores.metrics["accuracy"]
        self.lines += summary.scores(scores, self.run.split)


class _WarningCollector(logging.Handler):
    """Keeps the first few distinct warnings for the record."""

    def __init__(self, kept: list[str]) -> None:
        super().__init__(logging.WARNING)
        self.kept = kept

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.kept) < MAX_WARNINGS and record.getMessage() not in self.kept:
            self.kept.append(record.getMessage())


def record_beside(output: Path) -> Path:
    """Name the record of a file, a model or a folder of results. Polars refuses a folder with a JSON file inside."""
    output = Path(os.path.realpath(output))
    if output.is_dir() and not os.access(output.parent, os.W_OK):
        return output / RECORD
    return output.parent / f"_{shortened(output.name, 200)}.run.json"


@contextmanager
def started(args: Namespace, output: Path | None, record_path: Path | None) -> Iterator[Session]:
    """Hold ``output`` for the block. Then leave a record and a summary, unless the block failed outright.

    A command that only prints has neither an output nor a record.
    """
    if output:
        _keep_out_of_results(output, args.command)
    start = perf_counter()
    began = datetime.now(UTC).isoformat(timespec="seconds")
    record: dict[str, Any] = {"version": RECORD_VERSION, "command": args.command, "time": began}
    shortfall: PipelineError | None = None
    with locked(output) if output else nullcontext(), _run_for(args) as run:
        session = Session(run, record)
        try:
            yield session
        except (AccuracyError, PartialFailureError) as error:
            shortfall = error
            if isinstance(error, AccuracyError) and error.scores is not None:
                session.add_scores(error.scores)
        seconds = {**run.clock.seconds, "total": perf_counter() - start}
        record.update(
            exit_code=shortfall.exit_code if shortfall else 0,
            sample=run.sample,
            warnings=run.warnings,
            notes=run.notes,
            seconds={stage: round(spent, 3) for stage, spent in seconds.items()},
        )
        if run.corrections is not None:
            record["corrections"] = asdict(run.corrections)
        if record_path:
            write_text(record_path, json.dumps(record, ensure_ascii=False, indent=2) + "\n")
    try:
        if not args.quiet and session.lines:
            notes = [summary.entry("Note", note) for note in run.notes]
            show([*_input_lines(run), *session.lines, summary.seconds_by_stage(seconds), *notes])
    finally:  # a closed pipe must not hide the exit code
        if shortfall:
            raise shortfall


def _keep_out_of_results(output: Path, command: str) -> None:
    """A folder of results is read as one table, which any other table in it would spoil."""
    folder = output.parent if output.suffix.lower() == ".parquet" and not output.is_dir() else output
    is_for_results = command == "predict" and folder == output
    if not (folder / RECORD if is_for_results else record_beside(folder)).is_file():
        return
    from pipeline.inbox import read_results

    if is_for_results and any(folder.glob("*.parquet")) and not read_results(folder):
        raise InputError(f"{folder} holds the output of another command: give the results a folder of their own")
    if not is_for_results and read_results(folder):
        raise InputError(f"{folder} holds results, which are read as one table: write somewhere else")


def _input_lines(run: Run) -> list[str]:
    lines = summary.under("Read", (line if len(line) <= _WIDTH else f"{line[:_WIDTH]}…" for line in run.understanding))
    return lines + ([] if run.corrections is None else [summary.entry("Corrected", str(run.corrections))])


@contextmanager
def _run_for(args: Namespace) -> Iterator[Run]:
    run = Run(Runner(args.workers))
    with ExitStack() as stack:
        collector = _WarningCollector(run.warnings)
        logging.getLogger("pipeline").addHandler(collector)
        stack.callback(logging.getLogger("pipeline").removeHandler, collector)
        if args.scheduler is not None:
            from pipeline.runtime.cluster import ClusterRunner

            run.runner = stack.enter_context(ClusterRunner(args.scheduler, args.workers))
        if not args.quiet and sys.stderr is not None and sys.stderr.isatty():
            from pipeline.commands.progress import ProgressClock, ProgressRunner

            run.runner = ProgressRunner(run.runner)
            run.clock = ProgressClock()
        yield run
