"""Runs programs for one job: as whole processes for their cost, and inside this process for their answers."""

import io
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from benchmarks.corpora import Row, write_rows
from benchmarks.results import Record
from benchmarks.scoring import score
from pipeline.run import main

HERE = Path(__file__).absolute().parent
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
SHORT = 4  # seconds; the time of a shorter run owes much to chance
LONG = 150  # seconds; compiling is a small part of a longer run
Word = str | int | Path


class RunError(Exception):
    """A program failed, or was stopped at the limit."""

    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(message)
        self.exit_code = exit_code


@dataclass(frozen=True)
class Plan:
    """The data and the conditions of a sitting."""

    data: Path
    pecos: Path = Path(sys.executable)
    icd: Path | None = None
    limit: float = 900  # seconds of wall time for a timed process
    shrink: int = 1

    def corpora(self, *names: str) -> list[Path]:
        """Return those of the named corpora that are there, or with no names all of them, largest first."""
        trains = sorted(self.data.glob("*/train.parquet"), key=lambda train: -train.stat().st_size)
        return [train.parent for train in trains if not names or train.parent.name in names]

    def size(self, full_size: int) -> int:
        """Return the size of some generated data."""
        return -(-full_size // self.shrink)


@dataclass(frozen=True)
class Bench:
    """The plan, and the empty working folder of one job."""

    plan: Plan
    folder: Path

    def call(self, *arguments: Word) -> None:
        """Run a command of hierle in this process, which spares it the time to start."""
        said = io.StringIO()
        with redirect_stdout(said), redirect_stderr(said):
            code = main([*map(str, arguments), "--workers", "1", "--quiet"])
        if code:
            raise RunError(f"exit code {code}: {said.getvalue().strip()[-300:]}", code)

    def fit(self, rows: Iterable[Row], *flags: Word) -> Path:
        """Train, and return the model, in a new folder."""
        model = self.folder / f"model-{len(list(self.folder.glob('model-*')))}"
        self.call("fit", "--corpus", write_rows(self.folder / "train.parquet", rows), "--model", model, *flags)
        return model

    def predict(self, model: Path, source: Path, *flags: Word) -> Path:
        """Predict, and return the file of predictions, which replaces any earlier one."""
        target = self.folder / "predictions.parquet"
        target.unlink(missing_ok=True)
        self.call("predict", "--model", model, "--input", source, "--output", target, *flags)
        return target

    def test(self, model: Path, corpus: Path) -> Record:
        """Return a model's scores on a corpus's test rows."""
        return score(corpus / "test.parquet", self.predict(model, corpus / "test.parquet"))

    def time_hierle(self, *arguments: Word, workers: int = 1) -> Record:
        """Time a command of hierle."""
        return self.time(sys.executable, "-m", "pipeline.run", *arguments, "--workers", workers, threads=workers)

    def time_peer(self, step: str, *arguments: Word) -> Record:
        """Time a step of ``peers.py``. Its folder stays off the import path."""
        python = self.plan.pecos if step == "pecos" else sys.executable
        return self.time(python, "-P", HERE / "peers.py", step, *arguments)

    def time(self, *command: Word, threads: int = 1) -> Record:
        """Return the cost of a command that writes to ``out``: the better of two runs, if it is short or compiled."""
        runs = [self.execute(*command, threads=threads)]
        has_compiled = b"[cache] data saved" in (self.folder / "stdout").read_bytes()
        if runs[0]["cpu_seconds"] < SHORT or (has_compiled and runs[0]["seconds"] < LONG):
            runs.append(self.execute(*command, threads=threads))
        return min(runs, key=lambda run: run["cpu_seconds"])

    def execute(self, *command: Word, threads: int = 1, **variables: str) -> Record:
        """Run a command with ``out`` empty, and return its wall time, processor time and peak memory."""
        shutil.rmtree(self.out, ignore_errors=True)
        self.out.mkdir()
        variables |= {"PYTHONPATH": str(HERE.parents[1]), "NUMBA_DEBUG_CACHE": "1"}
        environment = os.environ | dict.fromkeys(THREADS, str(threads)) | variables
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every run would compile every module that it imports
        words = map(str, [sys.executable, "-I", "-S", HERE / "stopwatch.py", self.plan.limit, *command])
        record = json.loads(subprocess.check_output([*words], cwd=self.folder, env=environment))
        if (status := record.pop("status")) != "done":
            errors = (self.folder / "stderr").read_text(encoding="utf-8", errors="replace")
            raise RunError(f"{status} after {record['seconds']:.0f} s: {errors.strip()[-300:]}")
        return record

    @property
    def out(self) -> Path:
        """Where a timed command writes."""
        return self.folder / "out"
