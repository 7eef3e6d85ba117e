"""The input files of a run, and how they stand to the inputs of the earlier results."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.inbox.results import Result, place_digest
from pipeline.inbox.rows import Relation, Rows
from pipeline.reading.files import InputFile, file_identity, real_path, source_name
from pipeline.reading.streams import Stamps, bare_name
from pipeline.runtime.digest import file_digest, file_stamp


@dataclass(eq=False)
class Arrival:
    """An input file of this run."""

    file: InputFile
    stamp: list[int] | None
    base: Path  # the input folder, which the file's source is relative to
    place: Path  # a link to a folder may point elsewhere tomorrow, so the folder itself is named
    own: Result | None = None  # the latest result from this place, perhaps of other bytes
    called: dict[str, str] = field(default_factory=dict)  # the ``source`` and ``name`` of its next result

    @cached_property
    def digest(self) -> str:
        return file_digest(self.file.path)

    def has_bytes_of(self, result: Result) -> bool:
        """Tell whether the file holds what ``result`` was made from. It is read only if its size cannot tell."""
        with suppress(OSError, ValueError):  # the failure is reported when the file is predicted
            if self.stamp and self.stamp[0] == result.input["stamp"][0]:
                return self.stamp == result.input["stamp"] or self.digest == result.input["digest"]
        return False

    def change(self) -> Exception | None:
        """Return the failure of a file that has been written or removed since this run first saw it."""
        try:
            Stamps({self.file.path: self.stamp}).check()
        except InputError as error:
            return error
        return None

    def has_grown_from(self, result: Result) -> bool:
        """Tell whether the file begins with what ``result`` was made from, which may have ended in half a row."""
        with suppress(OSError, ValueError):
            return file_digest(self.file.path, result.input["stamp"][0]) == result.input["digest"]
        return False

    def is_cut_short(self, result: Result, rows: Rows) -> bool:
        """Tell whether the file's ``rows`` are only the first of ``result``, and perhaps half of the next."""
        if not self.stamp or self.stamp[0] >= result.input["stamp"][0] or len(rows) >= result.n_rows:
            return False
        n_whole = len(rows)
        if n_whole > 1 and self.place.suffix in (".csv", ".tsv", ".txt"):
            with suppress(OSError), self.place.open("rb") as file:
                file.seek(self.stamp[0] - 1)
                n_whole -= file.read(1) not in b"\r\n\0"
        return np.array_equal(rows.digests[:n_whole], result.rows().digests[:n_whole])

    def names(self, n_folders: int = 0) -> list[str]:
        """List the file's source with ``n_folders`` of the folders above it, and then with more."""
        folders = [source_name(Path(folder), Path()) for folder in self.base.parts[1:]]
        counts = range(min(n_folders, len(folders)), len(folders) + 1)
        return ["/".join([*folders[len(folders) - n :], self.file.source]) for n in counts]


class Inbox:
    """Finds each input's own result, and corrects the places of the results whose inputs have moved."""

    def __init__(self, files: Sequence[InputFile], results: Sequence[Result]) -> None:
        arrivals, real = [], cache(real_path)
        for file in files:
            base = real(file.path.absolute().parents[file.source.count("/")])
            arrivals.append(Arrival(file, file_stamp(file.path), base, real(file.path.parent) / file.path.name))
        self.arrivals = sorted(arrivals, key=lambda one: one.stamp[1] if one.stamp else 0)  # the latest text stands
        self._at = {arrival.place: arrival for arrival in arrivals}
        self._tables = {file.delta_table for file in files if file.delta_table}
        lost = [result for result in results if result.place not in self._at]
        if lost and (new := self._at.keys() - {result.place for result in results}):
            self._relocate(lost, [arrival for arrival in arrivals if arrival.place in new])
        for result in results:
            if result.place in self._at:
                self._at[result.place].own = result
        placeless = {result.input["source"]: result for result in results if result.place is None}
        for arrival in arrivals:  # a result of the first release, whose input has changed
            arrival.own = arrival.own or placeless.pop(arrival.file.source, None)

    def has_left(self, result: Result) -> bool:
        """Tell whether the file that a result was made from is no longer at its place."""
        if result.place is None:
            return True
        if arrival := self._at.get(result.place):
            return arrival.own is not result or not arrival.has_bytes_of(result)
        return not os.path.lexists(result.place) or any(map(result.place.is_relative_to, self._tables))

    def relation(self, result: Result, arrival: Arrival) -> Relation | None:
        """Tell how a result's input stands to ``arrival``, or return None if their rows cannot be the same."""
        if result is arrival.own and arrival.has_grown_from(result):
            return Relation.CONTAINED
        place, has_left = result.place or arrival.base / result.input["source"], self.has_left(result)
        # Folders such as dt=2 or 2026-12-02 hold other rows than their siblings, however alike.
        mark = "=" if arrival.file.delta_table else r"[=\d]"
        before, now = ({name for name in one.parent.parts if re.search(mark, name)} for one in (place, arrival.place))
        is_sibling = bool(before - now and now - before)
        if has_left and arrival.has_bytes_of(result):
            is_moved = arrival.stamp is not None and arrival.stamp[1] == result.input["stamp"][1]
            return Relation.CONTAINED if is_moved or not is_sibling else None
        if stem_of(place) == stem_of(arrival.place):
            return Relation.REPLACED
        if is_sibling or not (place.is_relative_to(arrival.base) or place.parent == arrival.place.parent):
            return None
        if not has_left:
            return Relation.BESIDE if before == now else None
        return Relation.REPLACED if arrival.file.delta_table else Relation.GONE

    def _relocate(self, lost: Sequence[Result], new: Sequence[Arrival]) -> None:
        """Look among the ``new`` files for the inputs of the results that are not where the results say."""
        by_path = {place_digest(arrival.place): arrival for arrival in new}  # the results alone were moved
        by_link = {file_identity(arrival.place): arrival for arrival in new}
        by_name = defaultdict(list)
        for arrival in new:
            by_name[arrival.place.name].append(arrival)
        taken, moves = set(), {}
        for result in reversed(lost):
            old = result.place
            found = by_path.get(result.input["place_digest"]) or (old and by_link.get(file_identity(old)))
            namesakes = by_name[(old or Path(result.input["source"])).name]
            if found := found or next((one for one in _moved(result, namesakes) if one not in taken), None):
                result.place, result.is_changed = found.place, True
                taken.add(found)
                if old and old.as_posix().endswith(f"/{found.file.source}"):
                    moves[old.parents[found.file.source.count("/")]] = found.base
        for old, base in moves.items():  # a file that has changed cannot show that it moved, but its neighbours can
            for result in () if old.exists() else lost:
                if result.place and result.place.is_relative_to(old):
                    result.place, result.is_changed = base / result.place.relative_to(old), True


def stem_of(place: Path) -> tuple[Path, str]:
    """Return what the places of ``a.xls``, ``a.xlsx`` and ``a.csv.gz`` have in common."""
    return place.parent, Path(bare_name(place)).stem


def _moved(result: Result, namesakes: Sequence[Arrival]) -> Iterator[Arrival]:
    """Yield the files that may be a result's input, moved with its whole input folder."""
    old = result.place
    for arrival in namesakes:
        if old is None:
            has_name = result.input["source"] in arrival.names()
        else:
            before, now = ([name for name in one.parts if "=" in name] for one in (old, arrival.place))
            has_name = old.as_posix().endswith(f"/{arrival.file.source}") and before == now and not old.exists()
        if has_name and arrival.has_bytes_of(result):
            yield arrival
