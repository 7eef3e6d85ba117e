"""Every format gives the same documents, and a damaged file of any format is one clear error."""

import gzip
import os
import pickle
import random

import pyarrow as pa
import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.options import ReadOptions
from pipeline.runtime.documents import PATH_TYPE
from tests.reading.writers import WRITERS, packed, unzipped, zipped

# Codes that a reader which guesses types would merge or lose, as ids and as names.
ROWS = [
    ("007", "Fresh pears, 2 kg", ["Food", "007"]),
    ("7", '27" screen; 新款', ["Food", "7"]),
    ("1.10", "two\nlines", ["1.10"]),
    ("1.1", "tea🍵cup", ["1.1"]),
    ("NA", "NA", ["NA"]),
    ("e", "", None),
    ("x", "not labelled", None),
]


def encoded(name, rows=ROWS):
    return WRITERS[name]([["id", "text", "path"], *([id, text, " > ".join(path or ())] for id, text, path in rows)])


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_rows_however_it_is_packed(tmp_path, read, caplog, name):
    for number, (packed_name, content) in enumerate(packed(name, encoded(name)).items()):
        (folder := tmp_path / str(number)).mkdir()
        (folder / packed_name).write_bytes(content)
        assert read(folder) == ROWS
    assert all("'NA' is read as a category" in message for message in caplog.messages)


@pytest.mark.parametrize("name", WRITERS)
def test_content_outranks_the_name(write, read, name):
    for wrong in ("export", "export.txt", "EXPORT.CSV", "export.xls"):
        assert read(write(wrong, gzip.compress(encoded(name)))) == ROWS


@pytest.mark.parametrize("name", WRITERS)
def test_no_rows_is_an_error_only_in_training(write, read, refusal, name):
    for content in (b"", encoded(name, [])):
        path = write(name, content)
        assert "no rows" in refusal(path)
        assert read(path, training=False) == []


@pytest.mark.parametrize("name", WRITERS)
def test_a_part_can_be_sent_elsewhere_and_read_again(write, monkeypatch, tmp_path, name):
    write(name, encoded(name))
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(open_corpus(name, ReadOptions()).train)
    monkeypatch.chdir(tmp_path.parent)
    (part,) = pickle.loads(sent)
    for _ in range(2):
        found = list(part.batches())
        assert [(batch.source, row) for batch in found for row in batch.rows] == [(name, n + 1) for n in range(7)]
        assert (found[0].ids.type, found[0].texts.type, found[0].paths.type) == (pa.string(), pa.string(), PATH_TYPE)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith("sv")])
def test_a_file_cut_short_is_refused(write, refusal, name):
    content = encoded(name)
    refusal(write(name, content[: 1000 if name == "a.xls" else -12]), training=False)


def test_a_packed_file_cut_short_is_refused(tmp_path, refusal):
    for name, content in list(packed("a.csv", encoded("a.csv")).items())[1:]:
        (tmp_path / name).write_bytes(content[:-12])
        assert "damaged or cut short" in refusal(tmp_path / name, training=False)


def test_a_zip_file_must_hold_one_table(write, refusal):
    assert "'b.csv'" in refusal(write("a.zip", zipped({"a.csv": "text\n", "b.csv": "text\n"})))


def damaged(content, rng):
    changed = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(changed))
        changed[at : at + rng.choice([1, 1, 1, 0, 9])] = rng.choice([rng.randbytes(1), b'"', b"9", b""])
    return bytes(changed)


@pytest.mark.parametrize("name", WRITERS)
def test_random_damage_raises_nothing_but_input_errors(write, read, name):
    whole, rng, n_refused = encoded(name), random.Random(0), 0
    for _ in range(40):
        content = damaged(whole, rng)
        if whole.startswith(b"PK") and rng.random() < 0.8:  # past the checksums
            parts = unzipped(whole)
            part = rng.choice([part for part in parts if part.endswith(("sheet1.xml", "content.xml", "workbook.xml"))])
            content = zipped(parts | {part: damaged(parts[part], rng)})
        try:
            read(write(name, content), training=False)
        except InputError:
            n_refused += 1
    assert n_refused > 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(600), "not a whole workbook"),
        (b"%PDF-1.4", "PDF"),
        (bytes(3000), "not text"),
        (random.Random(1).randbytes(3000), "encoding"),
        (b"\xef\xbb\xbf<html>\n<table><tr><th>text</th></tr>\n</table>", "HTML"),
        ('<?xml version="1.0"?>\n<Workbook/>'.encode("utf-16"), "XML"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "no xlsx, xls or ods workbook"),
        (gzip.compress(gzip.compress(b"text\n")), "packed twice"),
    ],
    ids=["xls", "pdf", "zeros", "noise", "html", "xml", "docx", "twice"],
)
def test_other_kinds_of_file_are_named(write, refusal, content, cause):
    assert cause in refusal(write("a.xls", content), training=False)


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


@pytest.mark.parametrize("mark", ["", "__label__A "])
def test_a_line_that_is_like_a_header_is_a_document(write, read, mark):
    lines = [f"{mark}good tea, would buy again, {number}\n" for number in range(12)]
    lines[8] = f"{mark}hello, question, title\n"
    assert len(read(write("a.txt", "".join(lines)), training=False)) == 12


def test_lines_of_markup_in_a_text_file_are_documents(write, read):
    assert len(read(write("a.txt", "<div>pears</div>\n<div>kites</div>\n"), training=False)) == 2


@pytest.mark.parametrize("name", ["nlu.yml", "a.YAML.gz"])
def test_yaml_is_not_read_as_a_document_a_line(write, refusal, name):
    assert "this is YAML" in refusal(write(name, "nlu:\n- intent: hours\n  text: when\n"), training=False)


def test_a_packed_name_on_plain_content_is_plain(tmp_path, read):
    (tmp_path / "a.csv.gz").write_bytes(encoded("a.csv"))
    assert read(tmp_path) == ROWS


def test_zstd_may_begin_with_a_frame_to_skip(write, read):
    assert read(write("a.csv.zst", b"P*M\x18\0\0\0\0" + pa.compress(encoded("a.csv"), "zstd", asbytes=True))) == ROWS
