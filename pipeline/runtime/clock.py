"""Wall time by stage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter


class Clock:
    """Adds up the seconds spent in each named stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the enclosed work to ``name``."""
        start = perf_counter()
        try:
            yield
        finally:
            self.charge(name, perf_counter() - start)

    @contextmanager
    def progress(self, work: str, total: int) -> Iterator[Callable[[int], object]]:
        """Yield a function to tell how many more of ``total`` rows are done. A terminal's clock shows a bar."""
        yield lambda n_rows: None

    def charge(self, name: str, seconds: float) -> None:
        """Add seconds that were measured elsewhere."""
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
