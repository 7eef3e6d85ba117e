"""How often the safeguards go off: the alarms for drift, and the refusal of a refit."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan, RunError, Word
from benchmarks.corpora import by_path, read_rows, write_rows
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records

BATCH_ROWS = 1000
N_TRIALS = 34
N_ORDINARY = 3  # batches in a trial, before the one that has drifted
N_WEEKS = 30
FIRST_WEEK_ROWS = 600
REFIT_TEST_ROWS = 300
REFUSED = 3  # the exit code


def drift_jobs(plan: Plan) -> Iterator[Job]:
    """Predict ordinary batches into a folder, and then one in which every fourth category is new."""
    for corpus in plan.corpora("clinc", "devices", "laws", "products"):
        yield Job(Key("drift", corpus.name), partial(_drift, corpus))


def _drift(corpus: Path, bench: Bench) -> Record:
    train, test = read_rows(corpus / "train.parquet"), read_rows(corpus / "test.parquet")
    new = set(sorted(by_path(train))[3::4])
    model = bench.fit(row for row in train if row.path not in new)
    ordinary = [row for row in test if row.path not in new]
    random, n_trials, n_alarms = Random(0), bench.plan.size(N_TRIALS), {True: 0, False: 0}
    for trial in range(n_trials):
        (inbox := bench.folder / f"inbox-{trial}").mkdir()
        for day, pool in enumerate([*[ordinary] * N_ORDINARY, test]):
            texts = [row.text for row in random.sample(pool, min(BATCH_ROWS, len(pool)))]
            pq.write_table(pa.table({"text": texts}), inbox / f"{day}.parquet")
            bench.call("predict", "--model", model, "--input", inbox, "--output", bench.folder / str(trial))
            n_alarms[pool is test] += bool(json.loads((bench.folder / f"_{trial}.run.json").read_bytes())["alarms"])
    return {"drifted": [n_alarms[True], n_trials], "ordinary": [n_alarms[False], N_ORDINARY * n_trials]}


def drift_table(records: Records) -> str:
    """A column for each corpus."""
    rows = {f"{kind.capitalize()} batches": _count(kind) for kind in ("drifted", "ordinary")}
    return md.by_figure("Alarms", records, rows)


def _count(field: str) -> md.Column:
    return md.derived(lambda run: "{} of {}".format(*run[field]), "hierle")


def refit_jobs(plan: Plan) -> Iterator[Job]:
    """Refit week after week, as an honest owner would."""
    for corpus in plan.corpora("clinc", "devices", "freight", "hwu64", "massive_zh_tw", "tnews"):
        yield Job(Key("refits", corpus.name), partial(_refits, corpus))


def _refits(corpus: Path, bench: Bench) -> Record:
    """The window of rows grows, slides or shrinks a little. Now and then the recipe or the taxonomy changes."""
    random, n_weeks = Random(0), bench.plan.size(N_WEEKS)
    pool, test = read_rows(corpus / "train.parquet"), read_rows(corpus / "test.parquet", REFIT_TEST_ROWS)
    random.shuffle(pool)
    start, size, n_refused = 0, FIRST_WEEK_ROWS, 0
    names = {path: path for path in by_path(pool + test)}
    for week in range(n_weeks + 1):
        window = [pool[number % len(pool)] for number in range(start, start + size)]
        if week % 10 == 7:
            renamed, merged, into = random.sample(sorted({names[row.path] for row in window}), 3)
            changes = {renamed: (*renamed[:-1], f"{renamed[-1]} {week}"), merged: into}
            names = {path: changes.get(name, name) for path, name in names.items()}
        line: list[Word] = ["fit", "--model", bench.folder / "model", "--recipe", ("accurate", "fast")[week // 5 % 2]]
        for flag, rows in [("--corpus", window), ("--test", test)][: 1 + week % 2]:
            relabelled = (row._replace(path=names[row.path]) for row in rows)
            line += [flag, write_rows(bench.folder / f"rows{flag}.parquet", relabelled)]
        try:
            bench.call(*line)
        except RunError as error:
            if error.exit_code != REFUSED:
                raise
            n_refused += 1
            bench.call(*line, "--force")
        start += random.choice((0, size // 10, size // 4, size))
        size = min(round(size * random.uniform(0.85, 1.25)), 3 * FIRST_WEEK_ROWS)
    return {"refused": [n_refused, n_weeks]}


def refit_table(records: Records) -> str:
    """A column for each corpus."""
    return md.by_figure("Honest refits", records, {"Refused": _count("refused")})


DRIFT = Suite("alarms on drifted and on ordinary batches", 1, drift_jobs, drift_table)
REFITS = Suite("how often an honest weekly refit is refused", 0.6, refit_jobs, refit_table)
