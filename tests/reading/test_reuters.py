import shutil
import zipfile

import nltk.data
import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.options import ReadOptions

TOPICS = {
    "training/1": "wheat grain",
    "training/2": "grain",
    "training/3": "wheat corn grain",
    "test/4": "earn",
    "test/5": "earn acq",
    "test/6": "earn unheard-of",
}


@pytest.fixture(autouse=True)
def nowhere_else(monkeypatch, tmp_path):
    monkeypatch.delenv("PIPELINE_CORPORA", raising=False)
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path)])


def write_stories(write):
    write("corpora/reuters/cats.txt", "".join(f"{name} {topics}\n" for name, topics in TOPICS.items()))
    for name in TOPICS:
        write(f"corpora/reuters/{name}", "CAFÉ &lt;CF> UP\n\n", "latin-1")


def column(parts, name):
    return [value for part in parts for batch in part.batches() for value in getattr(batch, name).to_pylist()]


@pytest.mark.parametrize("zipped", [False, True])
def test_stories_whose_topics_lie_on_one_path(write, tmp_path, zipped):
    write_stories(write)
    if zipped:
        shutil.make_archive(tmp_path / "corpora" / "reuters", "zip", tmp_path / "corpora", "reuters")
        shutil.rmtree(tmp_path / "corpora" / "reuters")
    corpus = open_corpus("reuters", ReadOptions())
    assert column(corpus.train, "paths") == [["commodities", "grain", "wheat"], ["commodities", "grain"]]
    assert (column(corpus.test, "ids"), column(corpus.test, "texts")) == (["4"], ["CAFÉ <CF> UP"])
    assert "3 of 6" in corpus.notes[0]


def test_absent_or_damaged_data_gives_the_command(write):
    for _ in range(2):
        with pytest.raises(InputError, match=r"-m nltk\.downloader reuters$"):
            open_corpus("reuters", ReadOptions())
        write("corpora/reuters.zip", "not a zip")


def test_the_real_data_against_its_own_index(shared, monkeypatch):
    monkeypatch.setattr(nltk.data, "path", [str(shared / "nltk_data")])
    corpus = open_corpus("reuters", ReadOptions())
    with zipfile.ZipFile(shared / "nltk_data" / "corpora" / "reuters.zip") as archive:
        index = {
            name: topics for name, *topics in map(str.split, archive.read("reuters/cats.txt").decode().splitlines())
        }
    found = {
        f"{split}/{id}": path
        for split, parts in (("training", corpus.train), ("test", corpus.test))
        for id, path in zip(column(parts, "ids"), column(parts, "paths"), strict=True)
    }
    assert all(set(index[name]) <= set(path) and path[-1] in index[name] for name, path in found.items())
    assert {name for name, topics in index.items() if len(topics) == 1} < set(found)
    assert f"{len(index) - len(found):,} of 10,788" in corpus.notes[0]


def test_with_several_labels_every_story_has_all_its_topics(write):
    write_stories(write)
    corpus = open_corpus("reuters", ReadOptions(multi_label=True))
    sets = column(corpus.train + corpus.test, "labels")
    assert [{path[-1] for path in paths} for paths in sets] == [set(topics.split()) for topics in TOPICS.values()]
    assert ["commodities", "grain", "wheat"] in sets[0]
    assert corpus.multi_label and not corpus.notes
