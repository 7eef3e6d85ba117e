import shutil
from pathlib import Path

import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import corpus_name, open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.locating import BUNDLED, corpus_config
from pipeline.reading.options import ReadOptions
from pipeline.run import main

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


def test_the_files_that_corpus_toml_names_lie_beside_it(write):
    write("shop/corpus.toml", 'test = "t.csv"\ncorrections = ["a.xlsx", "/srv/b.csv"]\nencoder = "small"')
    files = {"test": "shop/t.csv", "corrections": ["shop/a.xlsx", "/srv/b.csv"]}
    assert corpus_config("shop") == {**files, "encoder": "small"}
    write("shop/small/config.json", "{}")
    assert corpus_config("shop") == {**files, "encoder": "shop/small"}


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


def test_several_corpora_are_one(write):
    for shop, label in (("a", "Food/Fruit"), ("b", "Food/Nuts")):
        write(f"{shop}/train.csv", f"text,label\n{shop},{label}\n")
    write("a/test.csv", "text,label\nkite,Toys/Kites\n")
    corpus = open_corpus(["a", "b", "a/train.csv"], ReadOptions())
    assert rows(corpus.train) == [("1", "a", ["Food", "Fruit"]), ("1", "b", ["Food", "Nuts"])]
    assert [file.source for file in corpus.train_files + corpus.test_files] == [
        "a/train.csv",
        "b/train.csv",
        "a/test.csv",
    ]


def test_a_given_test_split_is_never_learnt_from(write, caplog):
    write("shop/may.csv", TABLE)
    write("shop/june.csv", "text,label\nkite,Toys/Kites\n")
    corpus = open_corpus("shop", ReadOptions(), "shop/june.csv")
    assert (len(rows(corpus.train)), rows(corpus.test)) == (2, [("1", "kite", ["Toys", "Kites"])])
    assert corpus.train_labelled and corpus.test_labelled and not caplog.records


def test_a_given_test_split_replaces_the_corpus_s_own(write):
    write("shop/train.csv", TABLE)
    write("shop/test.csv", "text\nold\n")
    corpus = open_corpus("shop", ReadOptions(), write("new.csv", "text\nnew\n"))
    assert (rows(corpus.test), corpus.test_labelled) == ([("1", "new", None)], False)
    assert "test.csv, which is not read" in corpus.notes[0]


def test_the_test_split_needs_the_text_columns_of_training(write):
    train = write("a.csv", "title,body,label\npear,ripe,Food\n")
    assert open_corpus(train, ReadOptions()).text_columns == ("title", "body")
    with pytest.raises(InputError, match=r"b\.csv.*column 'body'"):
        open_corpus(train, ReadOptions(), write("b.csv", "title,label\nnut,Food\n"))


def test_links_copies_and_archives_count_once(write, tmp_path):
    write("shop/may/a.csv", TABLE)
    write("shop/may/a.csv.gz", TABLE)
    write("shop/spare/again.csv", TABLE)
    (tmp_path / "shop" / "latest").symlink_to("may")
    corpus = open_corpus("shop", ReadOptions())
    assert [file.source for file in corpus.train_files] == ["may/a.csv"]
    assert "again.csv is left out" in corpus.notes[0]


def test_equal_documents_in_a_tree_are_all_read(write):
    for name in ("Food/a.txt", "Toys/a.txt"):
        write(f"docs/{name}", "gift")
    assert len(rows(open_corpus("docs", ReadOptions()).train)) == 2


def test_a_file_that_is_cut_short_after_the_check_is_an_error(write):
    corpus = open_corpus(write("a.csv", TABLE), ReadOptions())
    corpus.check_unchanged()
    write("a.csv", TABLE.rpartition("nut")[0])
    for later_step in (corpus.check_unchanged, lambda: rows(corpus.train)):
        with pytest.raises(InputError, match=r"a\.csv: the file changed"):
            later_step()


def test_a_file_that_changes_during_a_pass_is_an_error(write):
    batches = open_corpus(write("a.csv", TABLE), ReadOptions()).train[0].batches()
    next(batches)
    write("a.csv", TABLE + "kite,Food/Nuts\n")
    with pytest.raises(InputError, match="changed"):
        list(batches)


def test_labels_may_be_absent_where_they_are_not_needed_but_not_in_doubt(write):
    corpus = open_corpus(write("a.csv", "text\npear\n"), ReadOptions(), need_labels=False)
    assert (rows(corpus.train), corpus.train_labelled) == ([("1", "pear", None)], False)
    with pytest.raises(InputError, match="--label-column"):
        open_corpus(write("a.csv", "text,path,label\npear,a,b\n"), ReadOptions(), need_labels=False)


def test_a_column_of_lists_of_paths_needs_no_flag(write):
    corpus = open_corpus(write("a.jsonl", '{"text": "a", "path": ["A"], "paths": [["A"], ["B", "C"]]}'), ReadOptions())
    (batch,) = corpus.train[0].batches()
    assert corpus.multi_label and batch.labels.to_pylist() == [[["A"], ["B", "C"]]]
    assert not open_corpus(write("a.csv", "text,label,paths\na,A,/srv/a.png\n"), ReadOptions()).multi_label


def test_columns_of_0_and_1_are_several_labels(write):
    path = write("a.csv", "id,text,Food,Toys\n0,pear,1,0\n1,toy pear,1,1\n")
    with pytest.raises(InputError, match="--multi-label"):
        open_corpus(path, ReadOptions())
    (batch,) = open_corpus(path, ReadOptions(multi_label=True)).train[0].batches()
    assert batch.labels.to_pylist() == [[["Food"]], [["Food"], ["Toys"]]]


@pytest.mark.parametrize("name", ["review.csv", "review.xlsx"])
def test_a_review_is_no_corpus_as_its_labels_are_stale(refusal, name):
    assert "--corrections" in refusal(Path(__file__).parents[1] / "stored" / "reviews-1" / name)


def test_nothing_that_we_wrote_is_read_back(write, caplog):
    write("data.csv", "text,label\n" + "".join(f"pear {n},Food\nkite {n},Toys\n" for n in range(10)))
    common = ["--corpus", ".", "--recipe", "fast", "--workers", "1", "--quiet"]
    assert main(common) == 0
    assert main(["fit", *common, "--model", "inside"]) == 0
    write("check.csv", '"id","text","label","correction","guess_1"\n"1","pear","Food","","Food"\n')
    caplog.clear()
    assert [file.source for file in open_corpus(".", ReadOptions()).train_files] == ["data.csv"]
    assert [file.source for file in find_files(["**/*.*"])] == ["data.csv"]
    assert all("--corrections" in message for message in caplog.messages)


def test_an_output_folder_does_not_hide_the_corpus_of_its_name(write, tmp_path):
    (tmp_path / "chtc").mkdir()
    assert open_corpus("chtc", ReadOptions()).sample
    write("chtc/_run.json", "{}")
    write("chtc/report.html", "<title>hierle report</title>")
    assert open_corpus("chtc", ReadOptions()).sample
    write("chtc/train.csv", TABLE)
    assert len(rows(open_corpus("chtc", ReadOptions()).train)) == 2
