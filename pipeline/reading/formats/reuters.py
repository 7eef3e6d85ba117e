"""Reuters-21578, read by NLTK's corpus reader, under the bundled tree of topics."""

import html
import json
import sys
import zipfile
import zlib
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.table import HeldTable
from pipeline.tree.taxonomy import LabelPath, as_path

_FETCH = f"{sys.executable} -m nltk.downloader reuters"
_STORIES = "each story is a document, labelled by its topics (read by nltk)"


def open_reuters(folder: Path, notes: list[str], *, multi_label: bool) -> list[HeldTable]:
    """Return the training and test splits, and add to ``notes`` if any stories are left out."""
    from nltk.corpus.reader import CategorizedPlaintextCorpusReader as Reader
    from nltk.corpus.util import LazyCorpusLoader

    topics = {node[-1]: node for node in map(as_path, (folder / "topics.txt").read_text("utf-8").splitlines())}
    splits: dict[str, list[list[str]]] = {"training": [], "test": []}
    try:
        reader = LazyCorpusLoader("reuters", Reader, r"(training|test)/\d+", cat_file="cats.txt", encoding="latin-1")
        stories = reader.fileids()
        for story in stories:
            given = reader.categories(story)
            label = [topics.get(topic, (topic,)) for topic in given] if multi_label else _one_path(given, topics)
            if label:
                split, number = story.split("/")
                splits[split].append([number, html.unescape(reader.raw(story)).strip(), json.dumps(label)])
    except (OSError, LookupError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        is_absent = type(error) is LookupError
        cause = "is not in $NLTK_DATA or NLTK's usual folders" if is_absent else f"is damaged ({error})"
        raise InputError(f"the Reuters-21578 data {cause}; get it with: {_FETCH}") from None
    if n_left_out := len(stories) - sum(map(len, splits.values())):
        notes.append(
            f"Reuters-21578: {n_left_out:,} of {len(stories):,} stories are left out, as their topics lie on no one "
            "path; --multi-label reads them all"
        )
    data = reader.root.zipfile.filename if hasattr(reader.root, "zipfile") else reader.abspath("cats.txt")
    names = ["id", "text", "paths" if multi_label else "path"]
    return [HeldTable(Path(data), names, list(enumerate(rows, 1)), _STORIES) for rows in splits.values()]


def _one_path(given: list[str], topics: dict[str, LabelPath]) -> LabelPath:
    """The deepest of a story's topics, if all the others lie above it; otherwise nothing."""
    deepest = max((topics.get(topic, ()) for topic in given), key=len, default=())
    return deepest if set(given) <= set(deepest) else ()
