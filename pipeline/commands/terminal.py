"""Messages for whoever ran the command. Results go to standard output, and everything else to standard error."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pipeline.errors import NOTICE
from pipeline.runtime.clock import STATUS

MAX_WARNINGS = 50  # that are kept for the run record and the report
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

    def __init__(self, least_shown: int) -> None:
        super().__init__()
        self.least_shown = least_shown
        self.said: set[str] = set()
        self.warnings: list[str] = []

    def format(self, record: logging.LogRecord) -> str:
        kind = "error: " if record.levelno >= logging.ERROR else "warning: " * (record.levelno >= logging.WARNING)
        return f"hierle: {kind}{one_line(record.getMessage())}"

    def emit(self, record: logging.LogRecord) -> None:
        message, is_warning = record.getMessage(), record.levelno >= logging.WARNING and record.name != "py.warnings"
        if is_warning and len(self.warnings) < MAX_WARNINGS and message not in self.warnings:
            self.warnings.append(message)
        if record.levelno < self.least_shown or message in self.said:
            return
        self.said.add(message)
        if "tqdm" in sys.modules:  # bars may be showing; they are lifted for the message
            sys.modules["tqdm"].tqdm.write(self.format(record), sys.stderr)
        else:
            super().emit(record)


@contextmanager
def messages(quiet: bool, verbose: bool) -> Iterator[list[str]]:
    """Send the package's log, and its libraries' warnings, to standard error. Yield our warnings as they come."""
    handler = _Handler(NOTICE if quiet else logging.INFO if verbose else STATUS)
    ours, theirs = logging.getLogger("pipeline"), logging.getLogger("py.warnings")
    level = ours.level
    ours.setLevel(logging.INFO)
    ours.addHandler(handler)
    if verbose:
        theirs.addHandler(handler)
    try:
        yield handler.warnings
    finally:
        ours.setLevel(level)
        ours.removeHandler(handler)
        theirs.removeHandler(handler)
