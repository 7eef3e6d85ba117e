"""Whole runs beside the peers, with one label a row: on the corpora as they are, and on hard cases."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks import programs
from benchmarks.bench import Bench
from benchmarks.corpora import has_several_labels, read_rows, write_corpus
from benchmarks.hard_cases import HARD_CASES, hard_case
from benchmarks.jobs import Job, Plan, Suite
from benchmarks.programs import BASELINE, NAMES
from benchmarks.results import Key, Record
from benchmarks.scoring import describe, whole_run

USUAL = ("hierle", "pecos", "hierle-fast", "rich")
SLOW = ("words", "omikuji", "hiclass", "fasttext", "hierle-paper", "hierle-encoder", BASELINE)
SAMPLE = Key("peers", "chtc", "hierle", "sample")
MAX_SVC_PAIRS = 30_000_000  # training rows times labels; past this, LinearSVC takes ten minutes or more


def peer_jobs(plan: Plan) -> Iterator[Job]:
    """Run every program on every corpus that has one label a row."""
    yield Job(SAMPLE, _sample_run)
    for corpus in plan.corpora():
        if has_several_labels(corpus):
            continue
        paths = pq.read_table(corpus / "train.parquet", columns=["path"])["path"].to_pylist()
        too_large_for_svc = len(paths) * len(set(map(tuple, paths))) > MAX_SVC_PAIRS
        for program in (*USUAL, *SLOW):
            slow = program in SLOW or (program == "rich" and too_large_for_svc)
            yield Job(Key("peers", corpus.name, program), partial(whole_run, corpus), slow=slow)


def _sample_run(bench: Bench) -> Record:
    """The scores on the bundled sample are no evidence, so only its model is described."""
    bench.run("--corpus", "chtc", "--out", bench.folder / "out")
    return describe(bench.folder / "out" / "model")


def peer_tables(records: md.Records) -> str:
    """Accuracy, time and memory with a column for each program, and then hierle's other figures."""
    sample = records.get(SAMPLE)
    records = {key: record for key, record in records.items() if key != SAMPLE}
    present = md.programs_in(records)
    header = ["", *(NAMES[program] for program in present)]
    runs = {
        corpus: {program: records.get(Key("peers", corpus, program)) for program in present}
        for corpus in md.corpora_in(records)
    }

    def rows(write: Callable[[Record | None], str]) -> list[list[str]]:
        return [[corpus, *map(write, by_program.values())] for corpus, by_program in runs.items()]

    accuracy = [[*row, _written_lead(runs[row[0]])] for row in rows(md.score)]
    means = [_mean_accuracy([by_program[program] for by_program in runs.values()]) for program in present]
    times = [[corpus, *_times(by_program)] for corpus, by_program in runs.items()]
    ours = [[corpus, *_details(by_program.get("hierle"))] for corpus, by_program in runs.items()]
    ours.append(["chtc, the sample", *_details(sample)])
    return md.paragraphs(
        md.table(["Accuracy", *header[1:], "Lead"], [*accuracy, ["Mean", *means, ""]]),
        _mean_lead(list(runs.values())),
        md.table(["Processor time", *header[1:]], times),
        md.table(["Peak memory", *header[1:]], rows(md.megabytes)),
        md.table(["hierle", "Hierarchical F", "Calibration error", "Terms kept"], ours),
    )


def _details(run: Record | None) -> list[str]:
    return [md.score(run, "h_f"), md.score(run, "calibration_error"), md.cell(run, "terms_kept", "{:.0%}".format)]


def _times(runs: dict[str, Record | None]) -> list[str]:
    return [md.time_beside(run, runs.get("hierle")) for run in runs.values()]


def _mean_accuracy(runs: list[Record | None]) -> str:
    return (
        md.fraction(mean(md.finished(run)["accuracy"] for run in runs)) if runs and all(map(md.finished, runs)) else ""
    )


def _peers_of(runs: dict[str, Record | None]) -> list[Record]:
    return [md.finished(run) for program, run in runs.items() if program in programs.PEERS]


def _lead(runs: dict[str, Record | None]) -> float | None:
    """hierle's accuracy less that of the best peer that finished, in points."""
    ours = md.finished(runs.get("hierle"))
    theirs = [run["accuracy"] for run in _peers_of(runs) if run]
    return 100 * (ours["accuracy"] - max(theirs)) if ours and theirs else None


def _written_lead(runs: dict[str, Record | None]) -> str:
    lead = _lead(runs)
    return "" if lead is None else f"{lead:+.1f}"


def _mean_lead(corpora: list[dict[str, Record | None]]) -> str:
    """A missing peer may be the best one, so the mean leaves out its corpus."""
    leads = [lead for runs in corpora if all(_peers_of(runs)) and (lead := _lead(runs)) is not None]
    if not leads:
        return ""
    return f"On the corpora where every peer finished ({len(leads)}), the mean lead is {mean(leads):+.1f} points."


def hard_jobs(plan: Plan) -> Iterator[Job]:
    """Run hierle and LinearSVC on each hard case whose corpus is there."""
    for name in HARD_CASES:
        case, source = name.split("-")
        for corpus in plan.corpora(source):
            for program in ("hierle", "chars"):
                yield Job(Key("hard", source, program, case), partial(_hard_run, name, corpus))


def _hard_run(name: str, corpus: Path, bench: Bench) -> Record:
    train, test = hard_case(name, read_rows(corpus / "train.parquet"))
    return whole_run(write_corpus(bench.folder / name, train, test), bench)


def hard_table(records: md.Records) -> str:
    """Accuracy, with a row for each case."""
    body = []
    for key in sorted({key._replace(program="hierle") for key in records}, key=lambda key: (key.case, key.corpus)):
        ours, theirs = records.get(key), records.get(key._replace(program="chars"))
        scores = [md.score(ours), md.score(theirs), md.points(ours, theirs), md.score(ours, "calibration_error")]
        body.append([f"{key.case}, {key.corpus}", *scores])
    return md.table(["Accuracy", "hierle", NAMES["chars"], "Lead", "Calibration error"], body)


PEERS = Suite("accuracy, time and memory on each corpus with one label a row", peer_jobs, peer_tables)
HARD = Suite("hard cases cut from the training rows", hard_jobs, hard_table)
