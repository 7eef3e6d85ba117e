"""One ordered map with bounded work in flight. Threads are enough: the heavy loops all release the GIL."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from pipeline.runtime.documents import Documents, Part

T = TypeVar("T")
R = TypeVar("R")


def available_cores() -> int:
    """Count the cores that this process may use, within any CPU quota of its container."""
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([n_cores, *map(math.ceil, cpu_quotas())])


def cpu_quotas(root: Path = Path("/")) -> Iterator[float]:
    """Yield the CPU quotas, in cores, of this process's Linux control groups and of those above them.

    A container may see its own group as the root of the tree, where ``/proc`` gives the host's name for it.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 has one tree and names no controller; version 1 has a tree for each.
        tree, files = ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]) if controllers else ("", ["cpu.max"])
        group = Path(name.lstrip("/"))
        for above in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such group, or "max"
                words = " ".join((root / "sys/fs/cgroup" / tree / above / file).read_text() for file in files)
                quota, period = map(int, words.split())
                if quota > 0 and period > 0:
                    yield quota / period


def ordered_map(work: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """Yield ``work(item)`` in the items' order, reading only a few items ahead."""
    if workers == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # the work writes nothing, so a stopped run need not await it


class Runner:
    """Runs a stage's function over every batch of the input, on this machine."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or available_cores()

    def map(
        self,
        work: "Callable[[Documents], R]",
        parts: "Sequence[Part]",
        combine: Callable[[Iterable[R]], R] | None = None,
    ) -> Iterator[R]:
        """Yield ``work(batch)`` in input order.

        A runner that reads far away may first merge the results of one part with ``combine``, so that less travels.
        """
        return ordered_map(work, (batch for part in parts for batch in part.batches()), self.workers)
