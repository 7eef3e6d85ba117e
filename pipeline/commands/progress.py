"""Progress on a terminal: the running stage, and the documents of each pass over the input."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

from pipeline.runtime.clock import Clock
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner

R = TypeVar("R")


class ProgressClock(Clock):
    """Keeps the name of the running stage on the terminal, with a bar and the time left for long work."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        with tqdm(desc=name, bar_format="{desc}...", leave=False), super().stage(name):
            yield

    @contextmanager
    def progress(self, work: str, total: int) -> Iterator[Callable[[int], object]]:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
        with tqdm(desc=work, total=total, bar_format=layout, leave=False) as bar:
            yield bar.update


class ProgressRunner:
    """Stands in for a runner, and shows a bar while it works."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def __getattr__(self, name: str) -> Any:
        return getattr(self.runner, name)

    def map(
        self, work: Callable[[Documents], R], parts: Sequence[Part], combine: Callable[[Iterable[R]], R] | None = None
    ) -> Iterator[R]:
        counted = self.runner.map(partial(_count, work), parts, partial(_add, combine) if combine else None)
        with tqdm(unit=" documents", unit_scale=True, leave=False) as bar:
            for n_documents, result in counted:
                bar.update(n_documents)
                yield result


def _count(work: Callable[[Documents], R], batch: Documents) -> tuple[int, R]:
    return len(batch), work(batch)


def _add(combine: Callable[[Iterable[R]], R], counted: Iterable[tuple[int, R]]) -> tuple[int, R]:
    sizes = []

    def results() -> Iterator[R]:
        for size, result in counted:
            sizes.append(size)
            yield result

    combined = combine(results())
    return sum(sizes), combined
