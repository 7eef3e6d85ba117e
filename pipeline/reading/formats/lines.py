"""Text files without a header: one document a line, bare or with fastText's labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.reading.encoding import open_lines
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.table import Row, RowTable

_LABEL = re.compile(rf"(?<!\S){FASTTEXT_MARK}(\S*)")


@dataclass
class LineTable(RowTable):
    """One document a line. Blank lines are left out but counted, so that a row's number is its line's."""

    description = "each line is a document, labelled by any __label__ marks"

    path: Path
    encoding: str
    names: list[str] = field(default_factory=lambda: ["text", "label"])

    def rows(self) -> Iterator[Row]:
        with open_lines(self.path, self.encoding) as lines:
            for number, line in enumerate(lines, 1):
                if FASTTEXT_MARK in line:
                    yield number, _labelled(line)
                elif not line.isspace():
                    yield number, [line.removesuffix("\n"), ""]


def _labelled(line: str) -> list[str]:
    labels = dict.fromkeys(_LABEL.findall(line))
    several = " ".join(FASTTEXT_MARK + label for label in labels)  # for the label parser to split, or to refuse
    label = several if len(labels) > 1 else next(iter(labels), "")
    return [_LABEL.sub("", line).strip(), label]
