"""A tree of folders that are the categories, holding text files that are the documents."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.exclusions import Exclusions
from pipeline.reading.files import InputFile, source_name, walk
from pipeline.reading.formats.detection import holds_table
from pipeline.reading.labels.separators import FASTTEXT_MARK
from pipeline.reading.partitions import is_partition
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.table import Row, RowTable


@dataclass
class FolderTable(RowTable):
    """One document a file. Each file has an encoding of its own, and its place in the tree as its id."""

    description = "each file is a document, labelled by its folders"

    path: Path
    files: dict[str, Path]  # by id, relative to the folder
    encoding: str | None
    names: list[str] = field(default_factory=lambda: ["id", "text", "path"])
    _encodings: dict[Path, str] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        for number, (name, file) in enumerate(self.files.items(), 1):
            if file not in self._encodings:
                self._encodings[file] = detect_encoding(self.path / file, self.encoding)
            with open_text(self.path / file, self._encodings[file]) as stream:
                text = stream.read(MAX_TEXT_LENGTH + 1)  # one over, so that the limit is seen to be passed
            yield number, [name, text, json.dumps(source_name(file, Path()).split("/")[:-1])]


def tree_files(folder: Path, exclusions: Exclusions) -> list[InputFile]:
    """List the documents of a tree of text files; none if the folder is no such tree."""
    paths = [path for path in walk(folder) if exclusions.allow(path)]
    texts = [path for path in paths if _is_text(path)]
    filed = [path for path in texts if path.parent != folder]
    if len(filed) <= sum(map(holds_table, paths)):
        return []
    if all(is_partition(path.parent.name) and path.name.startswith("part-") for path in filed):  # Spark's lines
        return []
    with open_bytes(filed[0]) as stream:
        if FASTTEXT_MARK.encode() in stream.read(1 << 16):
            return []
    return [InputFile(path, source_name(path, folder), tree=folder) for path in texts]


def _is_text(path: Path) -> bool:
    suffix = suffix_of(path)
    return suffix in ("", ".txt", ".text", ".md", ".html", ".htm", ".eml") or suffix[1:].isdigit()
