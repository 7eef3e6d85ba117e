import shutil

import pytest

from pipeline.errors import InputError
from pipeline.reading import ReadOptions, corpus_config, corpus_name, open_corpus
from pipeline.reading.locating import BUNDLED

TABLE = "text,label\npear,Food/Fruit\nnut,Food/Nuts\n"


@pytest.fixture(autouse=True)
def elsewhere(monkeypatch, tmp_path):
    monkeypatch.delenv("PIPELINE_CORPORA", raising=False)
    monkeypatch.chdir(tmp_path)


def rows(parts):
    found = [batch for part in parts for batch in part.batches()]
    return [row for b in found for row in zip(b.ids.to_pylist(), b.texts.to_pylist(), b.paths.to_pylist(), strict=True)]


def test_a_folder_with_splits(write):
    write("shop/train.csv", TABLE)
    write("shop/train.csv.bak", "old")
    write("shop/extra.csv", TABLE)
    write("shop/test.jsonl.gz", '{"text": "kite", "label": "Toys/Kites"}\n{"text": "new", "label": "Gifts"}\n')
    corpus = open_corpus("shop", ReadOptions())
    assert (corpus.name, corpus.sample) == ("shop", False)
    assert [file.source for file in corpus.train_files + corpus.test_files] == ["train.csv", "test.jsonl.gz"]
    assert rows(corpus.test) == [("1", "kite", ["Toys", "Kites"]), ("2", "new", ["Gifts"])]
    assert "extra.csv" in corpus.notes[0]


def test_the_test_split_may_lack_labels_but_not_have_bad_ones(write):
    write("shop/train.csv", TABLE)
    write("shop/test.csv", "text\nkite\n")
    assert rows(open_corpus("shop", ReadOptions()).test) == [("1", "kite", None)]
    write("shop/test.csv", "text,label\nkite,Toys//Kites\n")
    with pytest.raises(InputError, match=r"test\.csv, row 1"):
        open_corpus("shop", ReadOptions())


@pytest.mark.parametrize(
    ("names", "corpus", "name"),
    [
        (["a.csv.gz"], "a.csv.gz", "a"),
        (["shop/may.csv", "shop/june.csv"], "shop", "shop"),
        (["shop/may.csv", "shop/june.csv"], "shop/*.csv", "shop"),
        (["shop/train-00.csv", "shop/train-01.csv"], "shop/", "shop"),
        (["shop/train/a.csv", "shop/train/b.csv"], "shop", "shop"),
    ],
)
def test_other_shapes_of_corpus(write, names, corpus, name):
    for each in names:
        write(each, TABLE.replace("pear", each))
    opened = open_corpus(corpus, ReadOptions())
    assert (len(rows(opened.train)), opened.test) == (2 * len(names), [])
    assert opened.name == corpus_name(corpus) == name


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["train.csv", "train.tsv"], "both"), (["test.csv", "a.csv"], "no train"), ([".a"], "no train")],
)
def test_folders_that_cannot_be_used(write, names, cause):
    for name in names:
        write(f"shop/{name}", TABLE)
    with pytest.raises(InputError, match=cause):
        open_corpus("shop", ReadOptions())


def test_a_tree_of_text_files(write):
    write("docs/食品/水果/a.txt", "新鲜的梨\n两斤", "gbk")
    write("docs/train/101", "rail fares", "utf-16")
    write("docs/new.txt", "unfiled")
    write("docs/README.txt", "about")
    write("docs/train/.DS_Store", b"\0\1")
    assert rows(open_corpus("docs", ReadOptions()).train) == [
        ("new.txt", "unfiled", None),
        ("train/101", "rail fares", ["train"]),
        ("食品/水果/a.txt", "新鲜的梨\n两斤", ["食品", "水果"]),
    ]


def test_a_tree_for_each_split(write):
    write("docs/train/Food/a.txt", "pear")
    write("docs/test/Toys/b.txt", "kite")
    corpus = open_corpus("docs", ReadOptions())
    assert (rows(corpus.train), rows(corpus.test)) == (
        [("Food/a.txt", "pear", ["Food"])],
        [("Toys/b.txt", "kite", ["Toys"])],
    )


def test_corpus_toml(write):
    assert corpus_config(write("a.csv", TABLE)) == {}
    write("shop/corpus.toml", 'text-column = ["标题", "b"]\ntaxonomy = "tree.csv"\nseed = 3', "utf-8-sig")
    assert corpus_config("shop") == {"text_column": ["标题", "b"], "taxonomy": "shop/tree.csv", "seed": 3}
    write("shop/corpus.toml", "text-column = a")
    with pytest.raises(InputError, match=r"corpus\.toml.*line 1"):
        corpus_config("shop")


def test_the_declared_tree_is_not_read_as_data(write):
    write("shop/data.csv", "text,label\npear,Fruit\n")
    options = ReadOptions(taxonomy=write("shop/tree.csv", "Food > Fruit\n"))
    assert rows(open_corpus("shop", options).train) == [("1", "pear", ["Food", "Fruit"])]


def test_the_sample_is_marked_however_it_is_reached(tmp_path, monkeypatch):
    assert open_corpus("chtc", ReadOptions()).sample
    assert open_corpus(BUNDLED / "chtc", ReadOptions()).sample
    shutil.copytree(BUNDLED / "chtc", tmp_path / "own" / "chtc")
    monkeypatch.setenv("PIPELINE_CORPORA", str(tmp_path / "own"))
    assert open_corpus("chtc", ReadOptions()).sample


def test_own_corpora_come_first_and_never_fall_back_to_the_sample(write, tmp_path, monkeypatch):
    monkeypatch.setenv("PIPELINE_CORPORA", str(tmp_path / "own"))
    with pytest.raises(InputError, match="holds no chtc"):
        open_corpus("chtc", ReadOptions())
    write("own/chtc/train.csv", TABLE)
    corpus = open_corpus("chtc", ReadOptions())
    assert (corpus.name, corpus.sample, len(rows(corpus.train))) == ("chtc", False, 2)


@pytest.mark.parametrize("name", ["", "nothing", "no/such.csv"])
def test_an_unknown_corpus(name):
    with pytest.raises(InputError, match=r"no (such )?file or folder"):
        open_corpus(name, ReadOptions())
