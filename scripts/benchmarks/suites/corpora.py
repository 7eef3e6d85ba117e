"""Whole runs on every corpus, beside PECOS."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean

import pyarrow.parquet as pq

from benchmarks import markdown as md
from benchmarks.bench import Bench, Plan, Word
from benchmarks.corpora import has_several_labels, read_sample
from benchmarks.jobs import Job, Suite
from benchmarks.peers import N_RANKED
from benchmarks.results import Key, Record, Records
from benchmarks.scoring import score

SMALL = {"train": 300, "test": 60}  # the rows of a run that does little but start
LARGE = ("cve", "laws", "regulations", "uscode")  # where starting hardly counts
RESOLUTION = 0.1  # seconds; a smaller difference of two times is noise
PUBLISHED = {
    "chip_cdn": ("micro_f1", 0.593),
    "clinc": ("accuracy", 0.969),
    "duee": ("micro_f1", 0.946),
    "hwu64": ("accuracy", 0.921),
    "massive_ja": ("accuracy", 0.839),
    "massive_zh_tw": ("accuracy", 0.830),
    "ohsumed": ("accuracy", 0.728),
    "reuters90": ("micro_f1", 0.907),
    "tibsid": ("ndcg", 0.602),
    "tnews": ("accuracy", 0.595),
}
MEASURES = {"accuracy": "accuracy", "micro_f1": "micro F1", "ndcg": "nDCG@5"}
HEADLINES = {
    "devices": "Chinese product names",
    "cve": "English vulnerabilities",
    "laws": "Chinese statutes",
    "onet": "English job titles",
    "regulations": "Chinese regulations",
    "tibsid": "Library records",
}


def jobs(plan: Plan) -> Iterator[Job]:
    """Run both programs on every corpus, and hierle on ``chip_cdn`` with its whole taxonomy."""
    for corpus in plan.corpora():
        for program in ("pecos", "hierle"):
            yield Job(Key("corpora", corpus.name, program), partial(_measure, corpus, program))
        if corpus.name == "chip_cdn" and plan.icd:
            flags: list[Word] = ["--taxonomy", plan.icd, "--cold-start"]
            yield Job(Key("corpora", corpus.name, "cold"), partial(_whole_run, corpus, "hierle", flags))


def _measure(corpus: Path, program: str, bench: Bench) -> Record:
    small = bench.folder / "small"
    small.mkdir()
    for split, n_rows in SMALL.items():
        pq.write_table(read_sample(corpus / f"{split}.parquet", n_rows), small / f"{split}.parquet")
    record = {} if corpus.name in LARGE else {"start_seconds": _whole_run(small, program, [], bench)["cpu_seconds"]}
    labels = pq.read_table(corpus / "train.parquet").to_pydict()
    rows = labels["paths"] if "paths" in labels else zip(labels["path"])
    record["n_labels"] = len({tuple(path) for paths in rows for path in paths})
    return record | _whole_run(corpus, program, [], bench)


def _whole_run(corpus: Path, program: str, flags: list[Word], bench: Bench) -> Record:
    if program == "pecos":
        cost = bench.time_peer("pecos", corpus, bench.out)
    else:
        top_k: list[Word] = ["--top-k", N_RANKED] if has_several_labels(corpus) else []
        cost = bench.time_hierle("--corpus", corpus, "--out", bench.out, *top_k, *flags)
    return cost | score(corpus / "test.parquet", bench.out / "predictions.parquet")


def net_speed(ours: Record, theirs: Record) -> float:
    """Return how many times as fast hierle is, less each program's time on a few rows."""
    ours_net, theirs_net = (max(run["cpu_seconds"] - run["start_seconds"], RESOLUTION) for run in (ours, theirs))
    return theirs_net / ours_net


def _published(run: Record) -> str:
    measure, value = PUBLISHED[run["corpus"]]
    return md.fraction(value) + ("" if measure == "accuracy" else f" {MEASURES[measure]}")


def _both(field: str) -> md.Column:
    return md.derived(lambda *runs: "/".join(md.fraction(run[field]) for run in runs), "hierle", "pecos")


def tables(records: Records) -> str:
    """Scores with one label a row and with several, and then the costs."""
    several = {name: runs for name, runs in records.items() if any("ndcg" in run for run in runs.values())}
    single = {name: runs for name, runs in records.items() if name not in several}
    costs = {
        "Published": md.derived(_published, "hierle"),
        "Seconds": md.column("cpu_seconds", written="{:.1f}".format),
        "Times as fast": md.ratio("pecos", "hierle"),
        "Less the start": md.derived(lambda *runs: md.multiple(net_speed(*runs)), "hierle", "pecos"),
        "GB": md.derived(lambda *runs: "/".join(f"{run['peak_mb'] / 1000:.1f}" for run in runs), "hierle", "pecos"),
    }
    one = {"Accuracy": _both("accuracy"), "Calibration error": md.column("calibration_error")}
    errors = ("calibration_error", "given_calibration_error")
    many = {
        "nDCG@5": _both("ndcg"),
        "Micro F1": _both("micro_f1"),
        "Calibration error: best, given": md.derived(
            lambda run: ", ".join(md.fraction(run[e]) for e in errors), "hierle"
        ),
    }
    return md.paragraphs(
        md.by_corpus("One label", single, one | costs),
        md.by_corpus("Several labels", several, many | costs),
        " ".join(_summary(records, single)),
    )


def _summary(records: Records, single: Records) -> Iterator[str]:
    if both := md.finished(single, "hierle", "pecos").values():
        ours, theirs = (md.fraction(mean(runs[case]["accuracy"] for runs in both)) for case in ("hierle", "pecos"))
        yield f"With one label, the mean accuracy is {ours} against {theirs}."
    timed = [runs for runs in md.finished(records, "hierle", "pecos").values() if "start_seconds" in runs["hierle"]]
    if timed:
        speed = geometric_mean(net_speed(runs["hierle"], runs["pecos"]) for runs in timed)
        yield f"Less the start, the geometric mean is {md.multiple(speed)} over {len(timed)} corpora."
    for name, runs in md.finished(records, "cold").items():
        f1, time = md.fraction(runs["cold"]["micro_f1"]), md.seconds(runs["cold"]["cpu_seconds"])
        yield f"With its whole taxonomy and `--cold-start`, `{name}` has a micro F1 of {f1}, in {time}."


def _main_measure(run: Record) -> str:
    return "ndcg" if "ndcg" in run else "accuracy"


def headline(records: Records) -> str:
    """The README's table."""
    body = []
    for name in (name for name in HEADLINES if name in md.finished(records, "hierle", "pecos")):
        ours, theirs = records[name]["hierle"], records[name]["pecos"]
        scores = (md.fraction(run[_main_measure(run)]) for run in (ours, theirs))
        times = [md.seconds(run["cpu_seconds"]) for run in (ours, theirs)]
        body.append([f"{HEADLINES[name]}, `{name}`", f"{ours['n_labels']:,}", *map("{} in {}".format, scores, times)])
    return md.table(["Corpus", "Categories", "hierle", "PECOS"], body)


def losses(records: Records) -> str:
    """List the corpora on which hierle is behind, by each measure."""
    found: dict[str, list[str]] = {}
    both = md.finished(records, "hierle", "pecos")
    for name, runs in both.items():
        ours, theirs = runs["hierle"], runs["pecos"]
        measure, published = PUBLISHED.get(name, ("accuracy", 0))
        is_behind = {
            "A published result is higher": round(ours[measure], 3) < published,
            "PECOS scores higher": ours[_main_measure(ours)] < theirs[_main_measure(ours)],
            "PECOS is quicker, as a whole process,": theirs["cpu_seconds"] < ours["cpu_seconds"],
            "PECOS takes less memory": theirs["peak_mb"] < ours["peak_mb"],
        }
        for how in filter(is_behind.get, is_behind):
            found.setdefault(how, []).append(f"`{name}`")
    return "\n".join(
        f"- {how} on {', '.join(names) if len(names) < 9 else f'{len(names)} of the {len(both)} corpora'}."
        for how, names in sorted(found.items())
    )


CORPORA = Suite("accuracy, time and memory on every corpus, beside PECOS", 8, jobs, tables)
