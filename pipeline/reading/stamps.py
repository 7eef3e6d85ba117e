"""Noticing that a file has changed between, or during, the passes over it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.runtime.digest import file_stamp


@dataclass(frozen=True)
class Stamps:
    """The sizes and times that some files had before they were first read."""

    before: dict[Path, list[int] | None] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: Iterable[Path]) -> "Stamps":
        """Stamp the files as they are."""
        return cls({path.absolute(): file_stamp(path) for path in paths})

    def only(self, path: Path) -> "Stamps":
        """Keep one file's stamp, if it has one."""
        path = path.absolute()
        return Stamps({path: self.before[path]} if path in self.before else {})

    def check(self) -> None:
        """Raise InputError if any file has been written since. Equal contents are no excuse: a pass may be short."""
        for path, stamp in self.before.items():
            if file_stamp(path) != stamp:
                raise InputError(f"{path}: the file changed while it was being read: run again when it is complete")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Check before and after a pass, and when it fails: a change is then the real cause."""
        self.check()
        try:
            yield
        except InputError:
            self.check()
            raise
        self.check()

    def __reduce__(self) -> tuple[type["Stamps"], tuple[()]]:
        return Stamps, ()  # a cluster's worker may hold its own copy of a file, with other times
