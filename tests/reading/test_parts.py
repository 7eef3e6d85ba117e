import json

import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading import encoding, parts
from pipeline.reading.corpus import open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.formats import json_lines
from pipeline.reading.memory import memory_part
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from pipeline.reading.table import BATCH_CHARACTERS, BATCH_ROWS
from tests.reading.writers import WRITERS


def table(kind, texts):
    if kind == "csv":
        return "text,label\n" + "".join(f"{text},A\n" for text in texts)
    if kind == "jsonl":
        return "".join(json.dumps({"text": text, "label": "A"}) + "\n" for text in texts)
    return "".join(f"__label__A {text}\n" for text in texts)


@pytest.mark.parametrize("kind", ["csv", "jsonl", "txt"])
def test_batches_are_bounded_in_rows_and_characters(write, batches, kind):
    texts = ["a"] * 9000 + ["b" * 100_000] * 50
    found = batches(write(f"a.{kind}", table(kind, texts)))
    assert max(map(len, found)) <= BATCH_ROWS
    assert max(len("".join(batch.texts.to_pylist())) for batch in found) <= BATCH_CHARACTERS + 100_000
    assert [text for batch in found for text in batch.texts.to_pylist()] == texts
    assert np.concatenate([batch.rows for batch in found]).tolist() == list(range(1, 9051))


@pytest.mark.parametrize("kind", ["csv", "jsonl", "txt"])
def test_an_overlong_text_is_refused_in_training_and_cut_in_prediction(write, batches, refusal, kind):
    path = write(f"a.{kind}", table(kind, ["a" * MAX_TEXT_LENGTH, "哈" * (MAX_TEXT_LENGTH + 1), "b"]))
    assert "row 2" in refusal(path)
    found = batches(path, training=False)
    assert [len(text) for batch in found for text in batch.texts.to_pylist()] == [MAX_TEXT_LENGTH, MAX_TEXT_LENGTH, 1]
    assert sum(batch.n_cut for batch in found) == 1


def test_a_repeated_id_keeps_both_rows_and_warns_once(write, caplog):
    path = write("a.csv", "id,text\na1,x\nb,y\na1,z\n")
    (part,) = open_parts(find_files([path]), ReadOptions())
    for _ in range(2):
        (batch,) = part.batches()
        assert (batch.ids.to_pylist(), batch.texts.to_pylist()) == (["a1", "b", "a1"], ["x", "y", "z"])
    (message,) = caplog.messages
    assert "row 3" in message and "'a1'" in message


def test_one_repeat_is_found_across_files(write, batches, caplog, tmp_path):
    write("a.csv", "id,text\n" + "".join(f"d{number},x\n" for number in range(20_000)))
    batches(tmp_path, training=False)
    assert not caplog.records
    write("b.csv", "id,text\nnew,x\nd17,x\n")
    batches(tmp_path, training=False)
    assert "b.csv, row 2: duplicate id 'd17' (1 in all)" in caplog.text


def test_kept_columns_follow_their_rows(write, batches):
    path = write("a.jsonl", '{"text": "a", "Price": 1.50, "more": {"k": [1, "茶", null]}}\n{"text": "b"}\n')
    (batch,) = batches(path, False, keep_columns=("more", "price", "text"))
    assert [(name, column.to_pylist()) for name, column in batch.kept.items()] == [
        ("more", ['{"k": [1, "茶", null]}', None]),
        ("price", ["1.50", None]),
        ("text", ["a", "b"]),
    ]


def test_a_file_that_changes_under_the_reader_is_noticed(write):
    (part,) = open_corpus(write("a.csv", "text,label\na,A\n"), ReadOptions()).train
    write("a.csv", "text,label\na,B\n")
    with pytest.raises(InputError, match="changed"):
        list(part.batches())


def test_texts_from_memory():
    paths = ["A > B", np.array([" A", "B"]), ("A", None), float("nan"), 7]
    (batch,) = memory_part(["a", "b", "茶", float("nan"), np.str_("e")], paths).batches()
    assert batch.texts.to_pylist() == ["a", "b", "茶", "", "e"]
    assert batch.paths.to_pylist() == [["A", "B"], ["A", "B"], ["A"], None, ["7"]]
    assert [batch.ids[0].as_py() for batch in memory_part(["a"] * 5000).batches()] == ["1", "2049", "4097"]


@pytest.mark.parametrize(
    ("texts", "paths", "cause"),
    [
        ("abc", None, "single string"),
        ([b"a"], None, "bytes"),
        (["a"], ["A", "B"], "one path for each"),
        (["a"], [[["A"], ["B"]]], "several labels"),
        (["a"], [["", "B"]], "level 1"),
    ],
)
def test_bad_texts_from_memory(texts, paths, cause):
    with pytest.raises(InputError, match=cause):
        memory_part(texts, paths)


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.parquet", "a.arrow", "a.txt"])
def test_a_huge_cell_is_refused(write, refusal, monkeypatch, name):
    for module in (encoding, json_lines, parts):
        monkeypatch.setattr(module, "MAX_ROW_LENGTH", 1000)
    content = WRITERS.get(name, lambda rows: rows[1][0].encode())([["text"], ["a" * 2000]])
    assert "over the limit" in refusal(write(name, content), training=False)


def test_rows_without_text_are_counted_and_lose_their_labels_in_a_corpus(write, read, refusal, tmp_path):
    for name in ("train.csv", "test.csv"):
        path = write(name, f"title,body,label\n,{name},A\n ,\u3000,B\n,,B\n")
    corpus = open_corpus(tmp_path, ReadOptions())
    for (part,) in (corpus.train, corpus.test):
        assert [batch.paths.to_pylist() for batch in part.batches()] == [[["A"], None, None]]
    assert [line.partition(" have no text")[0] for line in corpus.understanding[-2:]] == [
        "2 of 3 rows",
        "2 of 3 test rows",
    ]
    assert [label for _, _, label in read(path, training=False)] == [["A"], ["B"], ["B"]]
    assert "no row has a text" in refusal(write("a.csv", "text,label\n,A\n"))
    (batch,) = memory_part(["a", None, " "], ["A", "B", "B"]).batches()
    assert batch.paths.to_pylist() == [["A"], None, None]
