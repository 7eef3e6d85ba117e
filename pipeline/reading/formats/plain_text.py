"""Text without columns: one document a line, bare or with fastText's labels, or one document a file."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.encoding import open_text, read_lines
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.table import ParsedTable, Run, in_runs

_LABEL = re.compile(rf"(?<!\S){FASTTEXT_MARK}(\S*)")


class LineTable(ParsedTable):
    """One document a line. Blank lines are left out but counted, so that a row's number is its line's."""

    description = "each line is a document, labelled by any __label__ marks"

    def runs(self) -> Iterator[Run]:
        lines = enumerate(read_lines(self.path, self.encoding), 1)
        return in_runs((number, _text_and_label(line)) for number, line in lines if not line.isspace())


def _text_and_label(line: str) -> list[str]:
    if FASTTEXT_MARK not in line:
        return [line.removesuffix("\n"), ""]
    labels = dict.fromkeys(_LABEL.findall(line))
    several = " ".join(FASTTEXT_MARK + label for label in labels)  # for the label parser to split, or to refuse
    return [_LABEL.sub("", line).strip(), several if len(labels) > 1 else "".join(labels)]


@dataclass
class FolderTable(ParsedTable):
    """A tree of folders that are the categories. Each file has an encoding of its own, and its place as its id."""

    description = "each file is a document, labelled by its folders"

    documents: list[tuple[str, Path, str, list[str]]]  # id, file relative to the tree, encoding, and folders' names

    def runs(self) -> Iterator[Run]:
        return in_runs((number, self._cells(*document)) for number, document in enumerate(self.documents, 1))

    def _cells(self, id: str, file: Path, encoding: str, folders: list[str]) -> list[str]:
        with open_text(self.path / file, encoding) as text:
            return [id, text.read(MAX_TEXT_LENGTH + 1), json.dumps(folders)]  # one over, so the limit is seen passed
