"""Few labels, chosen labels and poor labels. A corpus's own labels stand in for a person's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from random import Random
from statistics import mean

import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan, Word
from benchmarks.corpora import Row, by_path, read_rows, unlabelled, write_rows, write_taxonomy
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records

SEEDS = range(3)
ROWS_PER_CLASS = 5
N_UNLABELLED = 10_000
ROWS_PER_ROUND = 200
N_ROUNDS = 4
WRONG_SHARE = 0.05
REVIEWED_SHARE = 0.07


def few_label_jobs(plan: Plan) -> Iterator[Job]:
    """Train on five rows a class, with unlabelled rows and without."""
    for corpus in plan.corpora("clinc", "hwu64"):
        for case in ("encoder-unlabelled", "encoder-alone"):
            yield Job(Key("few-labels", corpus.name, case), partial(_few_labels, corpus, case))
    for corpus in plan.corpora("clinc", "csl", "devices", "hwu64", "laws", "ohsumed", "products"):
        for case in ("unlabelled", "alone"):
            yield Job(Key("few-labels", corpus.name, case), partial(_few_labels, corpus, case))


def few_and_the_rest(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the first rows of each class, and a sample of the others without their labels."""
    groups = by_path(rows).values()
    rest = [row for group in groups for row in group[ROWS_PER_CLASS:]]
    sample = Random(0).sample(rest, min(N_UNLABELLED, len(rest)))
    return [row for group in groups for row in group[:ROWS_PER_CLASS]], unlabelled(sample)


def _few_labels(corpus: Path, case: str, bench: Bench) -> Record:
    few, rest = few_and_the_rest(read_rows(corpus / "train.parquet"))
    flags = ["--encoder", "auto"] if case.startswith("encoder") else []
    return bench.test(bench.fit(few + rest if case.endswith("unlabelled") else few, *flags), corpus)


def few_label_table(records: Records) -> str:
    """A column for each corpus."""
    rows = {
        "Alone": md.column("accuracy", "alone"),
        "With unlabelled rows": md.column("accuracy", "unlabelled"),
        "Gain": md.gain("unlabelled", "alone"),
        "Its calibration error": md.column("calibration_error", "unlabelled"),
        "Encoder": md.column("accuracy", "encoder-alone"),
        "Encoder and unlabelled rows": md.column("accuracy", "encoder-unlabelled"),
    }
    both = md.finished(records, "alone", "unlabelled").values()
    gains = [runs["unlabelled"]["accuracy"] - runs["alone"]["accuracy"] for runs in both]
    summary = f"The mean gain is {md.points(mean(gains))} points." if gains else ""
    return md.paragraphs(md.by_figure("Five rows a class", records, rows), summary)


def review_jobs(plan: Plan) -> Iterator[Job]:
    """Label the rows that ``review`` picks, or as many at random; and look for wrong labels."""
    for case in ("review", "random", "wrong"):
        for corpus in plan.corpora("clinc", "devices", "freight", "products"):
            measure = partial(_wrong_labels_found, corpus) if case == "wrong" else partial(_labelling, corpus, case)
            yield Job(Key("review", corpus.name, case), measure)


def _labelling(corpus: Path, case: str, bench: Bench) -> Record:
    rows, accuracies = read_rows(corpus / "train.parquet"), []
    for seed in SEEDS:
        shuffled = Random(seed).sample(rows, len(rows))
        labelled = shuffled[: (1 + N_ROUNDS) * ROWS_PER_ROUND] if case == "random" else _rounds(shuffled, bench)
        accuracies.append(bench.test(bench.fit(labelled), corpus)["accuracy"])
    return {"accuracy": mean(accuracies)}


def _rounds(shuffled: list[Row], bench: Bench) -> list[Row]:
    """Return the first rows, and those that each round's model then picks from the rest."""
    labelled, pool = shuffled[:ROWS_PER_ROUND], shuffled[ROWS_PER_ROUND:]
    for _ in range(N_ROUNDS):
        source = write_rows(bench.folder / "pool.parquet", unlabelled(pool))
        picked = _reviewed(bench, ROWS_PER_ROUND, "--model", bench.fit(labelled), "--input", source)
        labelled += [row for row in pool if row.id in picked]
        pool = [row for row in pool if row.id not in picked]
    return labelled


def _reviewed(bench: Bench, n_rows: int, *arguments: Word) -> set[str]:
    """Return the ids that ``review`` lists."""
    output = bench.folder / "review.parquet"
    output.unlink(missing_ok=True)
    bench.call("review", *arguments, "--rows", n_rows, "--output", output)
    return set(pq.read_table(output)["id"].to_pylist())


def with_wrong_labels(rows: list[Row]) -> tuple[list[Row], set[str]]:
    """Give some rows another category, drawn evenly. Return all the rows, and the ids of those."""
    random = Random(0)
    paths = sorted(by_path(rows))
    wrong = {
        row.id: random.choice([path for path in paths if path != row.path])
        for row in random.sample(rows, round(WRONG_SHARE * len(rows)))
    }
    return [row._replace(path=wrong.get(row.id, row.path)) for row in rows], set(wrong)


def _wrong_labels_found(corpus: Path, bench: Bench) -> Record:
    rows, wrong = with_wrong_labels(read_rows(corpus / "train.parquet"))
    source = write_rows(bench.folder / "train.parquet", rows)
    listed = _reviewed(bench, round(REVIEWED_SHARE * len(rows)), "--corpus", source)
    return {"found": len(wrong & listed) / len(wrong)}


def review_table(records: Records) -> str:
    """A column for each corpus."""
    rows = {
        "1,000 random labels": md.column("accuracy", "random"),
        "1,000 picked by `review`": md.column("accuracy", "review"),
        "Gain": md.gain("review", "random"),
        "Wrong labels found": md.column("found", "wrong"),
    }
    return md.by_figure("Review", records, rows)


def poor_label_jobs(plan: Plan) -> Iterator[Job]:
    """Cut half of the labels short, and start from 200 labels."""
    for corpus in plan.corpora("devices", "products"):
        for case in ("cut", "cold", "few"):
            yield Job(Key("poor-labels", corpus.name, case), partial(_poor_labels, corpus, case))


def _poor_labels(corpus: Path, case: str, bench: Bench) -> Record:
    rows, runs = read_rows(corpus / "train.parquet"), []
    cold: list[Word] = ["--taxonomy", write_taxonomy(bench.folder / "tree.parquet", rows), "--cold-start"]
    for seed in SEEDS:
        if case == "cut":
            cut = set(Random(seed).sample(rows, len(rows) // 2))
            model = bench.fit(row._replace(path=row.path[:1]) if row in cut else row for row in rows)
        else:
            model = bench.fit(Random(seed).sample(rows, ROWS_PER_ROUND), *(cold if case == "cold" else []))
        runs.append(bench.test(model, corpus))
    return {field: mean(run[field] for run in runs) for field in runs[0]}


def poor_label_table(records: Records) -> str:
    """A row for each corpus."""
    columns = {
        "Half the labels cut": md.column("accuracy", "cut"),
        "200 labels": md.column("accuracy", "few"),
        "With `--cold-start`": md.column("accuracy", "cold"),
        "Its calibration error": md.column("calibration_error", "cold"),
    }
    return md.by_corpus("Accuracy", records, columns)


FEW_LABELS = Suite("five rows a class and unlabelled rows, with the encoder too", 1.5, few_label_jobs, few_label_table)
REVIEW = Suite("review against random labels, and on wrong labels", 1.5, review_jobs, review_table)
POOR_LABELS = Suite("labels cut short, and a cold start with 200 labels", 0.4, poor_label_jobs, poor_label_table)
