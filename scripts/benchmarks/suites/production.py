"""A model at work: a known branch, text out of scope, drift, refits and the server."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan
from benchmarks.corpora import Row, by_path, read_rows, unlabelled, write_rows
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records
from benchmarks.scoring import score
from pipeline import Categoriser

CORPORA = ("clinc", "devices", "laws", "products")
REJECT_RATE = "0.05"


def within_jobs(plan: Plan) -> Iterator[Job]:
    """Predict the test rows, given their true top level."""
    return (Job(Key("within", corpus.name), partial(_within, corpus)) for corpus in plan.corpora(*CORPORA))


def _within(corpus: Path, bench: Bench) -> Record:
    model, test = bench.fit(read_rows(corpus / "train.parquet")), corpus / "test.parquet"
    categoriser = Categoriser.load(model, workers=1)
    leaves = categoriser.taxonomy_.leaf_paths
    rows = [row for row in read_rows(test) if row.path[0] in {path[0] for path in leaves}]
    tops = np.array([row.path[0] for row in rows])
    test = write_rows(bench.folder / "test.parquet", rows)
    source = bench.folder / "within.parquet"
    pq.write_table(pq.read_table(test, columns=["id", "text"]).append_column("branch", pa.array(tops)), source)
    answers = bench.predict(model, source, "--within-column", "branch")
    given = pq.read_table(answers)["path"].to_pylist()
    classes = [tuple(path) for path in categoriser.classes_]
    is_allowed = tops[:, None] == np.array([path[0] for path in classes])
    masked = np.where(is_allowed, categoriser.predict_proba([row.text for row in rows]), -1).argmax(axis=1)
    return score(test, answers) | {
        "n_disobeyed": sum(bool(path) and path[0] != top for path, top in zip(given, tops.tolist(), strict=True)),
        "masked": float(np.mean([classes[best] == row.path for best, row in zip(masked, rows, strict=True)])),
    }


def within_table(records: Records) -> str:
    """A column for each corpus."""
    rows = {
        "Accuracy": md.column("accuracy"),
        "By masking `predict_proba`": md.column("masked"),
        "Calibration error": md.column("calibration_error"),
        "Answers outside the branch": md.column("n_disobeyed", written=str),
    }
    return md.by_figure("`--within-column`", records, rows)


def option_jobs(plan: Plan) -> Iterator[Job]:
    """Try the other recipes, the encoder on all the rows, and rejection."""
    for corpus in plan.corpora("clinc", "devices"):
        yield Job(Key("options", corpus.name, "encoder"), partial(_with_flags, corpus, ["--encoder", "auto"]))
    for corpus in plan.corpora(*CORPORA):
        for recipe in ("fast", "paper"):
            yield Job(Key("options", corpus.name, recipe), partial(_with_flags, corpus, ["--recipe", recipe]))
        yield Job(Key("options", corpus.name, "scope"), partial(_out_of_scope, corpus))


def _with_flags(corpus: Path, flags: list[str], bench: Bench) -> Record:
    return bench.test(bench.fit(read_rows(corpus / "train.parquet"), *flags), corpus)


def scope_split(corpus: Path) -> tuple[list[Row], list[Row], list[Row]]:
    """Return the training rows, and the test rows in scope and out of it.

    The last are in the file NAME-out-of-scope.parquet, or else are those of every seventh category from the fourth.
    """
    train, test = read_rows(corpus / "train.parquet"), read_rows(corpus / "test.parquet")
    published = corpus.with_name(f"{corpus.name}-out-of-scope.parquet")
    if published.is_file():
        return train, test, [Row(row["id"], row["text"], ()) for row in pq.read_table(published).to_pylist()]
    unseen = set(sorted(by_path(train))[3::7])
    return (
        [row for row in train if row.path not in unseen],
        [row for row in test if row.path not in unseen],
        [row for row in test if row.path in unseen],
    )


def _out_of_scope(corpus: Path, bench: Bench) -> Record:
    train, inside, outside = scope_split(corpus)
    source = write_rows(bench.folder / "test.parquet", unlabelled(inside + outside))
    answers = pq.read_table(bench.predict(bench.fit(train), source, "--reject-rate", REJECT_RATE))
    refused = np.isin(answers["status"].to_pylist(), ("out_of_scope", "no_evidence"))
    return {"lost": float(refused[: len(inside)].mean()), "caught": float(refused[len(inside) :].mean())}


def option_table(records: Records) -> str:
    """A column for each corpus."""
    rows = {
        "`--recipe fast`": md.column("accuracy", "fast"),
        "`--recipe paper`": md.column("accuracy", "paper"),
        "`--encoder auto`": md.column("accuracy", "encoder"),
        f"`--reject-rate {REJECT_RATE}`: caught": md.column("caught", "scope"),
        "Lost": md.column("lost", "scope"),
    }
    return md.by_figure("Options", records, rows)


WITHIN = Suite("--within-column with the true top level", 0.2, within_jobs, within_table)
OPTIONS = Suite("the other recipes, the encoder on all the rows, and --reject-rate", 1.5, option_jobs, option_table)
