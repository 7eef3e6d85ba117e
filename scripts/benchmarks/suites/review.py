"""Which rows to label, and which labels are wrong. The corpus's own labels stand in for a person."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from random import Random
from statistics import mean

import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench
from benchmarks.corpora import Row, by_path, read_rows, write_rows, write_unlabelled
from benchmarks.jobs import Job, Plan, Suite
from benchmarks.programs import Word
from benchmarks.results import Key, Record
from benchmarks.scoring import score

ROWS_PER_ROUND = 200
N_ROUNDS = 4
N_LABELS = (1 + N_ROUNDS) * ROWS_PER_ROUND
WRONG_SHARE = 0.05
REVIEWED_SHARE = 0.07


def loop_jobs(plan: Plan) -> Iterator[Job]:
    """Label the rows that ``review`` picks, or as many at random."""
    for corpus in plan.corpora("devices", "products", "clinc"):
        for case in ("review", "random"):
            key = Key("review", corpus.name, "hierle", case, plan.n_seeds)
            yield Job(key, partial(_labelling, corpus, case, plan.n_seeds))


def _labelling(corpus: Path, case: str, n_seeds: int, bench: Bench) -> Record:
    rows, test = read_rows(corpus / "train.parquet"), corpus / "test.parquet"
    accuracies = []
    for seed in range(n_seeds):
        shuffled = Random(seed).sample(rows, len(rows))
        labelled = shuffled[:N_LABELS] if case == "random" else _rounds(shuffled, bench)
        model = bench.fit(write_rows(bench.folder / "train.parquet", labelled))
        accuracies.append(score(test, bench.predict(model, test))["accuracy"])
    return {"accuracy": mean(accuracies)}


def _rounds(shuffled: list[Row], bench: Bench) -> list[Row]:
    """Return the first rows, and those that each round's model then picks from the rest."""
    labelled, pool = shuffled[:ROWS_PER_ROUND], shuffled[ROWS_PER_ROUND:]
    for _ in range(N_ROUNDS):
        model = bench.fit(write_rows(bench.folder / "train.parquet", labelled))
        source = write_unlabelled(bench.folder / "pool.parquet", pool)
        picked = _reviewed(bench, ROWS_PER_ROUND, "--model", model, "--input", source)
        labelled += [row for row in pool if row.id in picked]
        pool = [row for row in pool if row.id not in picked]
    return labelled


def _reviewed(bench: Bench, n_rows: int, *arguments: Word) -> set[str]:
    """Return the ids that ``review`` lists."""
    output = bench.folder / "review.parquet"
    bench.run("review", *arguments, "--rows", str(n_rows), "--output", output)
    ids = pq.read_table(output)["id"].to_pylist()
    output.unlink()
    return set(ids)


def loop_table(records: md.Records) -> str:
    """A row for each corpus."""
    body = []
    for key in sorted({key._replace(case="review") for key in records}):
        picked, random = records.get(key), records.get(key._replace(case="random"))
        body.append([key.corpus, str(key.size), md.score(random), md.score(picked), md.points(picked, random)])
    return md.table([f"Accuracy with {N_LABELS:,} labels", "Seeds", "At random", "Picked by `review`", "Gain"], body)


def wrong_label_jobs(plan: Plan) -> Iterator[Job]:
    """Replace some labels at random, and count those that ``review --corpus`` lists."""
    for corpus in plan.corpora("devices", "products", "clinc"):
        yield Job(Key("wrong-labels", corpus.name, "hierle"), partial(_found, corpus))


def with_wrong_labels(rows: list[Row]) -> tuple[list[Row], set[str]]:
    """Give some rows another category, drawn evenly. Return all the rows, and the ids of those."""
    random = Random(0)
    paths = sorted(by_path(rows))
    wrong = {
        row.id: random.choice([path for path in paths if path != row.path])
        for row in random.sample(rows, round(WRONG_SHARE * len(rows)))
    }
    return [row._replace(path=wrong.get(row.id, row.path)) for row in rows], set(wrong)


def _found(corpus: Path, bench: Bench) -> Record:
    rows, wrong = with_wrong_labels(read_rows(corpus / "train.parquet"))
    source = write_rows(bench.folder / "train.parquet", rows)
    listed = _reviewed(bench, round(REVIEWED_SHARE * len(rows)), "--corpus", source)
    return {"found": len(wrong & listed) / len(wrong)}


def wrong_label_table(records: md.Records) -> str:
    """A row for each corpus."""
    body = [[key.corpus, md.score(run, "found")] for key, run in sorted(records.items())]
    return md.table(["", f"Wrong labels found in the first {REVIEWED_SHARE:.0%} of the rows"], body)


LOOP = Suite("four rounds of review --input, against random labels", loop_jobs, loop_table)
WRONG_LABELS = Suite("review --corpus on labels replaced at random", wrong_label_jobs, wrong_label_table)
