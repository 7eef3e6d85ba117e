"""Progress on a terminal: the running stage, and the documents of each pass over the input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from pipeline.runtime.clock import Clock


class ProgressClock(Clock):
    """Keeps the name of the running stage on the terminal, with a bar and the time left for long work."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        with tqdm(desc=name, bar_format="{desc}...", leave=False), super().stage(name):
            yield

    @contextmanager
    def progress(self, work: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left" if total else None
        with tqdm(desc=work, total=total, bar_format=layout, unit="", unit_scale=not total, leave=False) as bar:
            yield bar.update
