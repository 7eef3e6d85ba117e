"""Starts the programs under equal conditions, and records what they cost."""

import json
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.corpora import is_chinese, read_rows, write_corpus
from benchmarks.results import Key, Record, Results
from pipeline.errors import PipelineError
from pipeline.runtime.parallel import available_cores

HERE = Path(__file__).parent
OURS = {"hierle": [], "hierle-fast": ["--recipe", "fast"], "hierle-paper": ["--recipe", "paper"]}
PEERS = {
    "words": "LinearSVC, words",
    "rich": "LinearSVC, n-grams",
    "chars": "LinearSVC, characters",
    "hiclass": "hiclass",
    "fasttext": "fastText",
    "omikuji": "Omikuji",
    "pecos": "PECOS",
}
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
SHORT = 20  # seconds; the time of a shorter run owes much to chance
Command = Sequence[str | Path]


@dataclass
class Bench:
    """The conditions of one sitting."""

    results: Results
    scratch: Path
    cores: int = 2
    pythons: dict[str, str] = field(default_factory=dict)  # by peer; "" stands for all the others
    patience: float | None = 10
    floor: float = 40
    warm_up: bool = True
    redo: bool = False
    repeats: int = 1  # of the short runs against peers
    n_failed: int = 0
    _warmed: set[tuple[str, bool]] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.cores = min(self.cores, available_cores())

    def command(self, program: str, *arguments: str | Path) -> Command:
        """Return a program's command line. Peers take hierle's words for the whole run, fit and predict."""
        if program in OURS:
            recipe = [] if arguments[0] == "predict" else OURS[program]
            return [sys.executable, "-m", "pipeline.run", *arguments, *recipe, "--workers", str(self.cores), "--quiet"]
        python = self.pythons.get(program) or self.pythons.get("") or sys.executable
        return [python, "-P", HERE / "peers.py", program, *arguments, "--workers", str(self.cores)]

    def limit(self, key: Key) -> float:
        """Return the seconds after which a run is stopped, or 0 for never."""
        if key.program in OURS or self.patience is None:
            return 0
        ours = self.results.finished(key._replace(program="hierle"))
        if ours is None:
            raise PipelineError(f"hierle has no time on {key.corpus} to limit its peers by: run it, or add --no-limit")
        return max(self.floor, self.patience * ours["seconds"])

    def wanted(self, key: Key) -> bool:
        """Tell whether a run is still to be made: it never was, it failed, or it would now get longer."""
        record = self.results.records.get(key)
        if self.redo or record is None or record["status"] == "failed":
            return True
        return record["status"] == "stopped" and not 0 < self.limit(key) <= record["seconds"] + 1

    def measure(
        self, key: Key, command: Command, score: Callable[[], Record] = dict, repeats: int = 1, **environment: str
    ) -> None:
        """Time a run, score it if it ends, and record it. A short one is repeated, and the median run counts."""
        runs = [self.execute(command, self.limit(key), **environment)]
        while len(runs) < repeats and runs[-1]["status"] == "done" and runs[0]["seconds"] < SHORT:
            runs.append(self.execute(command, self.limit(key), **environment))
        record = (
            sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2] if runs[-1]["status"] == "done" else runs[-1]
        )
        if record["status"] == "done":
            record |= score()
        self.n_failed += record["status"] == "failed"
        today = datetime.now(UTC).date().isoformat()
        self.results.add(key, {**record, "machine": _processor(), "cores": self.cores, "date": today})
        shown = (
            f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}" for name, value in record.items()
        )
        print(*filter(None, key), "·", ", ".join(shown), file=sys.stderr)

    def execute(self, command: Command, limit: float = 0, **environment: str) -> Record:
        """Run a command, and return its status, seconds and peak memory; and its last words, if it fails."""
        log = self.scratch / "log"
        watch: Command = [sys.executable, "-I", "-S", HERE / "stopwatch.py", str(self.cores), str(limit), log]
        environment = {**os.environ, **dict.fromkeys(THREADS, str(self.cores)), **environment}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every run would compile every module that it imports
        done = subprocess.run(
            [*watch, *command], env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=True
        )
        record = json.loads(done.stdout)
        if record["status"] == "failed":
            last = log.read_text(encoding="utf-8", errors="replace").strip().rpartition("\n")[2]
            record["error"] = last[:300] or "it ended without a word, as when memory runs out"
        return record

    def prepare(self, command: Command) -> None:
        """Run a command whose time does not count."""
        record = self.execute(command)
        if record["status"] != "done":
            raise PipelineError(f"a run that prepares the next one failed: {record['error']}")

    def warm(self, program: str, corpus: Path) -> None:
        """Run a program on a few rows, once a language, so that none is charged for compiling or for a cold cache."""
        if not self.warm_up:
            return
        rows = read_rows(corpus / "train.parquet", at_most=400)
        case = (program, is_chinese([row.text for row in rows]))
        if case not in self._warmed:
            self._warmed.add(case)
            small = self.scratch / f"warm-{len(self._warmed)}"
            write_corpus(small, rows, rows[:50])
            # A program that cannot run at all shows that in its measured run.
            self.execute(self.command(program, "--corpus", small, "--out", small / "out"))


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
