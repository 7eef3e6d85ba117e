"""Messages for whoever ran the command. Results go to standard output, and everything else to standard error."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pipeline.errors import NOTICE
from pipeline.runtime.clock import STATUS

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_BIDI_CONTROL = re.compile(r"[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def one_line(text: str) -> str:
    """Make a label or a file's name safe to print.

    Line breaks and escape codes become a space. Characters that reverse the direction of writing are spelt out.
    """
    text = _BIDI_CONTROL.sub(lambda found: ascii(found[0]).strip("'"), text)
    return _CONTROL.sub(" ", text).rstrip()


def show(lines: Iterable[str]) -> None:
    """Print a command's result."""
    print("\n".join(map(one_line, lines)))


def complain(message: str) -> None:
    """Print why the command failed."""
    if sys.stderr:
        print(f"hierle: error: {one_line(message)}", file=sys.stderr)


class _Handler(logging.StreamHandler):
    """The input is read, and a model trained, more than once in a run; each remark is worth one line."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def format(self, record: logging.LogRecord) -> str:
        kind = "error: " if record.levelno >= logging.ERROR else "warning: " * (record.levelno >= logging.WARNING)
        return f"hierle: {kind}{one_line(record.getMessage())}"

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() in self.said:
            return
        self.said.add(record.getMessage())
        if "tqdm" in sys.modules:  # bars may be showing; they are lifted for the message
            sys.modules["tqdm"].tqdm.write(self.format(record), sys.stderr)
        else:
            super().emit(record)


@contextmanager
def messages(quiet: bool, verbose: bool) -> Iterator[None]:
    """Send the package's log, and the warnings of its libraries, to standard error."""
    handler = _Handler()
    handler.setLevel(NOTICE if quiet else logging.INFO if verbose else STATUS)
    ours, theirs = logging.getLogger("pipeline"), logging.getLogger("py.warnings")
    level = ours.level
    ours.setLevel(logging.INFO)
    ours.addHandler(handler)
    if verbose:
        theirs.addHandler(handler)
    try:
        yield
    finally:
        ours.setLevel(level)
        ours.removeHandler(handler)
        theirs.removeHandler(handler)
