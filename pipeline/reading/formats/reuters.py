"""Reuters-21578, as NLTK distributes it, under the bundled tree of topics."""

import html
import json
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, as_path
from pipeline.reading.table import Row, RowTable

_FETCH = f"{sys.executable} -m nltk.downloader reuters"
_USUAL_FOLDERS = [
    "~/nltk_data",
    *(
        f"{prefix}{below}/nltk_data"
        for prefix in (sys.prefix, "/usr", "/usr/local")
        for below in ("", "/share", "/lib")
    ),
    "~/AppData/Roaming/nltk_data",
]


@dataclass
class ReutersTable(RowTable):
    """The stories of one split. They are few, and so are read once and held."""

    own_names = True

    path: Path
    stories: list[list[str]]
    names: list[str] = field(default_factory=lambda: ["id", "text", "path"])

    def rows(self) -> Iterator[Row]:
        return enumerate(self.stories, 1)


def open_reuters(tree_file: Path) -> tuple[ReutersTable, ReutersTable, str]:
    """Return the training and test splits, and a note of what was left out."""
    nodes = [as_path(line) for line in tree_file.read_text("utf-8").splitlines()]
    topics = {node[-1]: node for node in nodes}
    data = _find_data()
    splits: dict[str, list[list[str]]] = {"training": [], "test": []}
    with _reader(data) as read:
        index = [line.split() for line in read("cats.txt").splitlines() if line.strip()]
        for name, *given in index:
            if path := _one_path(given, topics):
                split, number = name.split("/")
                splits[split].append([number, html.unescape(read(name)).strip(), json.dumps(path)])
    n_left_out = len(index) - sum(map(len, splits.values()))
    note = f"Reuters-21578: {n_left_out:,} of {len(index):,} stories are left out, as their topics lie on no one path"
    listing = data / "cats.txt" if data.is_dir() else data
    return ReutersTable(listing, splits["training"]), ReutersTable(listing, splits["test"]), note


def _one_path(given: list[str], topics: dict[str, LabelPath]) -> LabelPath:
    """The deepest of a story's topics, if all the others lie above it; otherwise nothing."""
    deepest = max((topics.get(topic, ()) for topic in given), key=len, default=())
    return deepest if set(given) <= set(deepest) else ()


def _find_data() -> Path:
    """Look where NLTK does, without the seconds that importing it takes."""
    for folder in [*filter(None, os.environ.get("NLTK_DATA", "").split(os.pathsep)), *_USUAL_FOLDERS]:
        corpora = Path(os.path.expanduser(folder), "corpora")  # noqa: PTH111 (pathlib's fails with no home)
        if os.access(corpora / "reuters" / "cats.txt", os.R_OK):
            return corpora / "reuters"
        if os.access(corpora / "reuters.zip", os.R_OK):
            return corpora / "reuters.zip"
    raise InputError(f"the Reuters-21578 data is not in $NLTK_DATA or NLTK's usual folders; get it with: {_FETCH}")


@contextmanager
def _reader(data: Path) -> Iterator[Callable[[str], str]]:
    try:
        if data.is_dir():
            yield lambda name: (data / name).read_bytes().decode("latin-1")
        else:
            with zipfile.ZipFile(data) as archive:
                yield lambda name: archive.read(f"reuters/{name}").decode("latin-1")
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{data} is damaged ({error}); delete it, and get it again with: {_FETCH}") from None
