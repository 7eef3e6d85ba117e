"""A job is one measurement. Jobs on one core run side by side, and a job that is timed on the wall runs alone."""

import os
import platform
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from queue import SimpleQueue

from benchmarks.bench import Bench, UnfinishedError
from benchmarks.corpora import find_corpora
from benchmarks.programs import Launcher
from benchmarks.results import Key, Record, Results

N_CORES = 2


@dataclass(frozen=True)
class Plan:
    """The data from which the suites make their jobs."""

    data: Path
    edges: Path
    shrink: int = 1
    n_seeds: int = 3

    def corpora(self, *names: str) -> list[Path]:
        """Return those of the named corpora that are there, or with no names all of them, smallest first."""
        found = find_corpora(self.data)
        return [self.data / name for name in names if self.data / name in found] if names else found

    def size(self, full_size: int) -> int:
        """Return the size of some generated data."""
        return -(-full_size // self.shrink)


@dataclass(frozen=True)
class Job:
    """One measurement."""

    key: Key
    measure: Callable[[Bench], Record]
    n_cores: int = 1
    alone: bool = False  # nothing else may run meanwhile, as wall time is measured
    slow: bool = False  # only with --slow


@dataclass(frozen=True)
class Suite:
    """Some jobs, and the tables of their records."""

    about: str
    jobs: Callable[[Plan], Iterable[Job]]
    tables: Callable[[dict[Key, Record]], str]


def run_jobs(jobs: Iterable[Job], launcher: Launcher, results: Results) -> None:
    """Run the jobs in about their order, and record each as it ends."""
    cores = _cores()
    for alone, group in groupby(jobs, key=lambda job: job.alone):
        lanes = [cores] if alone else [[core] for core in cores]
        for job, record in _in_lanes(group, launcher, lanes):
            print(f"{job.key}: {_in_short(record)}", file=sys.stderr)
            results.add(job.key, {**record, "machine": _processor(), "date": datetime.now(UTC).date().isoformat()})


def _in_lanes(jobs: Iterable[Job], launcher: Launcher, lanes: list[list[int]]) -> Iterator[tuple[Job, Record]]:
    """Run one job at a time on each set of cores."""
    free: SimpleQueue[list[int]] = SimpleQueue()
    for lane in lanes:
        free.put(lane)

    def in_free_lane(job: Job) -> tuple[Job, Record]:
        lane = free.get()
        try:
            return job, _attempt(job, launcher, lane[: job.n_cores])
        finally:
            free.put(lane)

    pool = ThreadPoolExecutor(len(lanes))
    try:
        for future in as_completed([pool.submit(in_free_lane, job) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(job: Job, launcher: Launcher, cores: Sequence[int]) -> Record:
    """Return a job's record. A fault in one job must not lose the rest of a long sitting."""
    if len(cores) < job.n_cores:
        return {"status": "failed", "error": f"it needs {job.n_cores} cores"}
    with tempfile.TemporaryDirectory(prefix="hierle-benchmark-") as folder:
        try:
            return {"status": "done", **job.measure(Bench(launcher, job.key.program, cores, Path(folder)))}
        except UnfinishedError as unfinished:
            return unfinished.record
        except Exception as error:
            traceback.print_exc()
            return {"status": "failed", "error": repr(error)}


def _in_short(record: Record) -> str:
    return ", ".join(
        f"{name} {round(value, 4) if isinstance(value, float) else value}" for name, value in record.items()
    )


def _cores() -> list[int]:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return sorted(allowed)[:N_CORES]


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
