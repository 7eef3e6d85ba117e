import itertools
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import BusyError, InputError
from pipeline.inbox import run, writing
from pipeline.inbox.results import result_path
from pipeline.model.store import model_id, save_model
from pipeline.reading.files import InputFile
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from tests.inbox.folders import read
from tests.shop import names, predict, trained, write_csv

PREDICTING = """
import resource, sys
from pathlib import Path
from pipeline.inbox import writing
from pipeline.errors import NoRoomError
from pipeline.model.store import load_model
from tests.inbox.folders import read
from tests.shop import Watching, predict

home, rows = Path(sys.argv[1]), 0

def progress(more):
    global rows
    rows += more
    if rows > 4096:
        print("in the second file", flush=True)
        limit = int(sys.stdin.readline())
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        rows = -sys.maxsize

try:
    predict(home / "inbox", home / "results", load_model(home / "model")[0], runner=Watching(progress))
except NoRoomError as error:
    print(error)
"""


def test_only_new_or_changed_files_are_predicted(inbox, results):
    assert predict(inbox, results).done == ["a.csv", "b.csv"]
    assert names(results) == ["a.csv.parquet", "b.csv.parquet"]
    os.utime(inbox / "a.csv", (1, 1))
    again = predict(inbox, results, redo=True)
    assert (again.done, again.skipped, again.rows) == ([], ["a.csv", "b.csv"], 0)

    times = (inbox / "b.csv").stat()
    write_csv(inbox / "b.csv", id=["x0", "x1", "x2"])  # the same size, and the same time, as `cp -p` could leave it
    os.utime(inbox / "b.csv", ns=(times.st_atime_ns, times.st_mtime_ns))
    write_csv(inbox / "c.csv", 1)
    (inbox / "a.csv").unlink()
    assert predict(inbox, results).done == ["b.csv~2", "c.csv"]
    assert read(results) == ["a0", "a1", "a2", "b0", "b1", "b2", "c0", "x0", "x1", "x2"]

    (results / "c.csv.parquet").unlink()
    assert predict(inbox, results).done == ["c.csv"]


@pytest.mark.parametrize("change", ["model", "options", "keep"])
def test_a_new_model_or_setting_is_reported_and_redo_catches_up(inbox, results, caplog, change):
    new = {change: {"model": trained(seed=1), "options": PredictOptions(top_k=1), "keep": ["text"]}[change]}
    predict(inbox, results)
    write_csv(inbox / "c.csv")
    statistics = predict(inbox, results, **new)
    assert (statistics.done, statistics.stale) == (["c.csv"], ["a.csv", "b.csv"]) and "--redo" in caplog.text
    assert predict(inbox, results, redo=True, **new).done == ["a.csv", "b.csv"]
    assert predict(inbox, results, **new).stale == []
    assert read(results, "model_id") == [model_id(new.get("model", trained()))] * 9


def test_unreadable_files_are_reported_and_tried_again_and_the_rest_are_done(inbox, results, caplog):
    predict(inbox, results)
    (inbox / "a.csv").write_text("text\n" + "apple\n" * 9000 + '"never closed\npear\n')
    (inbox / "aa.parquet").write_text("not Parquet")
    (inbox / "ab.csv").symlink_to("gone")
    (inbox / "ac.csv").touch()
    os.mkfifo(inbox / "ad.csv")
    write_csv(inbox / "c.csv", 1)
    statistics = predict(inbox, results)
    assert sorted(source for source, _ in statistics.failed) == ["a.csv", "aa.parquet", "ab.csv", "ad.csv"]
    assert all(source in message and message in caplog.text for source, message in statistics.failed)
    assert (statistics.done, statistics.rows) == (["ac.csv", "c.csv"], 1)
    assert read(results) == ["a0", "a1", "a2", "b0", "b1", "b2", "c0"]
    write_csv(inbox / "a.csv", 4)
    assert predict(inbox, results).rows == 4


@pytest.mark.parametrize("fault", ["SIGKILL", "SIGTERM", "no room"])
def test_a_run_that_dies_in_mid_file_shows_whole_files_and_is_resumed(tmp_path, inbox, results, fault):
    write_csv(inbox / "b.csv", 19000)
    save_model(trained(), tmp_path / "model")
    command, root = [sys.executable, "-c", PREDICTING, tmp_path], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "in the second file\n"
        assert read(results) == ["a0", "a1", "a2"]
        with pytest.raises(BusyError):
            predict(inbox, results)
        if fault == "no room":
            assert f"cannot write {results} " in process.communicate("10000\n")[0]
        else:
            process.send_signal(getattr(signal, fault))
    assert read(results) == ["a0", "a1", "a2"]
    assert predict(inbox, results).done == ["b.csv"]
    assert len(set(read(results))) == len(read(results)) == 19003
    assert names(tmp_path) == ["inbox", "model", "results"]


def test_kept_columns_of_different_types_and_runs_make_one_table(tmp_path, results):
    write_csv(tmp_path / "m.csv", 1, price=["1.10"])
    pq.write_table(pa.table({"text": ["pear"], "price": [2], "shop": [["east"]]}), tmp_path / "n.parquet")
    predict(tmp_path / "m.csv", results, keep=["price"])
    predict(tmp_path / "n.parquet", results, keep=["shop", "price"], options=PredictOptions(explain=True))
    predict(write_csv(tmp_path / "a.csv", 1), results)
    predict(write_csv(tmp_path / "z.csv", 1, price=["3"]), results, keep=["PRICE"])
    assert read(results, "price") == ["1.10", "2", "3", None]
    assert read(results, "shop") == [None, None, None, ["east"]]
    assert predict(tmp_path / "m.csv", results, keep=["price"], redo=True).skipped == ["m.csv"]


def test_awkward_names_stay_in_the_table(tmp_path, results, monkeypatch):
    sources = ["a.csv", "_a.csv", ".a.csv", "day=1/a.csv", "day=1%2Fa.csv", "_old/a.csv", "a\\b.csv", "[a]*?.csv"]
    sources += ["10:30.csv", "10%3A30.csv", "五折 50%.csv", "长" * 80 + "/a.csv", "长" * 80 + "/b.csv"]
    files = [InputFile(write_csv(tmp_path / "in" / source, 1, id=[source]), source) for source in sources]
    monkeypatch.setattr(run, "files_to_predict", lambda *_: files)  # a listing skips some of these names
    for expected in (sorted(sources), []):
        assert predict(tmp_path / "in", results).done == expected
    assert not [name for name in names(results) if ":" in name]
    assert read(results, "source") == sorted(sources)
    assert (results / "五折 50%.csv.parquet").exists()


def test_no_two_sources_share_a_name():
    sources = {
        "".join(pieces)
        for n in (1, 2, 3, 4)
        for pieces in itertools.product([*"_./\\%:", "2F", "3A", "5F", "25"], repeat=n)
    }
    assert len({result_path(source, partitioned=False) for source in sources}) == len(sources)


def test_results_inside_the_inbox_are_not_taken_for_input(inbox):
    predict(inbox, inbox / "results")
    again = predict(inbox, inbox / "results")
    assert (again.done, again.failed, again.skipped) == ([], [], ["a.csv", "b.csv"])
    with pytest.raises(InputError, match="a folder of their own"):
        predict(inbox, inbox)


def test_someone_elses_file_is_never_replaced(inbox, results):
    results.mkdir()
    (results / "a.csv.parquet").write_text("mine")
    statistics = predict(inbox, results)
    assert (statistics.done, [source for source, _ in statistics.failed]) == (["b.csv"], ["a.csv"])
    assert (results / "a.csv.parquet").read_text() == "mine"
    with pytest.raises(InputError, match="is a file"):
        predict(inbox, inbox / "a.csv")


def test_a_result_that_was_saved_again_with_pyarrow_is_still_known(inbox, results):
    predict(inbox, results)
    pq.write_table(pq.read_table(results / "a.csv.parquet"), results / "a.csv.parquet", compression="zstd")
    assert (predict(inbox, results).skipped, len(read(results))) == (["a.csv", "b.csv"], 6)


def test_results_of_an_unknown_version_are_a_clear_error(inbox, results):
    results.mkdir()
    pq.write_table(pa.table({"id": ["1"]}, metadata={"hierle": '{"version": 4}'}), results / "z.csv.parquet")
    with pytest.raises(InputError, match="schema version 4"):
        predict(inbox, results)


def test_another_commands_file_in_the_folder_stays_as_it_is(inbox, results):
    predict(inbox, results / "predictions.parquet")
    before = (results / "predictions.parquet").read_bytes()
    predict(inbox, results, keep=["text"])
    assert (results / "predictions.parquet").read_bytes() == before


def test_columns_left_uneven_by_a_kill_are_mended_even_with_nothing_to_predict(inbox, results):
    predict(inbox / "a.csv", results)
    narrow = (results / "a.csv.parquet").read_bytes()
    predict(inbox, results, keep=["id"])
    (results / "a.csv.parquet").write_bytes(narrow)
    assert predict(inbox, results).done == []
    assert read(results, "input_id") == [None, None, None, "b0", "b1", "b2"]


def test_a_file_that_needs_too_much_memory_does_not_stop_the_others(inbox, results, monkeypatch):
    answer = BatchPredictor.predict
    too_much = lambda self, batch: bytearray(2**60) if batch.source == "a.csv" else answer(self, batch)  # noqa: E731
    monkeypatch.setattr(BatchPredictor, "predict", too_much)
    statistics = predict(inbox, results)
    assert (statistics.done, [source for source, _ in statistics.failed]) == (["b.csv"], ["a.csv"])


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_clusters_workers_write_the_results(tmp_path, inbox, results, monkeypatch, is_shared):
    distributed = pytest.importorskip("distributed")
    from pipeline.runtime.cluster import ClusterRunner

    (inbox / "bad.csv").write_text("text\n" + "apple\n" * 9000 + '"never closed\npear\n')
    predict(inbox, tmp_path / "local")
    writers, table_writer, is_dir = [], writing.table_writer, Path.is_dir
    on_worker = lambda: threading.current_thread() is not threading.main_thread()  # noqa: E731
    monkeypatch.setattr(writing, "table_writer", lambda *given: writers.append(on_worker()) or table_writer(*given))
    monkeypatch.setattr(
        Path, "is_dir", lambda path: is_dir(path) and (is_shared or not on_worker() or "staging" not in path.name)
    )
    local = {
        "processes": False,
        "n_workers": 1,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**local) as cluster, ClusterRunner(cluster.scheduler_address) as runner:
        assert predict(inbox, results, runner=runner).done == ["a.csv", "b.csv"]
    assert writers and all(writers) and pq.read_table(results) == pq.read_table(tmp_path / "local")


def test_a_thread_that_outlives_a_stopped_run_leaves_nothing(inbox, results, monkeypatch):
    began, stopped, ended = (threading.Event() for _ in range(3))

    @contextmanager
    def late(to, schema, footer, real=writing.table_writer):
        if footer["input"]["source"] == "a.csv":
            began.wait(30)
            raise KeyboardInterrupt
        began.set()
        stopped.wait(30)
        with real(to, schema, footer) as write:
            yield write
        ended.set()

    os.utime(write_csv(inbox / "a.csv"), (1, 1))
    write_csv(inbox / "b.csv")
    monkeypatch.setattr(writing, "table_writer", late)
    with pytest.raises(KeyboardInterrupt):
        predict(inbox, results)
    stopped.set()
    assert ended.wait(30) and not list(results.parent.rglob("_*"))
