"""Every format gives the same documents, and a damaged file of any format is one clear error."""

import csv
import gzip
import io
import json
import os
import pickle
import random

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading import ReadOptions, open_corpus
from pipeline.runtime.batch import PATH_TYPE

# Codes that a reader which guesses types would merge or lose, as ids and as names.
ROWS = [
    ("007", "Fresh pears, 2 kg", ["Food", "007"]),
    ("7", '27" screen; 新款', ["Food", "7"]),
    ("1.10", "two\nlines", ["1.10"]),
    ("1.1", "tea🍵cup", ["1.1"]),
    ("NA", "", ["NA"]),
    ("x", "not labelled", None),
]
FORMATS = ["csv", "tsv", "jsonl", "json", "parquet", "xlsx"]


def encoded(kind, rows):
    records = [dict(zip(("id", "text", "path"), row, strict=True)) for row in rows]
    cells = [["id", "text", "path"], *([id, text, " > ".join(path or ())] for id, text, path in rows)]
    if kind in ("csv", "tsv"):
        text = io.StringIO()
        csv.writer(text, delimiter="," if kind == "csv" else "\t").writerows(cells)
        return text.getvalue().encode()
    if kind == "jsonl":
        return "".join(json.dumps(record) + "\n" for record in records).encode()
    if kind == "json":
        return json.dumps(records, indent=2, ensure_ascii=False).encode()
    data = io.BytesIO()
    if kind == "parquet":
        schema = pa.schema({"id": pa.string(), "text": pa.string(), "path": PATH_TYPE})
        pq.write_table(pa.Table.from_pylist(records, schema), data)
    else:
        book = openpyxl.Workbook()
        for row in cells:
            book.active.append(row)
        book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("packing", ["", ".gz"])
@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_gives_the_same_rows(write, read, caplog, kind, packing):
    assert read(write(f"a.{kind}{packing}", encoded(kind, ROWS))) == ROWS
    assert ["'NA' is read as a category" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("name", ["export", "export.txt", "EXPORT.CSV"])
@pytest.mark.parametrize("kind", FORMATS)
def test_content_outranks_the_name(write, read, kind, name):
    assert read(write(name, gzip.compress(encoded(kind, ROWS)))) == ROWS


@pytest.mark.parametrize("kind", FORMATS)
def test_no_rows_is_an_error_only_in_training(write, read, refusal, kind):
    for content in (b"", encoded(kind, [])):
        path = write(f"a.{kind}", content)
        assert "no rows" in refusal(path)
        assert read(path, training=False) == []


@pytest.mark.parametrize("kind", FORMATS)
def test_a_part_can_be_sent_elsewhere_and_read_again(write, monkeypatch, tmp_path, kind):
    write(f"a.{kind}", encoded(kind, ROWS))
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(open_corpus(f"a.{kind}", ReadOptions()).train)
    monkeypatch.chdir(tmp_path.parent)
    (part,) = pickle.loads(sent)
    for _ in range(2):
        (batch,) = part.batches()
        assert (batch.source, batch.rows.tolist()) == (f"a.{kind}", [1, 2, 3, 4, 5, 6])
        assert (batch.ids.type, batch.texts.type, batch.paths.type) == (pa.string(), pa.string(), PATH_TYPE)


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx", "a.json", "a.jsonl", "a.csv.gz"])
def test_a_file_cut_short_is_refused(write, refusal, name):
    path = write(name, encoded(name.split(".")[1], ROWS))
    path.write_bytes(path.read_bytes()[:-12])
    refusal(path, training=False)


@pytest.mark.parametrize("name", [*(f"a.{kind}" for kind in FORMATS), "a.csv.gz"])
def test_random_damage_raises_nothing_but_input_errors(write, read, name):
    path = write(name, encoded(name.split(".")[1], ROWS))
    whole, rng, n_refused = path.read_bytes(), random.Random(0), 0
    for _ in range(60):
        damaged = bytearray(whole)
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        path.write_bytes(damaged)
        try:
            read(path, training=False)
        except InputError:
            n_refused += 1
    assert n_refused > 5


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(600), "not a whole workbook"),
        (b"%PDF-1.4", "PDF"),
        (bytes(3000), "not text"),
        (random.Random(1).randbytes(3000), "encoding"),
    ],
    ids=["xls", "pdf", "zeros", "noise"],
)
def test_other_kinds_of_file_are_named(write, refusal, content, cause):
    assert cause in refusal(write("a.txt", content), training=False)


def test_a_pipe_is_refused_without_waiting(tmp_path, refusal):
    os.mkfifo(tmp_path / "pipe.csv")
    assert "save it to a file" in refusal(tmp_path / "pipe.csv")


def test_a_text_file_holds_a_document_a_line(write, read, refusal):
    path = write("a.txt", 'Title, and more\n\n"unclosed\r\n茶\ttea')
    assert read(path, training=False) == [
        ("1", "Title, and more", None),
        ("3", '"unclosed', None),
        ("4", "茶\ttea", None),
    ]
    assert "__label__" in refusal(path)


def test_fasttext_lines(write, read, refusal):
    lines = "__label__Food/Fruit ripe pears\nkite __label__Toys/Kites\nno label\n"
    assert read(write("a.train", lines)) == [
        ("1", "ripe pears", ["Food", "Fruit"]),
        ("2", "kite", ["Toys", "Kites"]),
        ("3", "no label", None),
    ]
    message = refusal(write("b.txt", lines + "__label__Food/Fruit __label__Toys/Kites both\n"))
    assert "row 4" in message and "several labels" in message
