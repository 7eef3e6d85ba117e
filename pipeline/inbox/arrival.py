"""An input file, as a run into a folder of results finds it."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import xxhash

from pipeline.errors import InputError
from pipeline.inbox.results import Result
from pipeline.reading import InputFile
from pipeline.reading.exclusions import real_path
from pipeline.reading.stamps import Stamps
from pipeline.runtime.digest import file_digest
from pipeline.stage5_predict.footer import Origin
from pipeline.stage5_predict.inputs import FileError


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
        return real_path(self.file.path.absolute().parents[self.file.source.count("/")])

    @cached_property
    def place(self) -> Path:
        """Where the file is. A link to a folder may point elsewhere tomorrow, so the folder itself is named."""
        return real_path(self.file.path.parent) / self.file.path.name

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

    def check_unchanged(self) -> None:
        """Raise FileError if the file has been written or removed since this run first looked at it."""
        try:
            Stamps({self.file.path: self.stamp}).check()
        except InputError as error:
            raise FileError(str(error)) from None

    def origin(self, folder: Path, source: str, name: str) -> Origin:
        """Describe the file for its result's footer."""
        digest = self.digest
        self.check_unchanged()
        assert self.stamp is not None, "a file that has a digest has a stamp"
        return Origin(self.stamp, digest, source, name, *written_place(self.place, folder))

    def relocated(self, origin: Origin, folder: Path) -> Origin:
        """Return ``origin`` with the file's present place. One that never had a place is left as it is."""
        place, place_digest = written_place(self.place, folder)
        return origin if origin.place in (None, place) else replace(origin, place=place, place_digest=place_digest)


def written_place(place: Path, folder: Path) -> tuple[str, str]:
    """Return a place as a footer records it: relative to the results, and as a digest of its absolute path."""
    try:
        relative = Path(os.path.relpath(place, folder))
    except ValueError:  # another drive
        relative = place
    return relative.as_posix(), xxhash.xxh3_64_hexdigest(os.fsencode(place))
