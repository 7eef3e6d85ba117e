"""The encoder, few labels or none, and text that belongs to no category."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from random import Random
from statistics import mean

import numpy as np
import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench
from benchmarks.corpora import (
    Row,
    by_path,
    first_of_each_class,
    read_rows,
    write_rows,
    write_taxonomy,
    write_unlabelled,
)
from benchmarks.jobs import Job, Plan, Suite
from benchmarks.results import Key, Record
from benchmarks.scoring import describe, score

PROGRAMS = ("hierle", "hierle-encoder")
ALL_ROWS, FIVE_ROWS, NAMES_ALONE = CASES = ("All rows", "Five rows a class", "Names alone")
NAMES_AND_TEXTS = "Names and unlabelled texts"
TRIALS = (*product(CASES, PROGRAMS), (NAMES_AND_TEXTS, "hierle-encoder"))
N_LANGUAGE_TEXTS = 20  # too few for self-training
N_RANDOM_LABELS = 200
REJECT_RATE = 0.05


def encoder_jobs(plan: Plan) -> Iterator[Job]:
    """Train on all the rows, on five a class and on none, with the encoder and without."""
    for corpus in plan.corpora("clinc", "hwu64", "massive_zh_tw", "devices"):
        for case, program in TRIALS:
            yield Job(Key("encoder", corpus.name, program, case), partial(_with_labels, corpus, case))


def _with_labels(corpus: Path, case: str, bench: Bench) -> Record:
    rows, test = read_rows(corpus / "train.parquet"), corpus / "test.parquet"
    train = bench.folder / "train.parquet"
    if case in (NAMES_ALONE, NAMES_AND_TEXTS):
        texts = write_unlabelled(train, rows[:N_LANGUAGE_TEXTS] if case == NAMES_ALONE else rows)
        model = bench.fit(texts, "--taxonomy", write_taxonomy(bench.folder / "tree.parquet", rows))
    else:
        model = bench.fit(write_rows(train, first_of_each_class(rows, 5) if case == FIVE_ROWS else rows))
    record = score(test, bench.predict(model, test)) | describe(model)
    if case == ALL_ROWS and record.get("encoder"):
        bench.execute([sys.executable, "-m", "benchmarks.encoder_speed", model, record["encoder"], test])
        times = json.loads(bench.output.splitlines()[-1])
        record["speed_up"] = times["encode_seconds"] / times["predict_seconds"]
    return record


def encoder_tables(records: md.Records) -> str:
    """Accuracy without the encoder and with it, and then its calibration and speed."""
    corpora = md.corpora_in(records)

    def runs(program: str, case: str) -> list[Record | None]:
        return [records.get(Key("encoder", corpus, program, case)) for corpus in corpora]

    accuracy = [
        [case if program == "hierle" else f"{case}, `--encoder auto`", *map(_accuracy, runs(program, case))]
        for case, program in TRIALS
    ]
    costs = [
        [f"{case}: calibration error", *(md.score(run, "calibration_error") for run in runs("hierle-encoder", case))]
        for case in (ALL_ROWS, FIVE_ROWS)
    ]
    speeds = (md.cell(run, "speed_up", md.multiple) for run in runs("hierle-encoder", ALL_ROWS))
    costs.append([f"{ALL_ROWS}: speed, against encoding every row", *speeds])
    return md.paragraphs(md.table(["Accuracy", *corpora], accuracy), md.table(["With the encoder", *corpora], costs))


def _accuracy(run: Record | None) -> str:
    is_dropped = md.finished(run).get("encoder", "") is None
    return md.score(run) + (" (dropped)" if is_dropped else "")


def cold_start_jobs(plan: Plan) -> Iterator[Job]:
    """Train on a few random labels, with ``--cold-start`` and without."""
    for corpus in plan.corpora("devices"):
        for case in ("without", "with"):
            key = Key("cold-start", corpus.name, "hierle", case, plan.n_seeds)
            yield Job(key, partial(_few_labels, corpus, case == "with", plan.n_seeds))


def _few_labels(corpus: Path, cold_start: bool, n_seeds: int, bench: Bench) -> Record:
    rows, test = read_rows(corpus / "train.parquet"), corpus / "test.parquet"
    flags = ["--taxonomy", str(write_taxonomy(bench.folder / "tree.parquet", rows)), *["--cold-start"] * cold_start]
    accuracies = []
    for seed in range(n_seeds):
        train = write_rows(bench.folder / "train.parquet", Random(seed).sample(rows, N_RANDOM_LABELS))
        accuracies.append(score(test, bench.predict(bench.fit(train, *flags), test))["accuracy"])
    return {"accuracy": mean(accuracies)}


def cold_start_table(records: md.Records) -> str:
    """A row for each corpus."""
    body = []
    for key in sorted({key._replace(case="with") for key in records}):
        cold, plain = records.get(key), records.get(key._replace(case="without"))
        body.append([key.corpus, str(key.size), md.score(plain), md.score(cold), md.points(cold, plain)])
    return md.table(["Accuracy", "Seeds", f"{N_RANDOM_LABELS} random labels", "With `--cold-start`", "Gain"], body)


def scope_jobs(plan: Plan) -> Iterator[Job]:
    """Predict text that belongs to no category, beside the test rows that do belong."""
    for corpus in plan.corpora("clinc", "devices", "laws"):
        for program in PROGRAMS:
            slow = program == "hierle-encoder" and corpus.name == "laws"  # long texts are slow to encode
            yield Job(Key("scope", corpus.name, program), partial(_out_of_scope, corpus), slow=slow)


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
    model = bench.fit(write_rows(bench.folder / "train.parquet", train))
    source = write_unlabelled(bench.folder / "test.parquet", inside + outside)
    answers = pq.read_table(bench.predict(model, source, "--reject-rate", str(REJECT_RATE)))
    scores = answers["scope_score"].fill_null(-1).to_numpy()
    refused = np.isin(answers["status"].to_pylist(), ("out_of_scope", "no_evidence"))
    n_inside = len(inside)
    return {
        "caught_at_fixed_loss": caught_at_loss(scores[:n_inside], scores[n_inside:], REJECT_RATE),
        "lost": float(refused[:n_inside].mean()),
        "caught": float(refused[n_inside:].mean()),
    }


def caught_at_loss(inside: np.ndarray, outside: np.ndarray, share: float) -> float:
    """Return the share of ``outside`` below the highest cut that loses at most ``share`` of ``inside``."""
    return float(np.mean(outside < np.sort(inside)[int(share * len(inside))]))


def scope_table(records: md.Records) -> str:
    """A row for each corpus, without the encoder and with it."""
    body = [
        [
            key.corpus if key.program == "hierle" else f"{key.corpus}, `--encoder auto`",
            *(md.score(run, field) for field in ("caught_at_fixed_loss", "lost", "caught")),
        ]
        for key, run in sorted(records.items())
    ]
    flag = f"`--reject-rate {REJECT_RATE}`"
    return md.table(["", f"Caught when {REJECT_RATE:.0%} are lost", f"Lost at {flag}", f"Caught at {flag}"], body)


ENCODER = Suite("all rows, five a class and names alone, with the encoder and without", encoder_jobs, encoder_tables)
COLD_START = Suite("200 random labels, with --cold-start and without", cold_start_jobs, cold_start_table)
SCOPE = Suite("text that belongs to no category", scope_jobs, scope_table)
