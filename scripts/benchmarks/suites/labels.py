"""Several labels a row, several parents a category, and labels that stop early."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from random import Random
from statistics import mean

from benchmarks import markdown as md
from benchmarks.bench import Bench
from benchmarks.corpora import has_several_labels, read_rows, write_corpus, write_rows
from benchmarks.jobs import Job, Plan, Suite
from benchmarks.programs import NAMES, PEERS
from benchmarks.results import Key, Record
from benchmarks.scoring import score, whole_run
from pipeline.reading import ReadOptions, declared_taxonomy
from pipeline.tree.taxonomy import LabelPath

HALF_CUT = {
    "whole": "No label cut",
    "partial": "`--inner-labels partial`",
    "final": "`--inner-labels final`",
    "dropped": "The cut rows dropped",
}


def several_label_jobs(plan: Plan) -> Iterator[Job]:
    """Run hierle and two peers on every corpus that has the column ``paths``."""
    for corpus in filter(has_several_labels, plan.corpora()):
        for program in ("rich", "hierle", "pecos", "hierle-fast"):
            yield Job(Key("several-labels", corpus.name, program), partial(_several_labels, corpus))


def _several_labels(corpus: Path, bench: Bench) -> Record:
    return whole_run(corpus, bench, "--multi-label") if bench.program in PEERS else whole_run(corpus, bench)


def several_label_table(records: md.Records) -> str:
    """A row for each program on each corpus."""
    body = []
    for corpus in md.corpora_in(records):
        ours = records.get(Key("several-labels", corpus, "hierle"))
        for program in md.programs_in(records):
            run = records.get(Key("several-labels", corpus, program))
            scores = [md.score(run, field) for field in ("micro_f1", "macro_f1", "calibration_error")]
            body.append([f"{corpus}: {NAMES[program]}", *scores, md.time_beside(run, ours)])
    return md.table(["", "Micro F1", "Macro F1", "Calibration error", "Processor time"], body)


def several_parent_jobs(plan: Plan) -> Iterator[Job]:
    """Train on ``cve`` with the tree of its labels, and with all the parents."""
    for corpus in plan.corpora("cve") if plan.edges.is_file() else []:
        for case in ("tree", "DAG"):
            yield Job(Key("several-parents", corpus.name, "hierle", case), partial(_over_dag, corpus, plan.edges, case))


def _over_dag(corpus: Path, edges: Path, case: str, bench: Bench) -> Record:
    dag = declared_taxonomy(ReadOptions(taxonomy=edges))
    assert dag is not None
    # A few labels differ from the taxonomy in punctuation. Both models must use its spelling to be scored on it.
    spelling = {_letters(path): path for path in dag.paths}
    train, test = (
        [row._replace(path=spelling.get(_letters(row.path), row.path)) for row in read_rows(corpus / file)]
        for file in ("train.parquet", "test.parquet")
    )
    respelt = write_corpus(bench.folder / corpus.name, train, test)
    model = bench.fit(respelt, "--taxonomy", edges) if case == "DAG" else bench.fit(respelt)
    return score(respelt / "test.parquet", bench.predict(model, respelt / "test.parquet"), dag)


@cache
def _letters(path: LabelPath) -> str:
    return "".join(filter(str.isalnum, "".join(path)))


def several_parent_table(records: md.Records) -> str:
    """A row for each of the two models."""
    body = [[f"{key.corpus}, as a {key.case}", md.score(run), md.score(run, "h_f")] for key, run in records.items()]
    return md.table(["Trained on", "Accuracy", "Hierarchical F over the DAG"], sorted(body, reverse=True))


def partial_jobs(plan: Plan) -> Iterator[Job]:
    """Cut half of the labels to their top level, and treat those rows in each way."""
    for corpus in plan.corpora("devices", "products"):
        for case in HALF_CUT:
            n_seeds = 1 if case == "whole" else plan.n_seeds
            key = Key("partial", corpus.name, "hierle", case, plan.n_seeds)
            yield Job(key, partial(_half_cuts, corpus, case, n_seeds))


def _half_cuts(corpus: Path, case: str, n_seeds: int, bench: Bench) -> Record:
    return {"accuracy": mean(_half_cut(corpus, case, seed, bench)["accuracy"] for seed in range(n_seeds))}


def _half_cut(corpus: Path, case: str, seed: int, bench: Bench) -> Record:
    rows = read_rows(corpus / "train.parquet")
    cut = set(Random(seed).sample(range(len(rows)), len(rows) // 2))
    flags = []
    if case == "dropped":
        rows = [row for number, row in enumerate(rows) if number not in cut]
    elif case != "whole":
        rows = [row._replace(path=row.path[:1]) if number in cut else row for number, row in enumerate(rows)]
        flags = ["--inner-labels", case]
    model = bench.fit(write_rows(bench.folder / "train.parquet", rows), *flags)
    return score(corpus / "test.parquet", bench.predict(model, corpus / "test.parquet"))


def partial_table(records: md.Records) -> str:
    """A column for each way."""
    body = [
        [key.corpus, str(key.size), *(md.score(records.get(key._replace(case=case))) for case in HALF_CUT)]
        for key in sorted({key._replace(case="partial") for key in records})
    ]
    return md.table(["Accuracy", "Seeds", *HALF_CUT.values()], body)


SEVERAL_LABELS = Suite("the corpora with several labels a row", several_label_jobs, several_label_table)
SEVERAL_PARENTS = Suite("cve as a tree and as a DAG", several_parent_jobs, several_parent_table)
PARTIAL = Suite("half of the labels cut to the top level", partial_jobs, partial_table)
