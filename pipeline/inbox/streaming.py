"""Predict many files in one map, so that no core waits between them, and let each fail on its own."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict.file import Answers
from pipeline.stage5_predict.inputs import FileError

log = logging.getLogger(__name__)


class FileStream:
    """The answers to the parts of several files, which must be taken a file at a time, in order."""

    def __init__(
        self, work: Callable[[Documents], Answers], files: Sequence[tuple[Path, Sequence[Part]]], runner: Runner
    ) -> None:
        parts = [_EndedPart(part, path) for path, parts in files for part in parts]
        self._items = runner.map(_PassingEnds(work), parts)
        self._n_parts = iter([len(parts) for _, parts in files])
        self._n_left = 0  # the parts of the present file that have not ended

    def next_file(self) -> Iterator[Answers]:
        """Skip what is left of the last file, and yield the next one's answers. A failure raises FileError."""
        while self._n_left:
            self._take()
        self._n_left = next(self._n_parts)
        return self._answers()

    def _answers(self) -> Iterator[Answers]:
        while self._n_left:
            item = self._take()
            if isinstance(item, Answers):
                yield item
            elif item.failure is not None:
                raise FileError(item.failure)

    def _take(self) -> "Answers | _End":
        item = next(self._items)
        self._n_left -= isinstance(item, _End)
        return item


def failure_message(path: Path, error: Exception) -> str:
    """Say why a file could not be read, whatever it did to its reader."""
    if isinstance(error, InputError):
        return str(error) if path.name in str(error) else f"{path}: {error}"
    log.debug("reading %s failed", path, exc_info=error)
    return f"{path}: the file cannot be read ({getattr(error, 'strerror', None) or repr(error)})"


@dataclass(frozen=True)
class _End:
    """Follows the last batch of a part, with the reason if that part could not be read to its end."""

    failure: str | None = None

    def __len__(self) -> int:
        return 0  # rows, for a progress bar


@dataclass(frozen=True)
class _EndedPart:
    """A part that reports its end or its failure among its batches."""

    part: Part
    path: Path

    def batches(self) -> Iterator[Any]:
        try:
            yield from self.part.batches()
        except Exception as error:  # whatever one file does to its reader, the others are done
            yield _End(failure_message(self.path, error))
        else:
            yield _End()


@dataclass(frozen=True)
class _PassingEnds:
    work: Callable[[Documents], Answers]

    def __call__(self, item: Documents | _End) -> Answers | _End:
        return item if isinstance(item, _End) else self.work(item)
