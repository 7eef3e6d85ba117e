"""One ordered map with bounded work in flight. Threads are enough: the heavy loops all release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from pipeline.runtime.clock import Clock
from pipeline.runtime.documents import Documents, Part

T = TypeVar("T")
R = TypeVar("R")
MIN_RUN_SIZE = 500_000  # entries of a sparse matrix


def available_cores() -> int:
    """Count the cores that this process may use, within any CPU quota of its container."""
    import joblib

    return joblib.cpu_count()


def equal_runs(sizes: np.ndarray, n: int) -> list[slice]:
    """Split items into up to ``n`` runs of about equal size. Too little work for a thread is not split."""
    ends = np.cumsum(sizes)
    total = int(ends[-1]) if len(ends) else 0
    cuts = np.searchsorted(ends, np.linspace(0, total, min(n, 1 + total // MIN_RUN_SIZE) + 1)[1:-1]).tolist()
    return list(map(slice, [0, *cuts], [*cuts, len(sizes)]))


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
        self.clock = Clock()  # which shows the progress of a map

    @property
    def remote_threads(self) -> int:
        """How many parts are worked on at once on other machines."""
        return 0

    @property
    def threads_per_call(self) -> int:
        """How many threads a function may use in ``each``. A cluster runs a call on each of its threads."""
        return 1 if self.remote_threads else self.workers

    def map(
        self, work: Callable[[Documents], R], parts: Sequence[Part], combine: Callable[[Iterable[R]], R] | None = None
    ) -> Iterator[R]:
        """Yield ``work(batch)`` in input order.

        A runner that reads far away may first merge the results of one part with ``combine``, so that less travels.
        """
        batches = (batch for part in parts for batch in part.batches())
        with self.clock.progress("documents") as advance:
            for n_rows, result in ordered_map(lambda batch: (len(batch), work(batch)), batches, self.workers):
                advance(n_rows)
                yield result

    def each(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Call a pure function with each tuple of arguments. The results stay where they are made.

        They are of use only as arguments of later calls, and for ``fetch``.
        """
        return [function(*arguments) for arguments in calls]

    def held(self, value: Any) -> Any:
        """Hand over a value once, as an argument for many calls."""
        return self.each(_same, [(value,)])[0]

    def fetch(self, held: Any) -> Any:
        """Return one of the results of ``each``."""
        return held


def _same(value: T) -> T:
    return value
