"""Wall time by stage. The time that numba spends compiling is counted apart, under "compile"."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

log = logging.getLogger(__name__)

STATUS = 25  # a logging level between INFO and WARNING, for news of why a run is waiting


@dataclass
class _Compiling:
    """What this process has spent on compiling. numba compiles in one thread at a time."""

    seconds: float = 0.0
    depth: int = 0  # compiling a kernel also compiles those that it calls
    started: float = 0.0

    def start(self) -> None:
        """Count the time from now as compiling, and say so the first time."""
        self.depth += 1
        if self.depth == 1:
            if not self.seconds:
                log.log(STATUS, "compiling for this machine, which takes some seconds; later runs reuse the result")
            self.started = perf_counter()

    def end(self) -> None:
        """End what the latest ``start`` began."""
        self.depth -= 1
        if self.depth == 0:
            self.seconds += perf_counter() - self.started


compiling = _Compiling()


class Clock:
    """Adds up the seconds spent in each named stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._compiled_before = compiling.seconds

    @staticmethod
    def now() -> float:
        """Return the time in seconds, on a clock that leaves out compiling."""
        return perf_counter() - compiling.seconds

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the enclosed work to ``name``."""
        start = self.now()
        try:
            yield
        finally:
            self.charge(name, self.now() - start)

    @contextmanager
    def progress(self, work: str, total: int) -> Iterator[Callable[[int], object]]:
        """Yield a function to tell how many more of ``total`` rows are done. A terminal's clock shows a bar."""
        yield lambda n_rows: None

    def charge(self, name: str, seconds: float) -> None:
        """Add seconds that were measured elsewhere, with ``now``."""
        if compiling.seconds > self._compiled_before:
            self.seconds["compile"] = compiling.seconds - self._compiled_before
        self.seconds[name] = self.seconds.get(name, 0.0) + max(seconds, 0.0)
