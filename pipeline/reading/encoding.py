"""Telling a text file's encoding from all of its bytes, and reading it as text."""

import codecs
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.reading.streams import open_bytes
from pipeline.reading.table import MAX_ROW_LENGTH, ROW_TOO_LONG

log = logging.getLogger(__name__)

_BLOCK = 1 << 20
_SAMPLE = 1 << 16
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
    ("\ufeff".encode("gb18030"), "gb18030"),
)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_UTF8_HAN = r"(?:[\xe4-\xe9][\x80-\xbf]{2}){4}"
# Tense initials, the rarer vowels, and all finals but the six commonest.
_RARE_HANGUL_LETTERS = "ᄁᄄᄈᄊᄍ" + "ᅣᅤᅨᅫᅰᅱᅲ" + "ᆩᆪᆬᆭᆮᆰᆱᆲᆳᆴᆵᆶᆹᆺᆻᆽᆾᆿᇀᇁᇂ"
_REMEDY = "name it with --encoding (such as gb18030, big5 or cp1252), or save the file as UTF-8"


def detect_encoding(path: Path, given: str | None = None) -> str:
    """Return the codec to read a file with. A byte-order mark outranks ``given``, since it cannot be wrong."""
    with open_bytes(path) as stream:
        start = stream.read(_SAMPLE)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given is not None:
        name = codecs.lookup(given).name
        if name in ("utf-16", "utf-32"):
            return _unmarked_utf16(start) or f"{name}-le"
        return "gb18030" if name in ("gbk", "gb2312") else name  # files that are called GBK often hold more
    return _unmarked_utf16(start) or _byte_encoding(path)


@contextmanager
def open_text(path: Path, encoding: str, newline: str | None = None, decoder: str | None = None) -> Iterator[TextIO]:
    """Open a file as text, past any byte-order mark. Bytes that do not decode are an ``InputError``."""
    try:
        with open_bytes(path) as stream:
            mark = next((mark for mark, name in _MARKS if name == encoding), b"")
            if stream.peek(len(mark)).startswith(mark):
                stream.read(len(mark))
            with io.TextIOWrapper(stream, decoder or encoding, _handler(encoding, "strict"), newline) as text:
                yield text
    except UnicodeError:
        raise _undecodable(path, encoding) from None


@contextmanager
def open_lines(path: Path, encoding: str, newline: str | None = None) -> Iterator[Iterator[str]]:
    """Give a file's lines. One that is too long to hold is an ``InputError``."""

    def lines(text: TextIO) -> Iterator[str]:
        for number, line in enumerate(iter(lambda: text.readline(MAX_ROW_LENGTH), ""), 1):
            if len(line) == MAX_ROW_LENGTH:
                raise InputError(f"{path}, line {number:,}: {ROW_TOO_LONG}")
            yield line

    with open_text(path, encoding, newline) as text:
        yield lines(text)


@contextmanager
def open_utf8(path: Path, encoding: str) -> Iterator[Callable[[int], bytes]]:
    """Give a function that reads so many characters and the rest of their line, as UTF-8 for Arrow to check."""
    # Latin-1 carries bytes as they are, which saves decoding UTF-8 only to encode it again.
    decoder, encoder = ("latin-1", "latin-1") if encoding == "utf-8" else (encoding, "utf-8")
    with open_text(path, encoding, "", decoder) as text:

        def read(size: int) -> bytes:
            start, rest = text.read(size), text.readline(MAX_ROW_LENGTH)
            if len(rest) == MAX_ROW_LENGTH:
                raise InputError(f"{path}: {ROW_TOO_LONG}")
            return (start + rest).encode(encoder)

        yield read


def _handler(encoding: str, otherwise: str) -> str:
    """Name the handler of bytes that do not decode. Windows's GBK writes € as 0x80, which Python's codec lacks."""

    def handle(error: UnicodeError) -> tuple[str | bytes, int]:
        assert isinstance(error, UnicodeDecodeError)
        if error.object[error.start] == 0x80:
            return "€", error.start + 1
        return codecs.lookup_error(otherwise)(error)

    if encoding != "gb18030":
        return otherwise
    codecs.register_error(f"euro or {otherwise}", handle)
    return f"euro or {otherwise}"


def _undecodable(path: Path, encoding: str) -> InputError:
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, _handler(encoding, "replace")) as text:
        line = next((number for number, line in enumerate(text, 1) if "\ufffd" in line), 1)
    return InputError(
        f"{path}, line {line:,}: not valid {encoding}. Mend that line if the file is damaged or mixes encodings; "
        f"if it has another encoding, {_REMEDY}"
    )


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16 every line break and delimiter has a zero byte, always on the same side."""
    if b"\0" not in start:
        return None
    counts = {}
    for encoding in ("utf-16-le", "utf-16-be"):
        text = start.decode(encoding, "replace")
        counts[encoding] = len(text.encode("ascii", "ignore").replace(b"\0", b"")), text.count("\n") + text.count("\r")
    best = max(counts, key=lambda encoding: counts[encoding])
    n_ascii, n_breaks = counts[best]
    n_as_bytes = start.count(b"\n") + start.count(b"\r")
    # Han characters can hold a line feed's byte too, but not nearly all of the file's line feeds.
    likely = 4 * n_ascii > len(start) or (n_breaks > 0 and n_ascii > 1 and 10 * n_breaks >= n_as_bytes)
    return best if likely and n_ascii >= 2 * min(n for n, _ in counts.values()) else None


def _byte_encoding(path: Path) -> str:
    valid, sample = _scan(path)
    if valid:
        if _is_utf8_by_chance(sample):
            raise InputError(f"{path}: valid both as UTF-8 and as GBK: say which with --encoding utf-8 or gbk")
        return "utf-8"
    as_utf8 = "".join(_NOT_ASCII.findall(sample.decode("utf-8", "replace")))
    n_wide = sum("\u0800" <= character != "\ufffd" for character in as_utf8)
    n_bad = as_utf8.count("\ufffd")
    if n_wide <= 2 * n_bad and _is_chinese(sample):
        _refuse_lookalike(path, sample)
        _refuse_utf8_lines(path)
        return "gb18030"
    if len(as_utf8) >= 2 * n_bad:
        raise _undecodable(path, "utf-8")
    if _is_western(sample):
        log.warning("%s: not UTF-8, so read as Windows-1252; if that is wrong, pass --encoding", path)
        return "cp1252"
    raise InputError(f"{path}: the encoding is none of UTF-8, UTF-16, GBK and GB18030: {_REMEDY}")


def _scan(path: Path) -> tuple[bool, bytes]:
    """Return whether the whole file is UTF-8, and its first lines that hold more than ASCII."""
    valid, sample = True, b""
    with open_bytes(path) as stream:
        while (valid or len(sample) < _SAMPLE) and (block := stream.read(_BLOCK) + stream.readline(_BLOCK)):
            block += b"" if block.endswith(b"\n") else _rest_of_character(stream)
            if not block.isascii():
                valid = valid and _is_utf8(block)
                if len(sample) < _SAMPLE:
                    sample += b"\n".join(line for line in block.splitlines() if not line.isascii()) + b"\n"
    return valid, sample[:_SAMPLE]


def _rest_of_character(stream: Any) -> bytes:
    """Read the UTF-8 continuation bytes that come next, as they may in the middle of a very long line."""
    rest = b""
    while len(rest) < 3 and b"\x80" <= stream.peek(1)[:1] < b"\xc0":
        rest += stream.read(1)
    return rest


def _is_utf8(block: bytes) -> bool:
    try:
        pa.array([block]).cast(pa.string())
    except pa.ArrowInvalid:
        return False
    return True


def _refuse_utf8_lines(path: Path) -> None:
    """Rows appended in UTF-8 to a GBK file often decode without complaint, as nonsense."""
    with open_bytes(path) as stream:
        n_lines = 0
        while block := stream.read(_BLOCK) + stream.readline(_BLOCK):
            if pc.match_substring_regex(pa.array([block]), _UTF8_HAN)[0].as_py():
                for number, line in enumerate(block.split(b"\n"), n_lines + 1):
                    if re.search(_UTF8_HAN.encode(), line) and _is_utf8(line):
                        raise InputError(
                            f"{path}, line {number:,}: UTF-8 in a GBK file: save all of it in one encoding"
                        )
            n_lines += block.count(b"\n")


def _refuse_lookalike(path: Path, sample: bytes) -> None:
    """Korean and Japanese in their EUC encodings decode as everyday Han characters, but not as Chinese uses them."""
    korean = {character for character in sample.decode("cp949", "ignore") if character.isalpha() and character > "\xff"}
    n_common = sum(map(_is_common_syllable, korean))
    n_hangul = sum("가" <= character <= "힣" for character in korean)
    if len(korean) >= 5 and n_hangul >= 0.95 * len(korean) and n_common >= max(5, 0.7 * min(len(korean), 60)):
        raise InputError(f"{path}: this looks like Korean: pass --encoding cp949, or --encoding gbk if it is Chinese")
    chinese = "".join(_NOT_ASCII.findall(sample.decode("gb18030", "ignore")))
    if 6 * len(re.findall("[ぁ-ヶ]", chinese)) > len(chinese):
        raise InputError(f"{path}: this looks like Japanese: pass --encoding euc-jp, or --encoding gbk if it is not")


def _is_common_syllable(character: str) -> bool:
    """Whether a Hangul syllable is made of the letters that nine in ten are, in running text."""
    letters = unicodedata.normalize("NFD", character)
    return "가" <= character <= "힣" and not set(letters) & set(_RARE_HANGUL_LETTERS)


def _is_chinese(sample: bytes) -> bool:
    """Almost any bytes decode as GB18030, but only Chinese text comes out mostly as everyday characters."""
    runs = _NOT_ASCII.findall(sample.decode("gb18030", _handler("gb18030", "replace")))
    everyday = sum(_is_everyday(character, alone=len(run) == 1) for run in runs for character in run)
    return everyday >= 0.7 * sum(map(len, runs)) and not _is_western(sample, least=0.9)


def _is_everyday(character: str, alone: bool) -> bool:
    code = character.encode("gb18030")
    if len(code) == 4:  # no other encoding alternates high bytes and digits like this
        return character != "\ufffd"
    if code[1] >= 0xA1 and (0xA1 <= code[0] <= 0xA3 or 0xB0 <= code[0] <= 0xF7):  # GB2312's punctuation and Han
        return True
    # A traditional character; but alone among ASCII, the same bytes are more often an accent and a letter.
    return not (alone and code[1] < 0x80) and b"\xa4\x40" <= character.encode("big5", "ignore") <= b"\xc6\x7e"


def _is_western(sample: bytes, least: float = 0.6) -> bool:
    """Accents and curly quotes stand singly among ASCII letters; the bytes of Han characters come in runs."""
    runs = re.findall(rb"[\x80-\xff]+", re.sub(rb"(?:[\x81-\xfe][0-9]){2}", b"\x80\x80", sample))
    return sum(len(run) == 1 for run in runs) >= least * sum(map(len, runs))


def _is_utf8_by_chance(sample: bytes) -> bool:
    """A few GBK words can be valid UTF-8, such as 茅台; they then read as a jumble of alphabets."""
    runs = _NOT_ASCII.findall(sample.decode("utf-8", "ignore"))
    if not runs or sum(map(len, runs)) > 40 or max(map(max, runs)) >= "\u0800":
        return False
    scripts = [{unicodedata.name(c, "?").split()[0] for c in run if c >= "\xc0" and c not in "×÷"} for run in runs]
    return any(len(found) > 1 or "?" in found for found in scripts) and _is_chinese(sample)
