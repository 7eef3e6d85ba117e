"""Which earlier result belongs to which input, so that every input row has exactly one result.

An input is known by its place. One at a new place is known by its bytes, if they are those of a file that has gone: it
was renamed or moved. Anything else is a new input, and gets a result of its own, whatever it is called.
"""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath

import xxhash

from pipeline.reading import InputFile
from pipeline.reading.files import source_name
from pipeline.runtime.digest import file_digest
from pipeline.stage5_predict.footer import Origin
from pipeline.stage5_predict.inputs import check_unchanged, identity, stamp_of
from pipeline.stage5_predict.names import partitions
from pipeline.stage5_predict.results import Result


@dataclass(eq=False)
class Arrival:
    """An input file of this run, with what the folder of results already holds for it."""

    file: InputFile
    stamp: list[int] | None
    own: Result | None = None  # made from this input, perhaps when it had other bytes
    former: Result | None = None  # made from these bytes, under a name that has gone

    @cached_property
    def base(self) -> Path:
        """The folder that the file's source is relative to."""
        return self.file.path.absolute().parents[self.file.source.count("/")].resolve()

    @cached_property
    def place(self) -> Path:
        """Where the file is. A link to a folder may point elsewhere tomorrow, so the folder itself is named."""
        return self.file.path.parent.resolve() / self.file.path.name

    @cached_property
    def digest(self) -> str:
        """The digest of the file's bytes."""
        return file_digest(self.file.path)

    @property
    def replaced(self) -> list[Result]:
        """The results that a new one for this file takes the place of."""
        return [result for result in (self.former, self.own) if result]

    def has_bytes_of(self, result: Result) -> bool:
        """Tell whether the file holds what ``result`` was made from. It is read only if its size cannot tell."""
        then = result.origin
        if self.stamp is None or self.stamp[0] != then.stamp[0]:
            return False
        try:
            return self.stamp == then.stamp or self.digest == then.digest
        except (OSError, ValueError):  # the failure is reported when the file is predicted
            return False

    def origin(self, folder: Path, source: str, name: str) -> Origin:
        """Describe the file for its result's footer."""
        digest = self.digest
        check_unchanged(self.file.path, self.stamp)
        assert self.stamp is not None, "a file that has a digest has a stamp"
        return Origin(self.stamp, digest, source, name, *_written_place(self.place, folder))

    def relocated(self, origin: Origin, folder: Path) -> Origin:
        """Return ``origin`` with the file's present place. One that never had a place is left as it is."""
        place, place_digest = _written_place(self.place, folder)
        return origin if origin.place in (None, place) else replace(origin, place=place, place_digest=place_digest)


def match(files: Sequence[InputFile], results: Sequence[Result], folder: Path) -> list[Arrival]:
    """Pair the inputs with the results in ``folder``, which is a real path. The surest evidence comes first."""
    matcher = _Matcher([Arrival(file, stamp_of(file.path)) for file in files], results, folder)
    matcher.by_place()
    matcher.by_link()
    matcher.by_source(need_same_bytes=True)
    matcher.by_source(need_same_bytes=False)
    matcher.by_bytes()
    return matcher.arrivals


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
                self._claim(arrival, recorded.get(_written_place(arrival.place, self.folder)[which]))

    def by_link(self) -> None:
        """The place that the result records is another link to the input."""
        if arrivals := self._unmatched():
            linked = {identity(place): result for result in self.unclaimed if (place := self._place_of(result))}
            linked.pop(None, None)
            for arrival in arrivals:
                self._claim(arrival, linked.get(identity(arrival.file.path)))

    def by_source(self, need_same_bytes: bool) -> None:
        """An older result records no place, and has the input's source, perhaps with folders before it."""
        placeless = {result.origin.source: result for result in self.unclaimed if result.origin.place is None}
        for arrival in self._unmatched() if placeless else ():
            for result in filter(None, map(placeless.get, _sources_with_folders(arrival.file))):
                if arrival.has_bytes_of(result) if need_same_bytes else not _lies_next_door(result, arrival):
                    self._claim(arrival, result)

    def by_bytes(self) -> None:
        """The input has the bytes of a result's: under the same source it was moved, and else perhaps renamed."""
        same_size = defaultdict(list)
        for result in self.unclaimed:
            same_size[result.origin.stamp[0]].append(result)

        def twins(arrival: Arrival) -> Iterator[Result]:
            found = same_size.get(arrival.stamp[0], ()) if arrival.stamp else ()
            return (result for result in found if result in self.unclaimed and self._could_be(arrival, result))

        moved_folders = set()
        for arrival in self._unmatched():
            if moved := next((twin for twin in twins(arrival) if twin.origin.source == arrival.file.source), None):
                self._claim(arrival, moved)
                moved_folders.add((self._base_of(moved), arrival.base))
        self._follow_folders(moved_folders)
        for arrival in self.arrivals:
            if arrival.own is None or not arrival.has_bytes_of(arrival.own):
                arrival.former = next((twin for twin in twins(arrival) if self._has_gone(twin, arrival)), None)
                if arrival.former:
                    del self.unclaimed[arrival.former]

    def _follow_folders(self, moved_folders: set[tuple[Path | None, Path]]) -> None:
        """A file that has changed cannot show that it was moved, but the unchanged files of its folder can."""
        for old, new in moved_folders:
            if old and not old.exists():
                left = {result.origin.source: result for result in self.unclaimed if self._base_of(result) == old}
                for arrival in self._unmatched():
                    if arrival.base == new:
                        self._claim(arrival, left.get(arrival.file.source))

    def _could_be(self, arrival: Arrival, result: Result) -> bool:
        """Equal bytes in another ``key=value`` folder are other rows, unless the file's time shows a move."""
        place = self._place_of(result) or arrival.base / result.origin.source
        elsewhere = partitions(PurePosixPath(place)) != partitions(PurePosixPath(arrival.place))
        if elsewhere and arrival.stamp and arrival.stamp[1] != result.origin.stamp[1]:
            return False
        return arrival.has_bytes_of(result)

    def _has_gone(self, result: Result, arrival: Arrival) -> bool:
        return identity(self._place_of(result) or arrival.base / result.origin.source) is None

    def _place_of(self, result: Result) -> Path | None:
        place = result.origin.place
        return None if place is None else Path(os.path.normpath(self.folder / place))

    def _base_of(self, result: Result) -> Path | None:
        place = self._place_of(result)
        return place and Path(*place.parts[: -1 - result.origin.source.count("/")])

    def _unmatched(self) -> list[Arrival]:
        return [arrival for arrival in self.arrivals if arrival.own is None]

    def _claim(self, arrival: Arrival, result: Result | None) -> None:
        if arrival.own is None and result is not None and result in self.unclaimed:
            arrival.own = result
            del self.unclaimed[result]


def _written_place(place: Path, folder: Path) -> tuple[str, str]:
    """Return a place as a footer records it: relative to the results, and as a digest of its absolute path."""
    try:
        relative = Path(os.path.relpath(place, folder))
    except ValueError:  # another drive
        relative = place
    return relative.as_posix(), xxhash.xxh3_64_hexdigest(os.fsencode(place))


def _sources_with_folders(file: InputFile) -> list[str]:
    """List the file's source with every number of its folders before it, longest first."""
    path = Path(os.path.normpath(file.path.absolute()))
    return [source_name(path, base) for base in reversed(path.parents[file.source.count("/") :])]


def _lies_next_door(result: Result, arrival: Arrival) -> bool:
    """Tell whether the very file that a result was made from lies in a folder beside the input's."""
    others = arrival.base.parent.glob(f"*/{glob.escape(result.origin.source)}")
    return any(stamp_of(other) == result.origin.stamp for other in others)
