"""Against a real scheduler and real workers, each a process of its own on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest import mock

import cloudpickle
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import ClusterError, InputError
from pipeline.model.store import model_id, save_model
from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from pipeline.run import main
from pipeline.runtime import cluster
from pipeline.runtime.cluster import ClusterRunner
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage4_hierle import recipes
from pipeline.stage4_hierle.margin import shards
from pipeline.stages import five_stages
from pipeline.training import counting
from tests.shop import documents, predict, trained, write_csv

cloudpickle.register_pickle_by_value(sys.modules[__name__])
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

    def start(self, *arguments):
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *ON_LOOPBACK, "--scheduler-file", "scheduler.json"]
            unpaused = {**os.environ, "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}  # the tests do the pausing
            self.processes.append(subprocess.Popen(command, cwd=self.folder, env=unpaused, stdout=log, stderr=log))

    def start_scheduler(self):
        self.start("scheduler", "--port", "0")
        file = self.folder / "scheduler.json"
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def workers(self):
        return [process for process in self.processes[1:] if process.poll() is None]


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "the cluster did not come up"
        time.sleep(0.05)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.start_scheduler()
        yield started


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """On a busy machine even loopback can be slow to answer."""
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 60)


@pytest.fixture
def runner(dask):
    """A runner with two workers; one that an earlier test killed is replaced."""
    for _ in range(2 - len(dask.workers())):
        dask.start("worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "8GB", "--local-directory", ".")
    with ClusterRunner(dask.address, workers=1) as opened:
        until(lambda: len(opened.client.nthreads()) == 2)
        yield opened


@dataclass
class Numbers:
    """A part whose batches are numbers, each with the process that read it."""

    start: int
    stop: int

    def batches(self):
        for number in range(self.start, self.stop):
            yield number, os.getpid()


class Heavy:
    """A large callable that leaves a line in a file wherever it is unpacked."""

    def __init__(self, file):
        self.file, self.ballast = file, bytes(12_000_000)

    def __setstate__(self, state):
        self.__dict__ = state
        with Path(self.file).open("a") as file:
            print(os.getpid(), file=file)

    def __call__(self, batch):
        return batch


@dataclass
class Fatal:
    """A part that kills the first worker to read it, once a batch of it is done."""

    part: object
    mark: Path

    def batches(self):
        for batch in self.part.batches():
            yield batch
            if not self.mark.exists():
                self.mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)


class Wrapping(Runner):
    def __init__(self, runner, mark):
        super().__init__(1)
        self.runner, self.mark, self.fetch = runner, mark, runner.fetch

    @property
    def remote_threads(self):
        return self.runner.remote_threads


class Troubled(Wrapping):
    """Something befalls the worker that takes a shard's second pass."""

    def map(self, *arguments):
        return self.runner.map(*arguments)

    def each(self, function, calls):
        if getattr(function, "func", None) is shards._take_pass and function.args[0].seed == 1:
            function = partial(befalling, self.mark, function)
        return self.runner.each(function, calls)


def befalling(mark, function, *arguments):
    with suppress(FileExistsError):
        mark.touch(exist_ok=False)
        if mark.name == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if mark.name == "paused":
            set_status("paused")
            time.sleep(0.3)
    if mark.name == "spilling":
        spill()
    return function(*arguments)


def spill():
    """Move every result to the worker's disk, as Dask does at 70% of its memory."""
    from distributed import get_worker

    data = get_worker().data
    while data.fast and data.evict() >= 0:
        pass
    return len(data.slow)


class LosingAWorker(Wrapping):
    def map(self, work, parts, combine=None):
        middle = len(parts) // 2
        return self.runner.map(work, [*parts[:middle], Fatal(parts[middle], self.mark), *parts[middle + 1 :]], combine)


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    """Six labelled files, under a relative name that means nothing in the workers' folder."""
    monkeypatch.chdir(tmp_path)
    for number in range(6):
        texts, paths = documents(40, number)
        write_csv(Path(f"inbox/{number}.csv"), 40, text=texts, label=[" > ".join(path) for path in paths])
    return Path("inbox")


def fit(inbox, recipe, runner, **settings):
    parts = open_parts(find_files([inbox]), ReadOptions())
    return five_stages(parts, Settings(recipe=recipe, **settings), Run(runner)).model


@pytest.mark.parametrize("recipe", ["fast", "accurate", "paper"])
def test_the_model_and_its_answers_equal_the_local_ones(runner, inbox, recipe):
    near, far = fit(inbox, recipe, Runner(2)), fit(inbox, recipe, runner)
    assert model_id(far) == model_id(near)
    predict(inbox, Path("far.parquet"), far, runner=runner)
    predict(inbox, Path("near.parquet"), near)
    assert pq.read_table("far.parquet").equals(pq.read_table("near.parquet"))


@pytest.mark.parametrize(("entries_per_shard", "n_shards"), [(10**9, 1), (2000, 3)])
def test_the_size_decides_the_shards_and_one_machine_gives_the_same(
    monkeypatch, runner, inbox, entries_per_shard, n_shards
):
    monkeypatch.setattr(counting, "MAX_SAMPLED", 80)
    monkeypatch.setattr(recipes, "ENTRIES_PER_SHARD", entries_per_shard)
    far = fit(inbox, "accurate", runner)
    assert far.info["chosen"]["shards"] == n_shards
    near = fit(inbox, "accurate", Runner(2), shards=n_shards)
    assert model_id(replace(far, settings=near.settings)) == model_id(near)


@pytest.mark.parametrize("trouble", ["spilling", "paused", "killed"])
def test_trouble_in_the_solver_changes_nothing(monkeypatch, dask, runner, inbox, tmp_path, trouble):
    monkeypatch.setattr(counting, "MAX_SAMPLED", 200)
    with resuming(runner) if trouble == "paused" else nullcontext():
        far = fit(inbox, "accurate", Troubled(runner, tmp_path / trouble), shards=4)
        assert (tmp_path / trouble).exists() and n_running(runner) == 1 + (trouble == "spilling")
    assert model_id(far) == model_id(fit(inbox, "accurate", Runner(1), shards=4))


def test_a_worker_that_spills_the_work_reads_it_back(runner):
    with mock.patch.object(runner, "_start", wraps=runner._start) as start:
        results = list(runner.map(lambda batch: (batch[0], spill()), [Numbers(n, n + 1) for n in range(12)]))
    assert [number for number, n_spilled in results if n_spilled] == list(range(12))
    assert start.call_count == 1 + 12  # the work went once, and no part had to be sent again


def test_the_whole_run_gives_the_same_file_with_a_scheduler(dask, runner, inbox):
    def tasks_done():
        return runner.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    command, before = ["--corpus", "inbox/0.csv", "--recipe", "fast", "--no-report", "--quiet"], tasks_done()
    assert main([*command, "--out", "near"]) == main([*command, "--out", "far", "--scheduler", dask.address]) == 0
    assert tasks_done() > before
    assert pq.read_table("far/predictions.parquet").equals(pq.read_table("near/predictions.parquet"))


def test_several_labels_parents_and_rejection_give_the_same_rows_with_a_scheduler(dask, runner, inbox):
    edges = "code,parent,name\nF,,Food\nG,,Gifts\nR,F,Fruit\nH,F,Hampers\nH,G,Hampers\nC,G,Cards\n"
    Path("tree.csv").write_text(edges)
    words = {"R": "apple pear", "H": "hamper basket", "C": "card ribbon"}
    sets = [codes for _ in range(30) for codes in ("R", "H", "C", "RC", "HC")]
    texts = [f"{' '.join(map(words.get, codes))} {text}" for codes, text in zip(sets, documents(150)[0], strict=True)]
    write_csv(Path("sets.csv"), 150, text=texts, label=[";".join(codes) for codes in sets])
    fitting = "fit --corpus sets.csv --taxonomy tree.csv --multi-label --label-separator ; --recipe fast --model m"
    assert main(fitting.split()) == 0
    Path("new.csv").write_text("text\n" + "\n".join([*texts[:20], *documents(40, 1)[0], "zzz"]))
    command = "predict --model m --input new.csv --reject-rate 0.1 --min-confidence 0.7 --output"
    assert main(f"{command} near".split()) == main(f"{command} far --scheduler {dask.address}".split()) == 0
    far = pq.read_table("far")
    assert far.equals(pq.read_table("near")) and {"ok", "out_of_scope"} <= set(far["status"].to_pylist())
    assert max(map(len, far["paths"].to_pylist())) == 2 and "H" in far["code"].to_pylist()


def test_sigterm_ends_a_run_that_waits_for_workers_and_frees_its_output(dask, runner, inbox):
    save_model(trained(), "m")
    command = f"-m pipeline.run predict --model m --input inbox --output results --scheduler {dask.address}"
    before = runner.client.run_on_scheduler(n_clients)
    with resuming(runner):
        runner.client.run(set_status, "paused")
        until(lambda: n_running(runner) == 0)
        with subprocess.Popen([sys.executable, *command.split()], stderr=subprocess.DEVNULL) as process:
            until(
                lambda: (
                    process.poll() or (runner.client.run_on_scheduler(n_clients) > before and Path("results").exists())
                )
            )
            process.terminate()
        assert process.returncode == 143
        until(lambda: not runner.client.run_on_scheduler(has_tasks))
    assert not list(Path().glob("_*")) and len(predict(inbox, Path("results")).done) == 6


def n_clients(dask_scheduler):
    return len(dask_scheduler.clients)


def has_tasks(dask_scheduler):
    return bool(dask_scheduler.tasks)


def test_a_worker_killed_in_mid_fit_changes_nothing(dask, runner, inbox, tmp_path):
    far = fit(inbox, "fast", LosingAWorker(runner, tmp_path / "killed"))
    until(lambda: len(dask.workers()) == 1)
    assert model_id(far) == model_id(fit(inbox, "fast", Runner(1)))


def test_a_worker_killed_in_mid_prediction_loses_and_doubles_no_row(dask, runner, inbox, tmp_path):
    (inbox / "2.csv").write_text("text\n" + "apple\n" * 9000 + '"never closed\npear\n')
    statistics = predict(inbox, Path("far"), runner=LosingAWorker(runner, tmp_path / "killed"))
    until(lambda: len(dask.workers()) == 1)
    assert (statistics.rows, [source for source, _ in statistics.failed]) == (200, ["2.csv"])
    predict(inbox, Path("near"))
    assert pq.read_table("far").equals(pq.read_table("near"))


def set_status(status, dask_worker=None):
    from distributed import Status, get_worker

    worker = dask_worker or get_worker()
    worker.loop.add_callback(setattr, worker, "status", Status[status])


@contextmanager
def resuming(runner):
    try:
        yield
    finally:
        runner.client.run(set_status, "running")
        until(lambda: n_running(runner) == 2)


def n_running(runner):
    return runner.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running))


@dataclass
class Pausing(Numbers):
    """A part that pauses its worker, as Dask does at 80% of its memory, once other parts are waiting there."""

    mark: Path

    def batches(self):
        if not self.mark.exists():
            self.mark.touch()
            time.sleep(0.3)
            set_status("paused")
            time.sleep(0.3)
        yield from super().batches()


def test_a_worker_that_is_paused_from_the_start_is_left_out(runner):
    with resuming(runner):
        runner.client.run(set_status, "paused", workers=[min(runner.client.nthreads())])
        numbers, readers = zip(*runner.map(tuple, [Numbers(n, n + 1) for n in range(8)]), strict=True)
        assert (numbers, len(set(readers))) == (tuple(range(8)), 1)


def test_the_parts_of_a_worker_that_is_paused_in_mid_run_go_to_the_others(runner, tmp_path):
    parts = [Pausing(0, 1, tmp_path / "paused"), *(Numbers(n, n + 1) for n in range(1, 12))]
    with resuming(runner):
        assert [number for number, _ in runner.map(tuple, parts)] == list(range(12))
        assert n_running(runner) == 1


def test_a_cluster_whose_workers_all_stay_paused_is_a_clear_error(runner, monkeypatch):
    monkeypatch.setattr(cluster, "WORKERLESS_SECONDS", 0)
    with resuming(runner):
        runner.client.run(set_status, "paused")
        until(lambda: n_running(runner) == 0)
        with pytest.raises(ClusterError, match="is paused"):
            list(runner.map(tuple, [Numbers(0, 1)]))


def test_one_large_parquet_file_is_shared_among_the_workers(runner, tmp_path):
    pq.write_table(pa.table({"text": ["apple"] * 300_000}), tmp_path / "a.parquet", row_group_size=50_000)
    parts = open_parts(find_files([tmp_path / "a.parquet"]), ReadOptions())
    read = list(runner.map(lambda batch: (batch.rows.tolist(), os.getpid()), parts))
    assert [row for rows, _ in read for row in rows] == list(range(1, 300_001))
    assert len({reader for _, reader in read}) == 2


def test_a_worker_that_lacks_the_work_is_sent_it(runner, monkeypatch):
    monkeypatch.setattr(cluster, "unpack", lambda packed: None)  # as on a worker that has only just joined
    assert list(runner.map(lambda batch: batch[0], [Numbers(n, n + 1) for n in range(6)])) == list(range(6))


def test_workers_read_the_parts_and_a_large_callable_reaches_each_once(dask, runner, tmp_path, recwarn):
    parts = [Numbers(start, start + 3) for start in range(0, 60, 3)]
    numbers, readers = zip(*runner.map(Heavy(tmp_path / "arrivals"), parts), strict=True)
    workers = sorted(worker.pid for worker in dask.workers())
    assert numbers == tuple(range(60))
    assert sorted(set(readers)) == workers == sorted(map(int, (tmp_path / "arrivals").read_text().split()))
    assert not [warning for warning in recwarn if "graph" in str(warning.message)]


def test_each_part_with_rows_comes_back_as_one_sum(runner):
    parts = [Numbers(0, 4), Numbers(0, 0), Numbers(10, 12)]
    assert list(runner.map(lambda batch: batch[0], parts, combine=sum)) == [6, 21]
    assert list(runner.map(lambda batch: batch, [])) == []


def test_few_parts_are_in_flight_and_an_abandoned_map_is_forgotten(runner):
    parts = iter([Numbers(start, start + 1) for start in range(100)])
    results = runner.map(lambda batch: batch[0], parts)
    assert next(results) == 0
    assert next(parts).start == 4  # two for each worker
    results.close()
    until(lambda: not runner.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


@pytest.mark.parametrize("fault", [InputError("a.csv, row 3: mend it"), TimeoutError("slow disk"), KeyError("bug")])
def test_a_fault_on_a_worker_is_raised_here_as_it_is(runner, fault):
    def fail(_):
        raise fault

    with pytest.raises(type(fault)) as raised:
        list(runner.map(fail, [Numbers(0, 1)]))
    assert raised.value.args == fault.args


def test_a_cluster_without_workers_and_a_lost_scheduler_are_clear_errors(tmp_path, monkeypatch):
    with Cluster(tmp_path) as bare:
        bare.start_scheduler()
        with ClusterRunner(bare.address) as runner:
            monkeypatch.setattr(cluster, "WORKERLESS_SECONDS", 0)
            with pytest.raises(ClusterError, match="has no workers"):
                list(runner.map(str, [Numbers(0, 1)]))
            monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
            monkeypatch.setattr(cluster, "SILENCE_SECONDS", 1)
            bare.processes[0].send_signal(signal.SIGKILL)
            bare.processes[0].wait()
            with pytest.raises(ClusterError, match="was lost"):
                list(runner.map(str, [Numbers(0, 1)]))


@pytest.mark.parametrize("listening", [False, True], ids=["refused", "silent"])
def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch, listening):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            ClusterRunner(address)


@pytest.mark.parametrize("address", ["", "pigeon://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_a_clear_error(address):
    with pytest.raises(InputError, match="--scheduler"):
        ClusterRunner(address)


def test_a_worker_is_not_taken_for_a_scheduler(runner):
    with pytest.raises(InputError, match="that is a worker"):
        ClusterRunner(next(iter(runner.client.nthreads())))
