"""A job is one measurement. Jobs run two at a time, but a job that is timed on the wall has the machine to itself."""

import os
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.bench import THREADS, Bench, Plan, RunError
from benchmarks.results import Key, Record, Records, Results

N_CORES = 2


@dataclass(frozen=True)
class Job:
    """One measurement."""

    key: Key
    measure: Callable[[Bench], Record]
    alone: bool = False


@dataclass(frozen=True)
class Suite:
    """Some jobs, and the tables of their records."""

    about: str
    minutes: float  # roughly, on two cores
    jobs: Callable[[Plan], Iterable[Job]]
    tables: Callable[[Records], str]


def run_jobs(jobs: Iterable[Job], plan: Plan, results: Results) -> None:
    """Run the jobs in about their order, and record each as it ends."""
    for alone, group in groupby(jobs, key=lambda job: job.alone):
        pool = ProcessPoolExecutor(1 if alone else N_CORES, get_context("spawn"), initializer=_one_thread)
        try:
            running = {pool.submit(_attempt, job, plan): job.key for job in group}
            for future in as_completed(running):
                record = future.result()
                figures = (
                    f"{name} {round(each, 4) if isinstance(each, float) else each}" for name, each in record.items()
                )
                print(f"{running[future]}: {', '.join(figures)}", file=sys.stderr)
                date = datetime.now(UTC).date().isoformat()
                results.add(running[future], {**record, "machine": _processor(), "date": date})
        finally:
            pool.shutdown(cancel_futures=True)


def _one_thread() -> None:
    os.environ.update(dict.fromkeys(THREADS, "1"))
    threadpool_limits(1)


def _attempt(job: Job, plan: Plan) -> Record:
    """Return a job's record. A fault in one job must not lose the rest of a long sitting."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="hierle-benchmark-") as folder:
        try:
            record = job.measure(Bench(plan, Path(folder)))
        except RunError as error:
            record = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            record = {"error": repr(error)}
    return record | {"job_seconds": round(time.perf_counter() - start)}


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
