"""Wall time by stage. The time that numba spends compiling is counted apart, under "compile"."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

STATUS = 25  # a logging level between INFO and WARNING, for news of why a run is waiting
compile_seconds = 0.0  # what this process has spent on compiling, which ``jit`` keeps up to date


class Clock:
    """Adds up the seconds spent in each named stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._compiled_before = compile_seconds

    @staticmethod
    def now() -> float:
        """Return the time in seconds, on a clock that leaves out compiling."""
        return perf_counter() - compile_seconds

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the enclosed work to ``name``."""
        start = self.now()
        try:
            yield
        finally:
            self.charge(name, self.now() - start)

    @contextmanager
    def progress(self, work: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
        """Yield a function to tell how many more of ``total`` rows are done. A terminal's clock shows a bar."""
        yield lambda n_rows: None

    def charge(self, name: str, seconds: float) -> None:
        """Add seconds that were measured elsewhere, with ``now``."""
        if compile_seconds > self._compiled_before:
            self.seconds["compile"] = compile_seconds - self._compiled_before
        self.seconds[name] = self.seconds.get(name, 0.0) + max(seconds, 0.0)
