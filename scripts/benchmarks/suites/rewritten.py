"""The test texts, written in other ways."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rewritings import APPLIES_TO, REWRITINGS

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan
from benchmarks.corpora import read_rows, write_rows
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records

MIN_CHANGED = 0.01  # a rewriting that changes a smaller share of the texts shows nothing


def jobs(plan: Plan) -> Iterator[Job]:
    """Train on each corpus as it is, and predict each rewriting of its test texts."""
    return (Job(Key("rewritten", corpus.name), partial(_measure, corpus)) for corpus in plan.corpora(*APPLIES_TO))


def _measure(corpus: Path, bench: Bench) -> Record:
    model, rows = bench.fit(read_rows(corpus / "train.parquet")), read_rows(corpus / "test.parquet")
    record = {"accuracy": bench.test(model, corpus)["accuracy"]}
    for name in APPLIES_TO[corpus.name]:
        rewritten = [row._replace(text=REWRITINGS[name](row.text)) for row in rows]
        if len(set(rewritten).difference(rows)) >= MIN_CHANGED * len(rows):
            folder = write_rows(bench.folder / "test.parquet", rewritten).parent
            record[name] = bench.test(model, folder)["accuracy"] - record["accuracy"]
    return record


def table(records: Records) -> str:
    """A column for each corpus."""
    changes = {name[0].upper() + name[1:]: md.column(name, written=md.points) for name in REWRITINGS}
    return md.by_figure("Rewritten", records, changes)


REWRITTEN = Suite("the test texts in Traditional characters, with markup, and so on", 0.3, jobs, table)
