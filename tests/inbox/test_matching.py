"""The habits that could lose or double rows."""

import os
import shutil

import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.model.store import save_model
from pipeline.stage5_predict.parquet import read_footer
from tests.inbox.folders import contents, files, read
from tests.shop import Watching, documents, predict, trained, write_csv

A, B = ["a0", "a1", "a2"], ["b0", "b1", "b2"]


def write(path, *ids):
    return write_csv(path, len(ids), id=ids)


@pytest.mark.parametrize("whole_again", [False, True])
def test_a_file_copied_in_place_while_an_earlier_one_is_predicted_is_done_next_time(
    inbox, results, whole_again, monkeypatch
):
    whole = (inbox / "b.csv").read_bytes()

    monkeypatch.setattr("pipeline.inbox.writing.SMALL_BYTES", 0)

    def copy(_):
        (inbox / "b.csv").write_bytes(whole if whole_again else whole[: whole.index(b"b1")])

    first = predict(inbox, results, runner=Watching(copy, 1))
    assert [source for source, _ in first.failed] == ["b.csv"] and "changed while" in first.failed[0][1]
    assert (first.rows, read(results)) == (3, A)
    (inbox / "b.csv").write_bytes(whole)
    assert (predict(inbox, results).done, read(results)) == (["b.csv"], A + B)


def test_one_file_of_predictions_is_not_written_from_an_input_that_changes(inbox, tmp_path):
    with pytest.raises(InputError, match=r"b\.csv: the file changed while"):
        predict(inbox, tmp_path / "all.parquet", runner=Watching(lambda _: write(inbox / "b.csv", "x"), 1))
    assert not (tmp_path / "all.parquet").exists()


@pytest.mark.parametrize("first_day_is_removed", [False, True])
def test_two_days_with_the_same_file_name_are_both_kept(tmp_path, results, first_day_is_removed):
    predict(write(tmp_path / "d1" / "part.csv", "one").parent, results)
    if first_day_is_removed:
        shutil.rmtree(tmp_path / "d1")
    predict(write(tmp_path / "d2" / "part.csv", "two").parent, results)
    assert (read(results), read(results, "source")) == (["one", "two"], ["d2/part.csv", "part.csv"])
    predict(write(tmp_path / "d2" / "part.csv", "two", "more").parent, results)
    assert (read(results), files(results)) == (["more", "one", "two"], ["d2%2Fpart.csv.parquet", "part.csv.parquet"])


def test_a_name_does_not_depend_on_the_other_files(tmp_path, results):
    shops = [write(tmp_path / "north" / "a.csv", "n").parent, write(tmp_path / "south" / "b.csv", "s").parent]
    predict(shops, results)
    before = contents(results)
    write(tmp_path / "south" / "a.csv", "late")
    assert predict(shops, results).done == ["south/a.csv"]
    assert before.items() < contents(results).items() and read(results) == ["late", "n", "s"]
    predict(shops[::-1], tmp_path / "afresh")
    assert files(tmp_path / "afresh") == files(results)


def test_a_renamed_file_takes_its_result_along(inbox, results):
    predict(inbox, results)
    (inbox / "done").mkdir()
    (inbox / "a.csv").rename(inbox / "done" / "old.csv")
    assert predict(inbox, results).done == ["done/old.csv"]
    assert (read(results), files(results)) == (A + B, ["b.csv.parquet", "done%2Fold.csv.parquet"])
    (inbox / "done" / "old.csv").replace(inbox / "b.csv")
    predict(inbox, results)
    assert (read(results), read(results, "source")) == (A + B, ["b.csv"] * 3 + ["b.csv~2"] * 3)


def test_a_file_rotated_away_from_an_unreadable_successor_is_not_doubled(inbox, results):
    predict(inbox, results)
    (inbox / "a.csv").rename(inbox / "a.1.csv")
    (inbox / "a.csv").write_text('text\n"never closed\npear\n')
    assert len(predict(inbox, results).failed) == 1
    assert read(results) == A + B


def test_two_days_with_the_same_bytes_are_both_kept(tmp_path, results):
    for day in ("d1", "d2"):
        predict(write(tmp_path / day / "part.csv", "same").parent, results)
    assert read(results) == ["same", "same"]


@pytest.mark.parametrize("moved", ["inbox", "results", "both"])
def test_moved_folders_carry_on(tmp_path, inbox, results, moved):
    predict(inbox, results)
    (tmp_path / "new").mkdir()
    inbox = inbox if moved == "results" else inbox.rename(tmp_path / "new" / "inbox")
    results = results if moved == "inbox" else results.rename(tmp_path / "new" / "results")
    write(inbox / "b.csv", *B[::-1])
    assert predict(inbox, results).done == ["b.csv"]
    write_csv(inbox / "a.csv", 4, id=["y", *A], text=["kite", *documents(3)[0]])
    assert (predict(inbox, results).done, read(results)) == (["a.csv"], [*A, *B, "y"])


def test_a_file_reached_from_another_input_is_the_same_file(tmp_path, inbox, results):
    predict(inbox, results)
    write(inbox / "b.csv", "x")
    assert predict([tmp_path / "inb*", inbox / "a.csv"], results).done == ["b.csv~2"]
    assert read(results) == [*A, *B, "x"]


@pytest.mark.parametrize("output", ["results", "all.parquet"])
def test_links_to_a_file_count_once(tmp_path, output):
    dated = write(tmp_path / "inbox" / "z-2026" / "a.csv", "one").parent
    (tmp_path / "inbox" / "latest").symlink_to(dated)
    (tmp_path / "inbox" / "link.csv").symlink_to(dated / "a.csv")
    os.link(dated / "a.csv", dated / "hard.csv")
    assert predict(tmp_path / "inbox", tmp_path / output).done == ["z-2026/a.csv"]


def test_a_link_that_points_to_another_day_loses_no_day(tmp_path, results):
    for day in ("monday", "tuesday"):
        (tmp_path / "latest").unlink(missing_ok=True)
        (tmp_path / "latest").symlink_to(write(tmp_path / day / "a.csv", day).parent)
        predict(tmp_path / "latest", results)
    assert read(results) == ["monday", "tuesday"]


def test_equal_files_of_two_partitions_are_both_kept_after_the_first_is_removed(tmp_path, results):
    lake = tmp_path / "lake"
    os.utime(write(lake / "dt=1" / "a.csv", "same"), (1, 1))
    predict(lake, results)
    shutil.rmtree(lake / "dt=1")
    write(lake / "dt=2" / "a.csv", "same")
    predict(lake, results)
    assert read(results, "source") == ["dt=1/a.csv", "dt=2/a.csv"]


def test_our_own_files_in_the_inbox_are_not_input(inbox):
    save_model(trained(), inbox / "model")
    for output in ("all.parquet", "all.parquet", "results", "other.parquet", "results"):
        statistics = predict(inbox, inbox / output)
        assert (statistics.done + statistics.skipped, statistics.failed) == (["a.csv", "b.csv"], [])
    assert predict(sorted(inbox.iterdir()), inbox / "all.parquet").done == ["a.csv", "b.csv"]  # as a shell lists them
    for name in ("a.csv", "b.csv"):
        (inbox / name).unlink()
    with pytest.raises(InputError, match="no rows to predict"):
        predict(inbox, inbox / "all.parquet")


def test_predictions_can_feed_a_second_model(inbox, results, tmp_path):
    predict(inbox, results, keep=["text"])
    predict(results, tmp_path / "second.parquet")
    assert pq.read_table(tmp_path / "second.parquet")["id"].to_pylist() == A + B


def test_a_footer_holds_no_absolute_path(inbox, results, tmp_path):
    predict(inbox, results)
    assert tmp_path.name not in str(read_footer(results / "a.csv.parquet"))


@pytest.mark.parametrize("grown", [["a.csv"], ["a.csv", "b.csv"]])
def test_a_moved_folder_is_known_by_a_file_that_has_not_changed(tmp_path, inbox, results, grown):
    predict(inbox, results)
    moved = inbox.rename(tmp_path / "moved")
    for name in grown:
        (moved / name).write_bytes((moved / name).read_bytes() + b"y,kite\r\n")
    predict(moved, results)
    assert read(results).count("a0") == (1 if grown == ["a.csv"] else 2)
