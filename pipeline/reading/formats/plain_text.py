"""Text without columns: one document a line, bare or with fastText's labels, or one document a file."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.encoding import detect_encoding, open_text, read_lines
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.table import Row, RowTable

_LABEL = re.compile(rf"(?<!\S){FASTTEXT_MARK}(\S*)")


class LineTable(RowTable):
    """One document a line. Blank lines are left out but counted, so that a row's number is its line's."""

    description = "each line is a document, labelled by any __label__ marks"

    def rows(self) -> Iterator[Row]:
        for number, line in enumerate(read_lines(self.path, self.encoding), 1):
            if FASTTEXT_MARK in line:
                yield number, _labelled(line)
            elif not line.isspace():
                yield number, [line.removesuffix("\n"), ""]


def _labelled(line: str) -> list[str]:
    labels = dict.fromkeys(_LABEL.findall(line))
    several = " ".join(FASTTEXT_MARK + label for label in labels)  # for the label parser to split, or to refuse
    label = several if len(labels) > 1 else next(iter(labels), "")
    return [_LABEL.sub("", line).strip(), label]


@dataclass
class FolderTable(RowTable):
    """A tree of folders that are the categories. Each file has an encoding of its own, and its place as its id."""

    description = "each file is a document, labelled by its folders"

    files: dict[str, tuple[Path, list[str]]]  # by id: the file, relative to the tree, and the names of its folders
    given_encodings: tuple[str | None, str | None]  # as ``detect_encoding`` takes them
    _encodings: dict[Path, str] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        for number, (name, (file, folders)) in enumerate(self.files.items(), 1):
            if file not in self._encodings:
                self._encodings[file] = detect_encoding(self.path / file, *self.given_encodings)
                self.encoding = ", ".join(sorted({*self.encoding.split(", "), self._encodings[file]} - {""}))
            with open_text(self.path / file, self._encodings[file]) as stream:
                text = stream.read(MAX_TEXT_LENGTH + 1)  # one over, so that the limit is seen to be passed
            yield number, [name, text, json.dumps(folders)]
