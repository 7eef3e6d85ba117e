"""Opening a file's bytes, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa

from pipeline.errors import InputError

_BUFFER = 1 << 16
_DOCUMENT_PARTS = ("[Content_Types].xml", "mimetype", "xl/workbook.xml")  # a workbook is a zip file too
_NOT_CONTENT = re.compile(r"(?i)(^|/)(\.|__MACOSX/|(readme|licen[cs]e)(\.\w+)?$)")
# zipfile raises RuntimeError for a password, and its subclass for a method of compression that it lacks.
_UNPACKING_FAULTS = (EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Compression:
    """How one kind of compression is recognised and undone."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the first bytes
    unpack: Callable[[BinaryIO], Any]  # gives a stream, or None for a file that is to be read as it is


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not _NOT_CONTENT.search(name)]


def _unzip(packed: BinaryIO) -> Any:
    archive = zipfile.ZipFile(packed)
    members = _members(archive)
    if any(part in members for part in _DOCUMENT_PARTS):
        return None
    if len(members) != 1:
        names = ", ".join(map(repr, members[:3])) + (", …" if len(members) > 3 else "")
        raise InputError(f"{packed.name}: the zip file holds {len(members):,} files ({names}), not one: unpack it")
    return archive.open(members[0])


COMPRESSIONS = (
    Compression("gzip", (".gz", ".gzip"), rb"\x1f\x8b", lambda packed: gzip.GzipFile(fileobj=packed)),
    Compression("bzip2", (".bz2",), rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2File),
    Compression("xz", (".xz",), rb"\xfd7zXZ", lzma.LZMAFile),
    Compression(
        "zstd",
        (".zst", ".zstd"),
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda packed: pa.CompressedInputStream(pa.PythonFile(packed, "r"), "zstd"),
    ),
    Compression("zip", (".zip",), rb"PK(\x03\x04|\x05\x06)", _unzip),
)
_PACKED_SUFFIXES = {suffix for compression in COMPRESSIONS for suffix in compression.suffixes}


def bare_name(path: Path) -> str:
    """A file's name without the ending that compression added."""
    return path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name


def unpacked_name(path: Path) -> str:
    """The name that a file would have if it were unpacked. A zip file knows it."""
    if path.suffix.lower() == ".zip" and path.is_file():
        with suppress(*_UNPACKING_FAULTS), zipfile.ZipFile(path) as archive:
            members = _members(archive)
            return PurePosixPath(members[0]).name if len(members) == 1 else path.name
    return bare_name(path)


def suffix_of(path: Path) -> str:
    """The ending that tells a file's format, in lower case and behind any compression."""
    return Path(unpacked_name(path).lower()).suffix


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file, unpacking it whatever its name. A failure to read it, then or later, is an ``InputError``."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: input is read more than once, so it cannot be a pipe: save it to a file")
        with path.open("rb") as file:
            yield _unpacked(file, path)
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror or error})") from None


@contextmanager
def open_seekable(path: Path) -> Iterator[BinaryIO]:
    """Open a file for reading in any order. A compressed one is first unpacked into a temporary file."""
    with open_bytes(path) as stream:
        if stream.seekable():
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            yield copy


def _unpacked(file: io.BufferedReader, path: Path) -> io.BufferedReader:
    start = file.peek(16)
    compression = next((each for each in COMPRESSIONS if re.match(each.signature, start)), None)
    if compression is None:
        return file
    with _explaining_damage(path, compression):
        stream = compression.unpack(file)
    if stream is None:
        file.seek(0)
        return file
    return io.BufferedReader(_Unpacking(stream, path, compression), _BUFFER)


class _Unpacking(io.RawIOBase):
    """Gives every decompressor one interface, and one way to fail."""

    def __init__(self, stream: Any, path: Path, compression: Compression) -> None:
        self._stream = stream
        self._path = path
        self._compression = compression

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _explaining_damage(self._path, self._compression):
            data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def _explaining_damage(path: Path, compression: Compression) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _UNPACKING_FAULTS as error:
        if "password" in str(error):
            raise InputError(f"{path}: the zip file has a password: unpack it") from None
        cause = f"the {compression.name} file is damaged or cut short ({error})"
        raise InputError(f"{path}: {cause}: copy it again") from None
