"""Runs programs on given cores, and reports what they cost."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.programs import Launcher, Word
from benchmarks.results import Record

STOPWATCH = Path(__file__).absolute().with_name("stopwatch.py")
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
SHORT = 10  # seconds; the time of a shorter run owes much to chance
LONG = 100  # seconds; compiling is a small part of a longer run
COMPILED = re.compile(r"\bcompiling\b|^\[cache\] data saved", re.IGNORECASE | re.MULTILINE)  # hierle's words; numba's


class UnfinishedError(Exception):
    """A process failed, or was stopped at the limit. Its record stands for the whole job."""

    def __init__(self, record: Record) -> None:
        self.record = record


@dataclass(frozen=True)
class Bench:
    """The program, the cores and the empty working folder of one job."""

    launcher: Launcher
    program: str
    cores: Sequence[int]
    folder: Path

    def run(self, *arguments: Word, **environment: str) -> Record:
        """Run the program once, with a worker for each core."""
        command = self.launcher.command(self.program, *arguments, "--workers", str(len(self.cores)))
        return self.execute(command, **environment)

    def time(self, *arguments: Word) -> Record:
        """Run the program for its time. It is run again if it had to compile, and a short run may be repeated."""
        runs = [self.run(*arguments)]
        if runs[0]["seconds"] < LONG and COMPILED.search(self.output + self.errors):
            runs = [self.run(*arguments)]
        if runs[0]["seconds"] < SHORT:
            runs += [self.run(*arguments) for _ in range(self.launcher.repeats - 1)]
        return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]

    def fit(self, corpus: Path, *flags: Word) -> Path:
        """Train, and return the model, which replaces any earlier one."""
        model = self.folder / "model"
        self.run("fit", "--corpus", corpus, "--model", model, *flags)
        return model

    def predict(self, model: Path, source: Path, *flags: Word) -> Path:
        """Predict, and return the file of predictions, which replaces any earlier one."""
        target = self.folder / "predictions.parquet"
        self.run("predict", "--model", model, "--input", source, "--output", target, *flags)
        return target

    def execute(self, command: Sequence[Word], **environment: str) -> Record:
        """Run a command, and return its wall time, processor time and peak memory, or raise UnfinishedError."""
        cores = ",".join(map(str, self.cores))
        watch: list[Word] = [sys.executable, "-I", "-S", STOPWATCH, cores, str(self.launcher.limit)]
        environment = {
            **os.environ,
            **dict.fromkeys(THREADS, str(len(self.cores))),
            "PYTHONPATH": os.pathsep.join(map(str, self.launcher.import_folders(self.program))),
            "NUMBA_DEBUG_CACHE": "1",
            **environment,
        }
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every run would compile every module that it imports
        report = subprocess.check_output([*watch, *command], cwd=self.folder, env=environment, stdin=subprocess.DEVNULL)
        record = json.loads(report)
        if record["status"] == "failed":
            last_line = self.errors.strip().rpartition("\n")[2]
            record["error"] = last_line[:300] or "it ended without a word, as when memory runs out"
        if record["status"] != "done":
            raise UnfinishedError(record)
        return record

    @property
    def output(self) -> str:
        """What the last process wrote to standard output."""
        return (self.folder / "stdout").read_text(encoding="utf-8", errors="replace")

    @property
    def errors(self) -> str:
        """What the last process wrote to standard error."""
        return (self.folder / "stderr").read_text(encoding="utf-8", errors="replace")
