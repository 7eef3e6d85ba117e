import os

import pytest

from pipeline.errors import InputError
from pipeline.reading.files import find_files


def sources(*inputs):
    return [file.source for file in find_files(inputs)]


def test_a_folder_gives_its_data_files_in_order(write, tmp_path, caplog):
    unwanted = [".a.csv", "_run.json", "~$b.xlsx", "c.csv.part", "README.md", "corpus.toml", "_tmp/d.csv"]
    for name in ["b.csv.gz", "a.JSONL", "may/a.parquet", *unwanted]:
        write(name, "")
    (tmp_path / "may" / "loop").symlink_to(tmp_path)
    assert sources(tmp_path) == ["a.JSONL", "b.csv.gz", "may/a.parquet"]
    assert not caplog.records
    write("old.doc", "")
    assert len(sources(tmp_path)) == 3
    assert "old.doc" in caplog.text


def test_globs(write, tmp_path):
    for name in ["x/a.csv", "x/b.tsv", "y/z/a.csv", "[1].csv"]:
        write(name, "")
    assert sources(tmp_path / "x" / "*.csv", tmp_path / "x" / "a.csv") == ["a.csv"]
    assert sources(tmp_path / "*" / "**" / "a.csv") == ["x/a.csv", "y/z/a.csv"]
    assert sources(tmp_path / "[1].csv") == ["[1].csv"]
    assert sources(tmp_path / "*.xlsx") == []


def test_a_glob_enters_a_hidden_folder_only_by_its_name(write, tmp_path):
    for name in ["x/done/a.csv", "x/_temporary/b.csv"]:
        write(name, "")
    assert sources(tmp_path / "*" / "*" / "*.csv") == ["x/done/a.csv"]
    assert sources(tmp_path / "*" / "_temporary" / "*.csv") == ["x/_temporary/b.csv"]


def test_files_of_one_name_get_different_sources(write):
    assert sources(write("b/day.csv", ""), write("a/day.csv", "")) == ["b/day.csv", "a/day.csv"]


@pytest.mark.parametrize("name", ["absent.csv", "absent/*.csv", "~nobody-at-all/a.csv", "a" * 300])
def test_a_missing_input_is_an_error(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        find_files([name])


def test_a_name_in_gbk_becomes_unicode(write, tmp_path):
    try:
        write(os.fsdecode("商品.csv".encode("gbk")), "")
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    assert sources(tmp_path) == ["商品.csv"]
