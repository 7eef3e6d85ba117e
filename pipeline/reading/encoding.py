"""Turning a file's bytes into text: chardet names the encoding, and the decoding is strict."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TextIO

from pipeline.errors import InputError
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG

_CANDIDATES = "utf-8 utf-16-le utf-16-be gb18030 big5hkscs cp932 cp949 cp1252"
# Cyrillic, Greek, Hebrew, Arabic and Thai. Almost any bytes are valid in these, so a lone é or a short Chinese word
# could pass for them. They are candidates only where words beyond ASCII have this many different bytes.
_ALPHABETS, _MIN_LETTERS = " cp1251 koi8-r cp1253 cp1255 cp1256 cp874", 12
_SAMPLE = 1 << 16  # bytes
_BLOCK = 1 << 16  # characters


def detect_encoding(path: Path, given: str | None = None, likely: str | None = None) -> str:
    """Return the codec to read a file with. Unicode outranks ``likely``, and a byte-order mark even ``given``."""
    with open_bytes(path) as stream:
        start = stream.read(_SAMPLE)
        for marked in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8", "gb18030"):
            if start.startswith("\ufeff".encode(marked)):
                return marked
        if given is None and b"\0" in start:  # as in UTF-16, whose lines cannot be told apart as bytes
            given = _named_by_chardet(start)
        elif given is None:
            sample = _lines_beyond_ascii(start, stream)
            with suppress(UnicodeDecodeError):  # UTF-8 proves itself, and chardet takes a tenth of a second to load
                # A bad byte after ten good lines is damage, which the strict decoding will report.
                codecs.getincrementaldecoder("utf-8")().decode(b"".join(sample.splitlines(keepends=True)[:10]))
                return "utf-8"
            given = likely or _named_by_chardet(sample)
    name = codecs.lookup(given).name
    return {"gbk": "gb18030", "gb2312": "gb18030", "utf-16": "utf-16-le", "utf-8-sig": "utf-8"}.get(name, name)


def _lines_beyond_ascii(block: bytes, rest: BinaryIO) -> bytes:
    """Only these lines show the encoding, and the first of them may come late."""
    sample = b""
    while len(sample) < _SAMPLE and (block := block + rest.readline(MAX_ROW_LENGTH)):
        if not block.isascii():
            sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
        block = rest.read(_SAMPLE)
    return sample[:_SAMPLE]


def _named_by_chardet(sample: bytes) -> str:
    import chardet

    if b"\0" not in sample:  # Windows's GBK writes € as 0x80, which Python's codec lacks: it is shown as a ¥
        sample = re.sub(rb"([\x81-\xfe][\x30-\xfe])|\x80", lambda found: found[1] or b"\xa3\xa4", sample)
    n_letters = len(set(b"".join(re.findall(rb"[\x80-\xff]{3,}", sample))))
    candidates = _CANDIDATES + _ALPHABETS * (n_letters >= _MIN_LETTERS)
    found = chardet.detect(sample, include_encodings=candidates.split(), compat_names=False, no_match_encoding="utf-8")
    return found["encoding"] or "utf-8"


@contextmanager
def open_text(path: Path, encoding: str, newline: str | None = None) -> Iterator[TextIO]:
    """Open a file as text, past any byte-order mark. Bytes that do not decode are an ``InputError``."""
    try:
        with open_bytes(path) as stream:
            mark = "\ufeff".encode(encoding, "ignore")
            stream.read(len(mark) if stream.peek(4).startswith(mark) else 0)
            errors = "hierle-euro" if encoding == "gb18030" else "strict"
            with io.TextIOWrapper(stream, encoding, errors, newline) as text:
                yield text
    except UnicodeDecodeError:
        with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
            line = next((number for number, line in enumerate(text, 1) if "\ufffd" in line), 1)
        raise InputError(
            f"{path}, line {line:,}: not valid {encoding}. Mend that line if the file is damaged or mixes encodings; "
            "if it has another encoding, name it with --encoding (such as gb18030, big5 or cp1252)"
        ) from None


def read_text(path: Path, likely: str | None = None) -> str:
    """Read all of a small file. ``likely`` is its encoding unless it is Unicode."""
    with open_text(path, detect_encoding(path, likely=likely)) as text:
        return text.read()


def read_blocks(path: Path, encoding: str, newline: str | None = None) -> Iterator[str]:
    """Yield a file's text in blocks of whole lines. A line that is too long to hold is an ``InputError``."""
    with open_text(path, encoding, newline) as text:
        while start := text.read(_BLOCK):
            if len(rest := text.readline(MAX_ROW_LENGTH)) == MAX_ROW_LENGTH:
                raise InputError(f"{path}: {ROW_TOO_LONG}")
            yield start + rest


def read_lines(path: Path, encoding: str, newline: str | None = None) -> Iterator[str]:
    return chain.from_iterable(io.StringIO(block, newline="") for block in read_blocks(path, encoding, newline))


def _euro(error: UnicodeError) -> tuple[str, int]:
    if isinstance(error, UnicodeDecodeError) and error.object[error.start] == 0x80:
        return "€", error.start + 1
    raise error


codecs.register_error("hierle-euro", _euro)
