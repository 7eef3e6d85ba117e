"""Changes to a folder of results, made so that it reads as one table throughout."""

import logging
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from pipeline.inbox.names import result_path
from pipeline.inbox.results import Result, read_results, rewritten
from pipeline.runtime.atomic import rename
from pipeline.stage5_predict.footer import Origin
from pipeline.stage5_predict.parquet import check_output_file
from pipeline.stage5_predict.schema import Columns

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replacement:
    """A result in the scratch folder, where it is to go, and the results that it takes the place of."""

    result: Result
    target: Path
    replaced: Sequence[Result]


class ResultsFolder:
    """A folder that this run has locked. ``results`` are those that it held at the start."""

    def __init__(self, path: Path, scratch: Path, *, keep_partitions: bool, redo: bool) -> None:
        self.path = path
        self.results = read_results(path)
        self._scratch_paths = (scratch / f"_{number}" for number in count())
        present = self._shows_partitions()
        self.partitioned = keep_partitions if redo or present is None else present
        if self.partitioned != keep_partitions:
            begun = "with" if present else "without"
            log.warning("%s was begun %s --keep-partitions, and carries on so until --redo", path, begun)

    @property
    def has_old_names(self) -> bool:
        """Whether a result lies elsewhere than it would if it were written now."""
        return any(result.path != self.path_of(result.origin.name) for result in self.results)

    def path_of(self, name: str) -> Path:
        """Return the path of a result that is called ``name``."""
        return self.path / result_path(name, self.partitioned)

    def scratch_path(self) -> Path:
        """Return a free path from which a file can be published."""
        return next(self._scratch_paths)

    def publish(self, replacements: Iterable[Replacement]) -> None:
        """Put results in their places, in one burst that only a kill cuts short.

        An old result is first renamed to the new one's path, so that the folder never holds both.
        """
        moves = deque(
            (result.path, replacement.target)
            for replacement in replacements
            for result in (*replacement.replaced, replacement.result)
            if result.path != replacement.target
        )
        try:
            self._move_all(moves)
        except BaseException:  # such as SIGTERM
            self._move_all(moves)
            raise

    def align(self, columns: Columns) -> None:
        """Give all results the same columns."""
        uneven = [result for result in self.results if result.columns != columns]
        if uneven:
            log.info("changing the columns of %d earlier results, so that the folder stays one table", len(uneven))
        self.publish([self._rewritten(result, columns, result.path) for result in uneven])
        for result in uneven:
            result.columns = columns

    def record(self, result: Result, origin: Origin) -> None:
        """Change what a result says of its input."""
        result.origin = origin
        self.publish([self._rewritten(result, result.columns, result.path)])

    def remove(self, result: Result) -> None:
        """Remove a result whose rows another one holds."""
        result.path.unlink(missing_ok=True)
        self._remove_empty_partitions(result.path)
        self.results.remove(result)

    def rebuild(self, columns: Columns, staying: Sequence[Result], new: Sequence[Replacement]) -> None:
        """Publish ``new`` at once, with every result in ``columns`` and at the path that its name gives."""
        replacements = []
        for result in staying:
            target = self.path_of(result.origin.name)
            if result.columns != columns or result.path != target:
                check_output_file(target)
                replacements.append(self._rewritten(result, columns, target))
        for one in new:
            fits = one.result.columns == columns
            replacements.append(
                one if fits else replace(one, result=rewritten(one.result, columns, self.scratch_path()))
            )
        self.publish(replacements)

    def _rewritten(self, result: Result, columns: Columns, target: Path) -> Replacement:
        return Replacement(rewritten(result, columns, self.scratch_path()), target, [result])

    def _shows_partitions(self) -> bool | None:
        """Tell whether the results mirror their inputs' folders, or return None if no input lay in a folder."""
        if any(result.path.parent != self.path for result in self.results):
            return True
        return False if any("/" in result.origin.name for result in self.results) else None

    def _move_all(self, moves: deque[tuple[Path, Path]]) -> None:
        while moves:
            path, target = moves[0]
            if path.exists():
                rename(path, target)
                self._remove_empty_partitions(path)
            moves.popleft()

    def _remove_empty_partitions(self, path: Path) -> None:
        with suppress(OSError):
            for folder in path.parents:
                if self.path not in folder.parents or folder.name.startswith("_"):  # the scratch folder may lie inside
                    break
                folder.rmdir()
