"""Opening a file's bytes, unpacked if it is compressed, and noticing if they change."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO

from xopen import xopen

from pipeline.errors import InputError
from pipeline.runtime.digest import file_stamp

_PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".zip")
_ZIP = (b"PK\3\4", b"PK\5\6")
_DOCUMENT_PARTS = ("[Content_Types].xml", "mimetype", "xl/workbook.xml")  # a workbook is a zip file too
_NOT_CONTENT = re.compile(r"(?i)(^|/)(\.|__MACOSX/|(readme|licen[cs]e)(\.\w+)?$)|/$")


class Stamps(dict[Path, list[int] | None]):
    """The sizes and times that some files had before they were first read."""

    @classmethod
    def of(cls, paths: Iterable[Path]) -> "Stamps":
        return cls({path.absolute(): file_stamp(path) for path in paths})

    def check(self) -> None:
        """Raise InputError if any file has been written since. Equal contents are no excuse: a pass may be short."""
        for path, stamp in self.items():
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


def bare_name(path: Path) -> str:
    """A file's name without the ending that compression added."""
    return path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name


def unpacked_name(path: Path) -> str:
    """The name that a file would have if it were unpacked. A zip file knows it."""
    if path.suffix.lower() == ".zip" and path.is_file():
        with suppress(Exception), zipfile.ZipFile(path) as archive:  # damage is reported when the file is read
            members = _members(archive)
            return PurePosixPath(members[0]).name if len(members) == 1 else path.name
    return bare_name(path)


def suffix_of(path: Path) -> str:
    """The ending that tells a file's format, in lower case and behind any compression."""
    return Path(unpacked_name(path).lower()).suffix


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file, unpacking it whatever its name. A failure to read it, then or later, is an ``InputError``."""
    is_packed = False
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: input is read more than once, so it cannot be a pipe: save it to a file")
        # xopen trusts a name above the content, so it is given a file that has none.
        with path.open("rb", buffering=0) as named, open(named.fileno(), "rb", closefd=False) as file:
            start = file.peek(4)[:4]
            kind: Any = "zst" if start[1:] == b"*M\x18" else None  # pzstd begins with a frame that xopen misses
            is_packed = start in _ZIP
            stream: Any = _unzipped(file, path) if is_packed else xopen(file, "rb", threads=0, format=kind)
            is_packed = stream is not file
            yield io.BufferedReader(stream, 1 << 16) if is_packed else file
    except (InputError, MemoryError, UnicodeError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        if is_packed and "password" in str(error):
            raise InputError(f"{path}: the zip file has a password: unpack it") from None
        if is_packed:
            raise InputError(f"{path}: the compressed file is damaged or cut short ({error}): copy it again") from None
        if isinstance(error, OSError):
            raise InputError(f"{path}: the file cannot be read ({error.strerror or error})") from None
        raise


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not _NOT_CONTENT.search(name)]


def _unzipped(file: BinaryIO, path: Path) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    members = _members(archive)
    if any(part in members for part in _DOCUMENT_PARTS):
        file.seek(0)
        return file
    if len(members) != 1:
        names = ", ".join(map(repr, members[:3])) + (", …" if len(members) > 3 else "")
        raise InputError(f"{path}: the zip file holds {len(members):,} files ({names}), not one: unpack it")
    return archive.open(members[0])
