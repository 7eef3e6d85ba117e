"""What every command that writes has around it: a lock, a runner, a clock, a summary and a run record."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any

from pipeline.commands import summary
from pipeline.commands.terminal import show
from pipeline.errors import AccuracyError, InputError, PartialFailureError
from pipeline.reading.corpus import Corpus
from pipeline.reading.options import ReadOptions
from pipeline.runtime.atomic import locked, shortened, write_text
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.workflows.corpora import CorpusRequest, taxonomy_line

RECORD_VERSION = 1
RECORD = "_run.json"
_WIDTH = 200


@dataclass
class Session(Run):
    """A run of a command, which ends with a run record and the lines of a summary."""

    record: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)

    def say(self, heading: str, *texts: object) -> None:
        """Add lines to the summary, under one heading."""
        self.lines += summary.under(heading, map(str, texts))

    def say_read(self, findings: Iterable[str]) -> None:
        self.say("Read", *(line if len(line) <= _WIDTH else f"{line[:_WIDTH]}…" for line in findings))

    def open(self, request: CorpusRequest, options: ReadOptions, *, need_labels: bool = True) -> Corpus:
        """Open a corpus, and say how it was read and corrected."""
        with self.clock.stage("read"):
            corpus, corrections = request.open(options, need_labels=need_labels)
        self.say_read([*corpus.understanding, *taxonomy_line(options)])
        self.notes += corpus.notes
        if corrections is not None:
            self.say("Corrected", corrections)
            self.record["corrections"] = asdict(corrections)
        return corpus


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
    start, began = perf_counter(), datetime.now(UTC).isoformat(timespec="seconds")
    record: dict[str, Any] = {"version": RECORD_VERSION, "command": args.command, "time": began}
    session, shortfall = Session(Runner(args.workers), warnings=args.warnings, record=record), None
    with ExitStack() as stack:
        if output:
            _keep_out_of_results(output, args.command)
            stack.enter_context(locked(output))
        if args.scheduler is not None:
            from pipeline.runtime.cluster import ClusterRunner

            session.runner = stack.enter_context(ClusterRunner(args.scheduler, args.workers))
        if not args.quiet and sys.stderr is not None and sys.stderr.isatty():
            from pipeline.commands.progress import ProgressClock

            session.runner.clock = session.clock = ProgressClock()
        try:
            yield session
        except (AccuracyError, PartialFailureError) as error:
            shortfall = error
        seconds = {**session.clock.seconds, "total": perf_counter() - start}
        record.update(
            exit_code=shortfall.exit_code if shortfall else 0,
            sample=session.sample,
            warnings=session.warnings,
            notes=session.notes,
            seconds={stage: round(spent, 3) for stage, spent in seconds.items()},
        )
        if record_path:
            write_text(record_path, json.dumps(record, ensure_ascii=False, indent=2) + "\n")
    try:
        if not args.quiet:
            notes = [summary.entry("Note", note) for note in session.notes]
            show([*session.lines, summary.seconds_by_stage(seconds), *notes])
    finally:  # a closed pipe must not hide the exit code
        if shortfall:
            raise shortfall


def _keep_out_of_results(output: Path, command: str) -> None:
    """A folder of results is read as one table, which any other table in it would spoil."""
    folder = output.parent if output.suffix.lower() == ".parquet" and not output.is_dir() else output
    is_for_results = command == "predict" and folder == output
    if not (folder / RECORD if is_for_results else record_beside(folder)).is_file():
        return
    from pipeline.inbox.results import read_results

    if is_for_results and any(folder.glob("*.parquet")) and not read_results(folder):
        raise InputError(f"{folder} holds the output of another command: give the results a folder of their own")
    if not is_for_results and read_results(folder):
        raise InputError(f"{folder} holds results, which are read as one table: write somewhere else")
