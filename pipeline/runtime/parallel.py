"""One ordered map with bounded work in flight. Threads are enough: the heavy loops all release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from pipeline.runtime.documents import Documents, Part

T = TypeVar("T")
R = TypeVar("R")


def available_cores() -> int:
    """Count the cores that this process may use, within any CPU quota of its container."""
    import joblib

    return joblib.cpu_count()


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

    @property
    def remote_threads(self) -> int:
        """How many parts are worked on at once on other machines."""
        return 0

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
