"""What a second worker saves, and what a missing test split, the first run and a workbook cost."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from openpyxl import Workbook

from benchmarks import markdown as md
from benchmarks.bench import Bench
from benchmarks.corpora import read_rows, write_corpus, write_rows, write_unlabelled
from benchmarks.generated import spliced
from benchmarks.jobs import Job, Plan, Suite
from benchmarks.programs import BASELINE, NAMES, PEERS
from benchmarks.results import Key, Record
from benchmarks.scoring import describe

SAMPLE_ROWS = 1200
WORKBOOK_ROWS = 100_000


def worker_jobs(plan: Plan) -> Iterator[Job]:
    """Fit ``regulations`` with one worker, and with two."""
    for corpus in plan.corpora("regulations"):
        for n in (1, 2):
            yield Job(Key("workers", corpus.name, "hierle", size=n), partial(_fit, corpus), n_cores=n, alone=True)


def _fit(corpus: Path, bench: Bench) -> Record:
    model = bench.folder / "model"
    return bench.time("fit", "--corpus", corpus, "--model", model) | describe(model)


def worker_table(records: md.Records) -> str:
    """A row for each number of workers."""
    body = []
    for key, run in sorted(records.items()):
        gain = md.ratio(records.get(key._replace(size=1)), run, "seconds") if key.size > 1 else ""
        sizes = [md.megabytes(run), md.megabytes(run, "model_mb")]
        body.append([key.corpus, str(key.size), md.seconds(run, "seconds"), gain, *sizes])
    return md.table(["`fit`", "Workers", "Wall time", "Speed-up", "Peak memory", "Model"], body)


def split_jobs(plan: Plan) -> Iterator[Job]:
    """Make a whole run on a corpus's folder, and on its training file alone."""
    for corpus in plan.corpora("clinc", "laws", "cve"):
        for case, source in (("with", corpus), ("without", corpus / "train.parquet")):
            yield Job(Key("split", corpus.name, "hierle", case), partial(_whole_run, source))


def _whole_run(corpus: Path, bench: Bench) -> Record:
    return bench.time("--corpus", corpus, "--out", bench.folder / "out")


def split_table(records: md.Records) -> str:
    """A row for each corpus."""
    body = []
    for corpus in md.corpora_in(records):
        without, with_split = (records.get(Key("split", corpus, "hierle", case)) for case in ("without", "with"))
        body.append([corpus, md.seconds(with_split), md.ratio(without, with_split)])
    return md.table(["Processor time", "With a test split", "Without"], body)


def first_run_jobs(plan: Plan) -> Iterator[Job]:
    """Make a small whole run with an empty cache of compiled code, and then the same again."""
    for corpus in plan.corpora("laws"):
        for program in ("hierle", BASELINE):
            yield Job(Key("first-run", corpus.name, program), partial(_first_and_second, corpus))


def _first_and_second(corpus: Path, bench: Bench) -> Record:
    rows = read_rows(corpus / "train.parquet", at_most=SAMPLE_ROWS)
    sample = write_corpus(bench.folder / "sample", rows[len(rows) // 6 :], rows[: len(rows) // 6])
    cache = str(bench.folder / "cache")
    first, second = (
        bench.run("--corpus", sample, "--out", bench.folder / out, NUMBA_CACHE_DIR=cache)["cpu_seconds"]
        for out in ("first", "second")
    )
    return {"cpu_seconds": first, "second_seconds": second, "compile_seconds": first - second}


def first_run_table(records: md.Records) -> str:
    """A row for each program."""
    fields = ("cpu_seconds", "second_seconds", "compile_seconds")
    body = [[NAMES[key.program], *(md.seconds(run, field) for field in fields)] for key, run in records.items()]
    return md.table(["Processor time", "The first run", "The second", "Compiling"], body)


def workbook_jobs(plan: Plan) -> Iterator[Job]:
    """Read a workbook of product names."""
    n_rows = plan.size(WORKBOOK_ROWS)
    for corpus in plan.corpora("devices"):
        for program in ("hierle", "openpyxl", BASELINE):
            yield Job(Key("workbook", corpus.name, program, size=n_rows), partial(_read_workbook, corpus, n_rows))


def _read_workbook(corpus: Path, n_rows: int, bench: Bench) -> Record:
    """hierle has no command that only reads, so its time is that of predicting the workbook, less that for Parquet."""
    known = read_rows(corpus / "train.parquet", at_most=SAMPLE_ROWS)
    rows = list(spliced(known, n_rows))
    workbook = Workbook()
    for cells in [("id", "text"), *((row.id, row.text) for row in rows)]:
        workbook.worksheets[0].append(cells)
    workbook.save(bench.folder / "rows.xlsx")
    if bench.program in PEERS:
        return bench.time("read", "--input", bench.folder / "rows.xlsx")
    model = bench.fit(write_rows(bench.folder / "train.parquet", known), "--recipe", "fast")
    from_parquet, from_workbook = (
        bench.time("predict", "--model", model, "--input", source, "--output", bench.folder / "predictions.parquet")
        for source in (write_unlabelled(bench.folder / "rows.parquet", rows), bench.folder / "rows.xlsx")
    )
    whole = from_workbook["cpu_seconds"]
    return {"cpu_seconds": whole - from_parquet["cpu_seconds"], "whole_seconds": whole}


def workbook_table(records: md.Records) -> str:
    """A row for each program."""
    body = []
    for key, run in sorted(records.items(), key=lambda item: item[0].program != "hierle"):
        ours = records.get(key._replace(program="hierle"))
        reading = md.time_beside(run, ours)
        body.append([NAMES[key.program], f"{key.size:,}", reading, md.seconds(run, "whole_seconds")])
    return md.table(["Processor time", "Rows", "Reading", "All of `predict`"], body)


WORKERS = Suite("fit on one core and on two, with its memory and model", worker_jobs, worker_table)
SPLIT = Suite("a whole run with a test split and without", split_jobs, split_table)
FIRST_RUN = Suite("the time spent compiling", first_run_jobs, first_run_table)
WORKBOOK = Suite("reading 100,000 rows of a workbook", workbook_jobs, workbook_table)
