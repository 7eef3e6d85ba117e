"""Which earlier result belongs to which input, so that every input row has exactly one result.

An input is known by its place. One at a new place is known by its bytes, if they are those of a file that has gone: it
was renamed or moved. Anything else is a new input, and gets a result of its own, whatever it is called.
"""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError
from pipeline.inbox.arrival import Arrival, written_place
from pipeline.inbox.names import partitions
from pipeline.inbox.results import Result
from pipeline.reading import InputFile
from pipeline.reading.files import source_name
from pipeline.reading.lakes import table_holding
from pipeline.runtime.digest import file_stamp


def match(files: Sequence[InputFile], results: Sequence[Result], folder: Path) -> list[Arrival]:
    """Pair the inputs with the results in ``folder``, which is a real path. The surest evidence comes first."""
    matcher = _Matcher([Arrival(file, file_stamp(file.path)) for file in files], results, folder)
    matcher.by_place()
    matcher.by_link()
    matcher.by_source(need_same_bytes=True)
    matcher.by_source(need_same_bytes=False)
    matcher.by_bytes()
    return matcher.arrivals


def superseded(files: Sequence[InputFile], results: Sequence[Result]) -> list[Result]:
    """Find the results of files that a Delta table has replaced. The table's present files hold their rows."""
    tables: dict = {}
    roots = {file.delta_table for file in files if file.delta_table}
    found = []
    for result in results:
        guesses = [place for root in roots if (place := root / result.origin.source).exists()]
        for place in [result.place] if result.place else guesses[:1]:
            with suppress(InputError):  # a log that cannot be read is reported when its table is the input
                table = table_holding(place.parent, tables) if place.suffix == ".parquet" else None
                if table and place not in table.files:
                    found.append(result)
    return found


class _Matcher:
    def __init__(self, arrivals: list[Arrival], results: Sequence[Result], folder: Path) -> None:
        self.arrivals = arrivals
        self.folder = folder
        self.unclaimed = dict.fromkeys(results)  # a set that keeps its order

    def by_place(self) -> None:
        """The input lies where the result says: relative to the results, or else on this machine."""
        relative = {result.origin.place: result for result in self.unclaimed}
        absolute = {result.origin.place_digest: result for result in self.unclaimed}
        for which, recorded in enumerate((relative, absolute)):
            for arrival in self._unmatched():
                self._claim(arrival, recorded.get(written_place(arrival.place, self.folder)[which]))

    def by_link(self) -> None:
        """The place that the result records is another link to the input."""
        if arrivals := self._unmatched():
            linked = {_identity(place): result for result in self.unclaimed if (place := result.place)}
            linked.pop(None, None)
            for arrival in arrivals:
                self._claim(arrival, linked.get(_identity(arrival.file.path)))

    def by_source(self, need_same_bytes: bool) -> None:
        """An older result records no place, and has the input's source, perhaps with folders before it."""
        placeless = {result.origin.source: result for result in self.unclaimed if result.origin.place is None}
        for arrival in self._unmatched() if placeless else ():
            for result in filter(None, map(placeless.get, _sources_with_folders(arrival.file))):
                if arrival.has_bytes_of(result) if need_same_bytes else not _lies_next_door(result, arrival):
                    self._claim(arrival, result)

    def by_bytes(self) -> None:
        """The input has the bytes of a file that has gone: it was moved with its folder, or else renamed."""
        same_size = defaultdict(list)
        for result in self.unclaimed:
            same_size[result.origin.stamp[0]].append(result)

        def former_selves(arrival: Arrival) -> Iterator[Result]:
            found = same_size.get(arrival.stamp[0], ()) if arrival.stamp else ()
            return (result for result in found if result in self.unclaimed and _has_become(result, arrival))

        moved_folders = set()
        for arrival in self._unmatched():
            for result in former_selves(arrival):
                if result.origin.source == arrival.file.source and _share_partitions(result, arrival):
                    self._claim(arrival, result)
                    moved_folders.add((_base_of(result), arrival.base))
                    break
        self._follow_folders(moved_folders)
        for arrival in self.arrivals:
            if arrival.own is None or not arrival.has_bytes_of(arrival.own):
                arrival.former = next(former_selves(arrival), None)
                if arrival.former:
                    del self.unclaimed[arrival.former]

    def _follow_folders(self, moved_folders: set[tuple[Path | None, Path]]) -> None:
        """A file that has changed cannot show that it was moved, but the unchanged files of its folder can."""
        for old, new in moved_folders:
            if old and not old.exists():
                left = {result.origin.source: result for result in self.unclaimed if _base_of(result) == old}
                for arrival in self._unmatched():
                    if arrival.base == new:
                        self._claim(arrival, left.get(arrival.file.source))

    def _unmatched(self) -> list[Arrival]:
        return [arrival for arrival in self.arrivals if arrival.own is None]

    def _claim(self, arrival: Arrival, result: Result | None) -> None:
        if arrival.own is None and result is not None and result in self.unclaimed:
            arrival.own = result
            del self.unclaimed[result]


def _has_become(result: Result, arrival: Arrival) -> bool:
    """Tell whether a result's input has gone, and has turned up as ``arrival``.

    Equal bytes in another ``key=value`` folder are other rows, unless the modification time shows a move.
    """
    if arrival.stamp is None or not arrival.has_bytes_of(result) or file_stamp(_likely_place(result, arrival)):
        return False
    return arrival.stamp[1] == result.origin.stamp[1] or _share_partitions(result, arrival)


def _share_partitions(result: Result, arrival: Arrival) -> bool:
    return partitions(_likely_place(result, arrival)) == partitions(arrival.place)


def _likely_place(result: Result, arrival: Arrival) -> Path:
    return result.place or arrival.base / result.origin.source


def _base_of(result: Result) -> Path | None:
    """Return the folder that a result's source is relative to, if it records a place."""
    return result.place and Path(*result.place.parts[: -1 - result.origin.source.count("/")])


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all links to a file have in common. Some network file systems number no files."""
    try:
        found = path.stat()
    except OSError:
        return None
    return (found.st_dev, found.st_ino) if found.st_ino else None


def _sources_with_folders(file: InputFile) -> list[str]:
    """List the file's source with every number of its folders before it, longest first."""
    path = Path(os.path.normpath(file.path.absolute()))
    return [source_name(path, base) for base in reversed(path.parents[file.source.count("/") :])]


def _lies_next_door(result: Result, arrival: Arrival) -> bool:
    """Tell whether the very file that a result was made from lies in a folder beside the input's."""
    others = arrival.base.parent.glob(f"*/{glob.escape(result.origin.source)}")
    return any(file_stamp(other) == result.origin.stamp for other in others)
