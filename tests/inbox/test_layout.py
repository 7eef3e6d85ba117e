"""A folder stays one table through changes of columns, types and partitions, also one that the first release began."""

import json
import shutil
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.model.store import load_model
from pipeline.stage5_predict.parquet import read_footer
from pipeline.tree.taxonomy import Taxonomy
from tests.inbox.folders import contents, files, later_columns, read
from tests.shop import Watching, predict, trained, write_csv

STORED = Path(__file__).parents[1] / "stored"


def with_codes():
    paths = trained().taxonomy.leaf_paths
    return replace(trained(), taxonomy=Taxonomy(paths, codes={path: f"c-{path[-1]}" for path in paths}))


def write(path, *ids):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("id,text,code\n" + "".join(f"{one},paper lantern,K{one}\n" for one in ids))


def write_parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"text": ["pear"], **columns}), path)


@pytest.fixture
def released(tmp_path, results):
    """The inbox of ``stored/results-1``, which the first release wrote with ``--keep-columns code``."""
    shutil.copytree(STORED / "results-1", results)
    (results / "10-30.csv.parquet").rename(results / "10:30.csv.parquet")  # not every system can check a colon out
    for name, ids in {"a.csv": ["a0", "a1"], "2025/b.csv": ["b0"], "10:30.csv": ["c0"], "empty.csv": []}.items():
        write(tmp_path / "days" / "monday" / name, *ids)
    return tmp_path / "days" / "monday"


def test_the_first_releases_folder_is_up_to_date(released, results, monkeypatch):
    model, model_id = load_model(STORED / "1" / "fast")
    monkeypatch.setattr("tests.shop.model_id", lambda _: model_id)
    before = pq.read_table(results)
    statistics = predict(released, results, model, keep=["code"])
    assert (statistics.done, statistics.stale, len(statistics.skipped), pq.read_table(results)) == ([], [], 4, before)
    assert {read_footer(results / name)["version"] for name in files(results)} == {3}


def test_the_first_releases_folder_keeps_its_columns_and_names_until_redo(released, results, caplog):
    write(released / "10:30.csv", "c0", "c1")
    write(released / "11:00.csv", "d0")
    (released / "a.csv").rename(released / "renamed.csv")
    given = {"model": with_codes(), "keep": ["code"]}
    assert predict(released, results, **given).done == ["10:30.csv", "11:00.csv", "renamed.csv"]
    assert "begun without code" in caplog.text and later_columns(results) == {"code": "string"}
    assert read(results, "code") == ["Ka0", "Ka1", "Kb0", "Kc0", "Kc1", "Kd0"]
    assert files(results)[:2] == ["10:30.csv.parquet", "11%3A00.csv.parquet"]

    (released / "10:30.csv").unlink()
    assert len(predict(released, results, redo=True, **given).done) == 4
    assert list(later_columns(results)) == ["hierle_code", "code"] and files(results)[0] == "10%3A30.csv.parquet"
    assert read(results, "code") == ["Ka0", "Ka1", "Kb0", "Kc0", "Kc1", "Kd0"]
    assert predict(released, results, redo=True, **given).done == []


def test_another_day_does_not_replace_a_result_that_records_no_place(tmp_path, results):
    write(tmp_path / "monday" / "a.csv", "m")
    predict(tmp_path / "monday", results)
    footer = read_footer(results / "a.csv.parquet")
    footer["version"] = 1
    footer["input"] = {key: footer["input"][key] for key in ("stamp", "digest")}
    table = pq.read_table(results / "a.csv.parquet").replace_schema_metadata({"hierle": json.dumps(footer)})
    pq.write_table(table, results / "a.csv.parquet")
    write(tmp_path / "tuesday" / "a.csv", "t")
    predict(tmp_path / "tuesday", results)
    assert read(results) == ["m", "t"]


def test_redo_shows_one_table_throughout_and_drops_the_columns_that_nothing_fills(inbox, results):
    predict(inbox, results, with_codes(), keep=["text"])
    write_csv(inbox / "c.csv", 1)
    predict(inbox, results)
    assert list(later_columns(results)) == ["code", "text"]
    seen = []
    predict(inbox, results, redo=True, runner=Watching(lambda _: seen.append(len(read(results, "code"))), 1))
    assert (seen, later_columns(results), len(read(results))) == ([7, 7], {}, 7)


def test_one_redo_drops_a_column_that_only_a_replaced_result_filled(tmp_path, results):
    path = write_csv(tmp_path / "in" / "a.csv", 3)
    predict(path.parent, results, keep=["text"])
    path.rename(path.with_name("b.csv"))
    predict(path.parent, results, redo=True)
    assert (later_columns(results), read(results, "source")) == ({}, ["b.csv"] * 3)


def test_an_input_that_fails_during_redo_keeps_its_result_and_columns(inbox, results):
    predict(inbox, results, keep=["id"])
    predict(inbox, results, with_codes(), redo=True, runner=Watching(lambda _: write_csv(inbox / "b.csv", 1), 1))
    assert read(results, "input_id") == [None, None, None, "b0", "b1", "b2"]
    assert [code is None for code in read(results, "code")] == [True] * 3 + [False] * 3


def test_a_kept_column_takes_its_name_back_from_an_optional_one(tmp_path, results):
    predict(write_csv(tmp_path / "a.csv", 1, text=["kite wind"]), results, with_codes())
    predict(write_csv(tmp_path / "b.csv", 1, text=["apple pear"], Code=["mine"]), results, with_codes(), keep=["Code"])
    assert (read(results, "hierle_code"), read(results, "Code")) == (["c-Fruit", "c-Kites"], [None, "mine"])


def test_partitions_are_mirrored_and_read_as_columns(tmp_path, results):
    for day in (1, 2):
        write(tmp_path / "lake" / f"dt={day}" / "status=a:b" / "part.csv", f"r{day}")
        predict(tmp_path / "lake" / f"dt={day}", results, keep_partitions=True)
    assert files(results) == [f"dt={day}/input_status=a%3Ab/part.csv.parquet" for day in (1, 2)]
    assert (read(results, "dt"), read(results, "input_status")) == ([1, 2], ["a:b"] * 2)
    assert predict(tmp_path / "lake", results, keep_partitions=True).done == []


@pytest.mark.parametrize("begun", [False, True])
def test_a_folder_stays_flat_or_partitioned_until_redo(tmp_path, results, caplog, begun):
    def expected(partitioned):
        return [f"dt={day}{'/' if partitioned else '%2F'}a.csv.parquet" for day in (1, 2)]

    lake = tmp_path / "lake"
    write(lake / "dt=1" / "a.csv", "one")
    predict(lake, results, keep_partitions=begun)
    shutil.rmtree(lake / "dt=1")
    write(lake / "dt=2" / "a.csv", "two")
    predict(lake, results, keep_partitions=not begun)
    assert files(results) == expected(begun) and "until --redo" in caplog.text
    predict(lake, results, keep_partitions=not begun, redo=True)
    assert (files(results), read(results)) == (expected(not begun), ["one", "two"])
    assert len(list(results.iterdir())) == 2


def test_a_folder_of_results_inside_another_is_no_part_of_it(inbox, results):
    predict(inbox, results / "trial")
    before = contents(results / "trial")
    assert predict(inbox, results, keep=["text"]).done == ["a.csv", "b.csv"]
    assert contents(results / "trial") == before


def test_a_kept_partition_key_is_left_to_its_folders(tmp_path, results):
    write_parquet(tmp_path / "lake" / "dt=7" / "a.parquet", size=[1])
    predict(tmp_path / "lake", results, keep=["dt", "size"], keep_partitions=True)
    assert (read(results, "dt"), later_columns(results)) == ([7], {"size": "int64"})
    write_parquet(tmp_path / "lake" / "b.parquet", dt=["8"], size=[2])
    with pytest.raises(InputError, match="has the column 'dt', which other inputs have as a folder"):
        predict(tmp_path / "lake", results, keep=["dt", "size"], keep_partitions=True)


def test_kept_types_are_the_narrowest_that_hold_every_file(tmp_path):
    common = {"day": [date(2026, 1, 2)], "tags": [["x"]]}
    write_parquet(tmp_path / "in" / "a.parquet", size=pa.array([1], pa.int32()), mixed=[1], gap=[None], **common)
    write_parquet(tmp_path / "in" / "b.parquet", size=[2**40], mixed=["007"], gap=[0.5], **common)
    for output in (tmp_path / "results", tmp_path / "all.parquet"):
        predict(tmp_path / "in", output, keep=["size", "mixed", "gap", "day", "tags"])
        found = pq.read_table(output).to_pydict()
        assert (found["size"], found["mixed"], found["gap"]) == ([1, 2**40], ["1", "007"], [None, 0.5])
        assert (found["day"], found["tags"]) == (common["day"] * 2, common["tags"] * 2)


def test_a_later_value_that_its_type_would_change_fails_its_file_until_redo(tmp_path, results):
    given = {"inputs": tmp_path / "in", "output": results, "keep": ["size"]}
    write_parquet(tmp_path / "in" / "a.parquet", size=[1])
    predict(**given)
    write_csv(tmp_path / "in" / "b.csv", 1, size=["2"])
    write_csv(tmp_path / "in" / "c.csv", 1, size=["007"])
    ((source, message),) = predict(**given).failed
    assert (source, read(results, "size")) == ("c.csv", [1, 2]) and "c.csv" in message and "--redo" in message
    assert predict(**given, redo=True).failed == []
    assert read(results, "size") == ["007", "1", "2"]


@pytest.mark.parametrize("as_text", [False, True])
def test_whole_numbers_widen_when_a_fraction_arrives_and_not_before(tmp_path, results, as_text):
    for name, price, kind in (("a", 5, "int64"), ("b", 7.0, "int64"), ("c", 9.99, "double")):
        if as_text and name != "a":
            write_csv(tmp_path / "in" / f"{name}.csv", 1, price=[f"{price:g}"])
        else:
            write_parquet(tmp_path / "in" / f"{name}.parquet", price=[price])
        assert predict(tmp_path / "in", results, keep=["price"]).failed == []
        assert later_columns(results) == {"price": kind}
    assert read(results, "price") == [5, 7, 9.99]


def test_a_type_does_not_widen_if_that_would_round_an_earlier_value(tmp_path, results):
    write_parquet(tmp_path / "in" / "a.parquet", size=[2**60 + 1])
    predict(tmp_path / "in", results, keep=["size"])
    write_parquet(tmp_path / "in" / "b.parquet", size=[0.5])
    write_parquet(tmp_path / "in" / "c.parquet", size=[3])
    assert [source for source, _ in predict(tmp_path / "in", results, keep=["size"]).failed] == ["b.parquet"]
    assert read(results, "size") == [2**60 + 1, 3]


def test_text_joins_a_typed_folder_where_it_means_the_same(tmp_path, results):
    write_parquet(tmp_path / "in" / "a.parquet", price=[1200.0], sold=[datetime(2026, 1, 2, 3)])
    predict(tmp_path / "in", results, keep=["price", "sold"])
    write_csv(tmp_path / "in" / "b.csv", 1, price=["999.90"], sold=["2026-01-03 04:00"])
    predict(tmp_path / "in", results, keep=["price", "sold"])
    found = pq.read_table(results).to_pydict()
    assert (found["price"], found["sold"]) == ([1200, 999.9], [datetime(2026, 1, 2, 3), datetime(2026, 1, 3, 4)])


def test_a_folder_begun_with_text_gains_types_by_redo(tmp_path, results):
    write_parquet(tmp_path / "in" / "a.parquet", size=[1])
    predict(tmp_path / "in", results, keep=["size"], reading={"keep_types": False})
    write_parquet(tmp_path / "in" / "b.parquet", size=[2])
    predict(tmp_path / "in", results, keep=["size"])
    assert read(results, "size") == ["1", "2"]
    predict(tmp_path / "in", results, keep=["size"], redo=True)
    assert read(results, "size") == [1, 2]
