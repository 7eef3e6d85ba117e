"""Millions of documents, several workers, shards and a cluster."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan, Word
from benchmarks.corpora import read_rows, write_rows, write_spliced
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records

MILLION = 1_000_000
TRAINING_ROWS = 20_000  # of the models that predict
FITS = ((MILLION, 1), (MILLION, 2), (MILLION // 10, 2), (MILLION // 10, 8))  # rows and workers
N_SHARDS = 8
CLUSTER_WORKERS = 4


def predict_jobs(plan: Plan) -> Iterator[Job]:
    """Predict a million English texts with a saved model."""
    for corpus in plan.corpora("cve"):
        for case in ("fasttext", "explain", "hierle"):
            yield Job(Key("predict", corpus.name, case), partial(_predict, corpus, case))


def _predict(corpus: Path, case: str, bench: Bench) -> Record:
    train, n_rows = read_rows(corpus / "train.parquet", TRAINING_ROWS), bench.plan.size(MILLION)
    source = write_spliced(bench.folder / "bulk.parquet", read_rows(corpus / "test.parquet"), n_rows, labelled=False)
    target = bench.out / "predictions.parquet"
    if case == "fasttext":
        model = bench.folder / "fasttext.bin"
        bench.time_peer("fasttext-fit", write_rows(bench.folder / "train.parquet", train).parent, model)
        return bench.time_peer("fasttext-predict", model, source, target)
    flags = ["--explain"] * (case == "explain")
    model = bench.fit(train)
    bench.predict(model, corpus / "test.parquet", *flags)  # compiles
    return bench.time_hierle("predict", "--model", model, "--input", source, "--output", target, *flags)


def predict_table(records: Records) -> str:
    """A row for each program."""
    programs = {"hierle": "hierle", "explain": "hierle, `--explain`", "fasttext": "fastText"}
    body = [
        [
            name,
            md.column("cpu_seconds", case, md.seconds)(runs),
            md.ratio(case, "hierle")(runs),
            md.column("peak_mb", case, md.gigabytes)(runs),
        ]
        for runs in records.values()
        for case, name in programs.items()
    ]
    return md.table(["Predicting a million texts", "Processor time", "Against hierle's", "Memory"], body)


def fit_jobs(plan: Plan) -> Iterator[Job]:
    """Fit to many Chinese rows, with the machine to itself."""
    for corpus in plan.corpora("laws"):
        for n_rows, workers in reversed(FITS):  # the small ones compile
            key = Key("fit", corpus.name, f"{n_rows}x{workers}")
            yield Job(key, partial(_fit, corpus, n_rows, workers, []), alone=True)


def _fit(corpus: Path, n_rows: int, workers: int, flags: list[Word], bench: Bench) -> Record:
    source = write_spliced(bench.folder / "bulk.parquet", read_rows(corpus / "train.parquet"), bench.plan.size(n_rows))
    return bench.time_hierle("fit", "--corpus", source, "--model", bench.out / "model", *flags, workers=workers)


def fit_table(records: Records) -> str:
    """A row for each size and number of workers."""
    body = []
    for runs in records.values():
        for n_rows, workers in FITS:
            case = f"{n_rows}x{workers}"
            speed_up = md.ratio(f"{n_rows}x1", case, "seconds")(runs) if workers > 1 else ""
            costs = [
                md.column("seconds", case, md.seconds)(runs),
                speed_up,
                md.column("peak_mb", case, md.gigabytes)(runs),
            ]
            body += [[f"{n_rows:,} rows", str(workers), *costs]] if case in runs else []
    return md.table(["`fit`", "Workers", "Wall time", "Speed-up", "Memory"], body)


def shard_jobs(plan: Plan) -> Iterator[Job]:
    """Fit with one shard and with several."""
    for corpus in plan.corpora("cve", "laws"):
        for n_shards in (N_SHARDS, 1):
            yield Job(Key("shards", corpus.name, str(n_shards)), partial(_sharded, corpus, n_shards))


def _sharded(corpus: Path, n_shards: int, bench: Bench) -> Record:
    return bench.test(bench.fit(read_rows(corpus / "train.parquet"), "--shards", n_shards), corpus)


def shard_table(records: Records) -> str:
    """A row for each corpus."""
    many = str(N_SHARDS)
    columns = {"One shard": md.column("accuracy", "1"), f"{many} shards": md.column("accuracy", many)}
    return md.by_corpus("Accuracy", records, columns | {"Change": md.gain(many, "1")})


def cluster_jobs(plan: Plan) -> Iterator[Job]:
    """Fit to two million rows on a local cluster."""
    for corpus in plan.corpora("laws"):
        yield Job(Key("cluster", corpus.name), partial(_on_cluster, corpus), alone=True)


def _on_cluster(corpus: Path, bench: Bench) -> Record:
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=CLUSTER_WORKERS, **options) as cluster, Client(cluster) as client:
        flags: list[Word] = ["--scheduler", cluster.scheduler_address]
        _fit(corpus, MILLION // 100, 1, [*flags, "--shards", CLUSTER_WORKERS], bench)  # compiles
        record = _fit(corpus, 2 * MILLION, 1, flags, bench)
        return record | {"worker_peak_mb": max(client.run(_peak_megabytes).values())}


def _peak_megabytes() -> float:
    """This process's own peak. That of ``getrusage`` starts from its parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def cluster_table(records: Records) -> str:
    """The one run."""
    columns = {
        "Wall time": md.column("seconds", written=md.seconds),
        "The command's memory": md.column("peak_mb", written=md.gigabytes),
        "The largest worker's": md.column("worker_peak_mb", written=md.gigabytes),
    }
    return md.by_corpus("Two million rows, four workers", records, columns)


PREDICT = Suite("a million English texts, beside fastText, and with --explain", 1.2, predict_jobs, predict_table)
SHARDS = Suite("the accuracy with eight shards", 0.5, shard_jobs, shard_table)
FIT = Suite("fit on a million rows, with one worker and two", 2, fit_jobs, fit_table)
CLUSTER = Suite("fit on two million rows on a local cluster", 5, cluster_jobs, cluster_table)
