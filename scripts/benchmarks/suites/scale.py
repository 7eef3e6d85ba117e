"""A million documents, and very many categories."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from benchmarks import markdown as md
from benchmarks.bench import Bench
from benchmarks.corpora import read_rows, write_corpus, write_rows
from benchmarks.generated import large_tree, spliced
from benchmarks.jobs import N_CORES, Job, Plan, Suite
from benchmarks.programs import NAMES
from benchmarks.results import Key, Record
from benchmarks.scoring import whole_run

BULK_ROWS = 1_000_000
BULK_TRAINING_ROWS = 20_000
ROWS_PER_LEAF = 4
MAX_TEST_ROWS = 10_000
LEVELS, SIBLINGS = "three levels", "all siblings"


def bulk_jobs(plan: Plan) -> Iterator[Job]:
    """Predict a million rows with a saved model, and fit the recipe fast to as many."""
    n_rows = plan.size(BULK_ROWS)
    for corpus in plan.corpora("cve", "laws"):
        for program in ("hierle", "words"):
            slow = program == "words" and corpus.name == "laws"  # it waits on jieba for minutes
            key = Key("bulk", corpus.name, program, "predict", n_rows)
            yield Job(key, partial(_predict, corpus, n_rows), N_CORES, alone=True, slow=slow)
    for corpus in plan.corpora("laws"):
        key = Key("bulk", corpus.name, "hierle-fast", "fit", n_rows)
        yield Job(key, partial(_fit, corpus, n_rows), N_CORES, alone=True)


def _predict(corpus: Path, n_rows: int, bench: Bench) -> Record:
    train = write_rows(bench.folder / "corpus/train.parquet", read_rows(corpus / "train.parquet", BULK_TRAINING_ROWS))
    model = bench.fit(train.parent)
    source = write_rows(bench.folder / "bulk.parquet", spliced(read_rows(corpus / "test.parquet"), n_rows))
    return bench.time("predict", "--model", model, "--input", source, "--output", bench.folder / "answers.parquet")


def _fit(corpus: Path, n_rows: int, bench: Bench) -> Record:
    source = write_rows(bench.folder / "bulk.parquet", spliced(read_rows(corpus / "train.parquet"), n_rows))
    return bench.time("fit", "--corpus", source, "--model", bench.folder / "model")


def bulk_table(records: md.Records) -> str:
    """A row for each run."""
    body = []
    for key, run in records.items():
        time = md.time_beside(run, records.get(key._replace(program="hierle")), "seconds")
        work = f"{NAMES[key.program]}: {key.case} {key.corpus}"
        body.append([work, f"{key.size:,}", time, md.megabytes(run)])
    return md.table(["", "Rows", "Wall time", "Peak memory"], body)


def tree_jobs(plan: Plan) -> Iterator[Job]:
    """Make whole runs on generated trees: of two sizes in each shape, and a larger one under two recipes."""
    runs = [(program, LEVELS, 50_000) for program in ("hierle", "hierle-fast")]
    runs += [("hierle", shape, n_leaves) for shape in (LEVELS, SIBLINGS) for n_leaves in (3_000, 30_000)]
    for program, shape, full_size in sorted(runs, key=lambda run: run[2]):
        n_leaves = plan.size(full_size)
        yield Job(Key("trees", "generated", program, shape, n_leaves), partial(_tree_run, shape, n_leaves))


def largest_jobs(plan: Plan) -> Iterator[Job]:
    """Make a whole run on as many categories as hierle allows."""
    n_leaves = plan.size(200_000)
    key = Key("largest", "generated", "hierle", LEVELS, n_leaves)
    yield Job(key, partial(_tree_run, LEVELS, n_leaves), N_CORES, alone=True)


def _tree_run(shape: str, n_leaves: int, bench: Bench) -> Record:
    train = large_tree(n_leaves, ROWS_PER_LEAF, seed=0, all_siblings=shape == SIBLINGS)
    test = islice(large_tree(n_leaves, 1, seed=1, all_siblings=shape == SIBLINGS), MAX_TEST_ROWS)
    return whole_run(write_corpus(bench.folder / "generated", train, test), bench)


def tree_table(records: md.Records) -> str:
    """A row for each run, against the run on a tenth of the leaves and against the recipe fast."""
    body = []
    for key in sorted(records, key=lambda key: (key.case != LEVELS, key.size, key.program)):
        run = records[key]
        against_tenth = md.ratio(run, records.get(key._replace(size=key.size // 10)))
        against_fast = (
            md.ratio(run, records.get(key._replace(program="hierle-fast"))) if key.program == "hierle" else ""
        )
        costs = [md.seconds(run), against_tenth, against_fast, md.megabytes(run)]
        body.append([f"{NAMES[key.program]}: {key.case}", f"{key.size:,}", md.score(run), *costs])
    times = ["Processor time", "Against a tenth of the leaves", "Against `fast`"]
    return md.table(["", "Leaves", "Accuracy", *times, "Peak memory"], body)


def largest_table(records: md.Records) -> str:
    """The one run."""
    body = [
        [f"{key.size:,}", md.score(run), md.seconds(run, "seconds"), md.megabytes(run), md.megabytes(run, "model_mb")]
        for key, run in records.items()
    ]
    return md.table(["Leaves", "Accuracy", "Wall time", "Peak memory", "Model"], body)


BULK = Suite("predicting and fitting a million documents", bulk_jobs, bulk_table)
TREES = Suite("generated trees of 3,000, 30,000 and 50,000 leaves", tree_jobs, tree_table)
LARGEST = Suite("a generated tree of 200,000 leaves", largest_jobs, largest_table)
