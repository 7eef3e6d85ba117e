"""Results follow rows: a row's result goes only when it is answered again, and no row is there twice."""

import gzip
import os
import random
import shutil
from pathlib import Path
from urllib.parse import quote, unquote

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xxhash

from pipeline.errors import InputError
from pipeline.inbox.results import read_results, result_path
from pipeline.model.store import load_model, model_id
from pipeline.runtime.arrow import text_digests
from pipeline.stage5_predict import PredictOptions
from tests.inbox.folders import contents, files, later_columns, read
from tests.shop import WORDS, predict, trained

STORED = Path(__file__).parents[1] / "stored"
every_kind_of_id = pytest.mark.parametrize("ids", ["own", "from 1", "none"])


def text(n):
    return f"{random.Random(n).choice(list(WORDS.values()))} item{n}"


def deliver(path, numbers, ids, mended=()):
    """Write the rows with these numbers. The column ``n`` tells the test which row a result is of."""
    texts = [text(n) + " mended" * (n in mended) for n in numbers]
    columns = {"text": texts, "n": list(map(str, numbers))}
    if ids != "none":
        columns = {"id": [f"L{500 + n}" if ids == "own" else str(at) for at, n in enumerate(numbers, 1)], **columns}
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        pq.write_table(pa.table(columns), path)
    else:
        path.write_text("".join(",".join(row) + "\n" for row in [columns, *zip(*columns.values(), strict=True)]))
    return path


@pytest.fixture
def run(tmp_path, results):
    def run(failed=0, **given):
        """Predict, see that a second run is idle, and return the numbers of the rows in the results."""
        assert len(predict(tmp_path / "in", results, keep=["n", "text"], **given).failed) == failed
        before = contents(results)
        assert predict(tmp_path / "in", results, keep=["n", "text"], **given).done == []
        assert contents(results) == before
        table = pq.read_table(results).to_pydict()
        assert len(set(zip(table["source"], table["row"], strict=True))) == len(table["n"])
        return sorted(map(int, table["n"]))

    return run


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "in"


@pytest.mark.parametrize("given", ["p.parquet", "empty", "in/*.cvs", "header.csv"])
def test_a_file_of_answers_is_not_replaced_by_nothing(tmp_path, inbox, given):
    predict(deliver(inbox / "a.csv", range(5), "own"), tmp_path / "p.parquet", keep=["text"])
    (tmp_path / "empty").mkdir()
    (tmp_path / "header.csv").write_text("id,text\n")
    before = (tmp_path / "p.parquet").read_bytes()
    with pytest.raises(InputError, match="are kept"):
        predict(tmp_path / given, tmp_path / "p.parquet")
    assert (tmp_path / "p.parquet").read_bytes() == before


def test_a_result_is_not_replaced_as_a_single_file(inbox, results, run):
    deliver(inbox / "a.csv", range(5), "own")
    run()
    with pytest.raises(InputError, match="belongs to a folder"):
        predict(inbox, results / "a.csv.parquet")


@every_kind_of_id
@pytest.mark.parametrize("cut", ["to nothing", "after a row", "in a row"])
def test_a_file_that_is_cut_short_keeps_its_results(inbox, results, run, ids, cut):
    path = deliver(inbox / "a.csv", range(10, 20), ids)
    run()
    whole, before = path.read_text(), pq.read_table(results)
    path.write_text(
        whole[: {"to nothing": 0, "after a row": whole.index(",15\n") + 4}.get(cut, whole.index(",15\n") + 2)]
    )
    run()
    run(redo=True, model=trained(seed=1))
    assert pq.read_table(results) == before
    path.write_text(whole)
    assert run() == list(range(10, 20))


@every_kind_of_id
def test_an_upload_that_paused_in_a_row_leaves_no_half_row(inbox, run, ids):
    path = deliver(inbox / "a.csv", range(10, 20), ids)
    whole = path.read_text()
    path.write_text(whole[: whole.index(",15\n") + 2])
    run()
    path.write_text(whole)
    assert run() == list(range(10, 20))


@every_kind_of_id
def test_each_delivery_under_one_name_is_kept(inbox, results, run, ids):
    for day in range(3):
        deliver(inbox / "export.csv", range(8 * day, 8 * day + 8), ids)
        assert run() == list(range(8 * day + 8))
    assert set(read(results, "source")) == {"export.csv", "export.csv~2", "export.csv~3"}
    deliver(inbox / "export.csv", range(8), ids)
    assert run() == list(range(24))


@every_kind_of_id
@pytest.mark.parametrize("again", [range(9, 30), range(20, 9, -1), [*range(4), *range(5, 13)]], ids=str)
def test_a_delivery_that_overlaps_the_last_adds_only_its_new_rows(inbox, run, ids, again):
    deliver(inbox / "export.csv", range(18 if again[0] == 20 else 12), ids)
    first = run()
    deliver(inbox / "export.csv", again, ids)
    assert run() == sorted({*first, *again})


@every_kind_of_id
def test_mended_texts_replace_their_rows(inbox, results, run, ids):
    deliver(inbox / "export.csv", range(9), ids)
    run()
    deliver(inbox / "export.csv", range(9), ids, mended=range(9) if ids == "own" else (2, 8))
    assert run() == list(range(9)) and files(results) == ["export.csv.parquet"]
    assert f"{text(8)} mended" in read(results, "text")


@every_kind_of_id
@pytest.mark.parametrize(
    "event", ["gzip", "another format", "renamed and grown", "moved and grown", "compacted", "split"]
)
def test_rows_that_come_again_in_another_file_are_there_once(inbox, run, ids, event):
    first, second = deliver(inbox / "a.csv", range(12), ids), deliver(inbox / "b.csv", range(12, 24), ids)
    run()
    if event == "gzip":
        (inbox / "a.csv.gz").write_bytes(gzip.compress(first.read_bytes()))
    elif event == "another format":
        deliver(inbox / "a.parquet", range(12), ids)
    elif event.endswith("grown"):
        deliver(inbox / ("done/a.csv" if "moved" in event else "c.csv"), [*range(12), *range(24, 60)], ids)
    else:
        second.unlink()
        n_parts = 1 if event == "compacted" else 3
        for part in range(n_parts):
            deliver(inbox / f"part-{part}-bbb.parquet", range(part, 24, n_parts), ids)
    if event != "another format":
        first.unlink()
    assert run() == list(range(60 if event.endswith("grown") else 24))


@pytest.mark.parametrize("ids", ["own", "from 1"])
@pytest.mark.parametrize("in_one_run", [False, True])
def test_a_copy_with_the_same_ids_is_there_once_with_its_latest_texts(inbox, results, run, ids, in_one_run):
    os.utime(deliver(inbox / "a.csv", range(9), ids), (1, 1))
    assert in_one_run or run()
    deliver(inbox / "a (1).csv", range(9), ids, mended=[3])
    assert run(model=trained(seed=1)) == run(redo=True, model=trained(seed=1)) == run(redo=True) == list(range(9))
    assert set(read(results, "model_id")) == {model_id(trained())}
    assert f"{text(3)} mended" in read(results, "text")


@pytest.mark.parametrize(
    ("first", "second", "ids", "numbers"),
    [
        ("dt=1/a.csv", "dt=2/a.csv", "own", range(9)),
        ("2026-12-01/a.csv", "2026-12-02/a.csv", "own", range(9)),
        ("a.csv", "b.csv", "from 1", [0, *range(20, 28)]),
        ("a.csv", "b.csv", "none", range(9)),
    ],
)
def test_rows_that_only_look_alike_are_all_kept(inbox, run, first, second, ids, numbers):
    deliver(inbox / first, range(9), ids)
    run()
    deliver(inbox / second, numbers, ids)
    assert run() == sorted([*range(9), *numbers])


@pytest.mark.parametrize("redo", [False, True])
def test_equal_files_without_ids_are_both_kept_when_they_are_published_together(inbox, results, run, redo):
    for n in range(10, 30):
        deliver(inbox / f"{n}.csv", [n], "none")
    if not redo:
        run()
    for name in ("a.csv", "b.csv"):
        deliver(inbox / name, range(3), "none")
    if redo:
        predict(inbox, results, keep=["n"], options=PredictOptions(explain=True))
    assert run(redo=redo) == [0, 0, 1, 1, 2, 2, *range(10, 30)]


def test_a_result_that_was_copied_in_under_another_name_is_not_overwritten(tmp_path, inbox, results, run):
    deliver(inbox / "a.csv", range(3), "own")
    run()
    predict(deliver(tmp_path / "other" / "a.csv", range(3, 6), "own"), tmp_path / "theirs", keep=["n", "text"])
    shutil.copy(tmp_path / "theirs" / "a.csv.parquet", results / "copied.parquet")
    with pytest.raises(InputError, match="two results would be"):
        predict(inbox, results, keep=["n", "text"], redo=True)
    assert read(results, "n") == list("012345")


@pytest.mark.parametrize("ids", ["from 1", "none"])
@pytest.mark.parametrize("numbers", [[0, 20, 21, 22, 5, 23], [4]], ids=str)
def test_a_common_text_takes_nothing_from_a_file_that_was_cleared_away(inbox, run, ids, numbers):
    path = deliver(inbox / "monday.csv", range(9), ids)
    run()
    path.unlink()
    deliver(inbox / "tuesday.csv", numbers, ids)
    assert run() == sorted([*range(9), *numbers])


def test_a_delta_table_is_followed_and_an_unreadable_compaction_loses_nothing(inbox, results, run):
    deltalake = pytest.importorskip("deltalake")
    for numbers in (range(6), range(6, 12)):
        rows = pq.read_table(deliver(inbox.with_name("rows.parquet"), numbers, "own"))
        deltalake.write_deltalake(inbox, rows, mode="append")
    run()
    deltalake.DeltaTable(inbox).optimize.compact()
    (compacted,) = map(Path, deltalake.DeltaTable(inbox).file_uris())
    whole = compacted.read_bytes()
    compacted.write_bytes(whole[:100])
    assert run(failed=1) == list(range(12))
    compacted.write_bytes(whole)
    assert run() == list(range(12)) and len(files(results)) == 1
    deltalake.DeltaTable(inbox).update(new_values={"text": "kite"})
    assert run() == list(range(12)) and read(results, "text") == ["kite"] * 12


def test_partitions_that_duckdb_wrote_read_as_one_table(inbox, results):
    long = "长" * 26
    rows = f"SELECT 'pear' AS text, '{long}' AS 日期, 'x' AS status"
    duckdb.connect().sql(f"COPY ({rows}) TO '{inbox}' (FORMAT parquet, PARTITION_BY (日期, status))")
    predict(inbox, results, keep=["日期"], keep_partitions=True)
    assert later_columns(results) == {} and pq.read_table(results)["日期"].to_pylist() == [long]
    assert duckdb.connect().sql(f"SELECT status FROM '{results}/**/*.parquet'").fetchall() == [("ok",)]


@pytest.mark.parametrize("n_before", range(9))
def test_a_folder_name_is_never_cut_inside_a_character(n_before):
    folder = result_path(f"label={'x' * n_before}{quote('长' * 27)}/a.csv", partitioned=True).parent.name
    assert len(folder) <= 255 and unquote(folder, errors="strict").startswith(f"input_label={'x' * n_before}长长")


def test_the_digests_of_the_texts_are_stored_in_the_order_of_the_rows(inbox, results, run):
    for numbers in (range(9), range(4, 13)):
        deliver(inbox / "a.csv", numbers, "own")
        run()
    for result in read_results(results):
        texts = pq.read_table(result.path)["text"].combine_chunks()
        expected = [xxhash.xxh3_64_intdigest(one.encode()) for one in texts.to_pylist()]
        assert result.rows().keys("text").tolist() == text_digests(texts).tolist() == expected


@pytest.mark.parametrize(("name", "numbers"), [("a.csv", [50]), ("a.csv", range(50, 62)), ("b.csv", range(50, 62))])
def test_other_rows_of_the_same_category_take_nothing_from_a_result_without_digests(inbox, results, run, name, numbers):
    def pears(name, numbers):
        inbox.mkdir(exist_ok=True)
        (inbox / name).write_text("text,n\n" + "".join(f"pear item{n},{n}\n" for n in numbers))

    pears("a.csv", range(12))
    run()
    pq.write_table(pq.read_table(results / "a.csv.parquet"), results / "a.csv.parquet")  # which loses the digests
    (inbox / "a.csv").unlink()
    pears(name, numbers)
    assert run() == [*range(12), *numbers]


@pytest.mark.parametrize("upgraded_first", [False, True])
def test_the_second_releases_folder_carries_on(tmp_path, upgraded_first):
    home = shutil.copytree(STORED / "results-2", tmp_path / "job")
    inbox, results = home / "inbox", home / "results"
    given = {"model": load_model(STORED / "2" / "several-parents")[0], "keep": ["price"]}
    given["options"] = PredictOptions(min_confidence=0.5, reject_rate=0.2)
    before, ids = pq.read_table(results), read(results)
    if upgraded_first:
        statistics = predict(inbox, results, **given)
        assert (statistics.done, statistics.stale, pq.read_table(results)) == ([], [], before)
        assert [result.rows().has_texts for result in read_results(results)].count(False) == 1

    plain = inbox / "2025" / "plain.csv"
    plain.with_suffix(".csv.gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    (inbox / "listings.csv").rename(inbox / "grown.csv")
    (inbox / "grown.csv").write_text((inbox / "grown.csv").read_text() + "L44,paper lantern,1\n")
    (inbox / "numbered.csv").write_text((inbox / "numbered.csv").read_text().replace("night night", "night"))
    (inbox / "gone.csv").write_text("id,text,price\nG7,paper lantern,2\n")
    pq.write_table(pa.table({"id": ["P7"], "text": ["门票"], "price": [3.5]}), inbox / "more.parquet")
    predict(inbox, results, **given)
    assert read(results) == sorted([*ids, "L44", "G7", "P7"])
    assert later_columns(results) == {"code": "string", "scope_score": "float", "price": "string"}
