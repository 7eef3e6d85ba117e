"""The comparisons of whole runs: on the corpora as they are, and on hard cases cut from them."""

import shutil
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import Bench
from benchmarks.corpora import HARD_CASES, find_corpora, hard_case, read_rows, write_corpus
from benchmarks.results import Key, Record
from pipeline.errors import PipelineError
from pipeline.evaluation import thresholds
from pipeline.evaluation.metrics import scores
from pipeline.evaluation.outcomes import compare

THRESHOLD = 0.9


def peers(bench: Bench, folder: Path, names: list[str] | None, programs: list[str]) -> None:
    """Run the programs on each corpus."""
    for corpus in find_corpora(folder, names):
        _compare(bench, "peers", corpus, programs)


def hard(bench: Bench, folder: Path, cases: list[str] | None, programs: list[str]) -> None:
    """Run the programs on the chosen hard cases, or on all whose corpus is there."""
    present = {corpus.name for corpus in find_corpora(folder, [case.split("-")[1] for case in cases or []])}
    for case in cases or HARD_CASES:
        source = case.split("-")[1]
        if source not in present:
            print(f"{case} is left out: {folder} has no {source}", file=sys.stderr)
            continue
        write_corpus(bench.scratch / case, *hard_case(case, read_rows(folder / source / "train.parquet")))
        _compare(bench, "hard", bench.scratch / case, programs)


def _compare(bench: Bench, suite: str, corpus: Path, programs: list[str]) -> None:
    out = bench.scratch / "out"
    for program in sorted(programs, key=lambda program: program != "hierle"):  # its time limits the peers'
        key = Key(suite, corpus.name, program)
        if bench.wanted(key):
            bench.warm(program, corpus)
            command = bench.command(program, "--corpus", corpus.absolute(), "--out", out)
            scoring = partial(score, corpus / "test.parquet", out / "predictions.parquet")
            bench.measure(key, command, scoring, bench.repeats)
            shutil.rmtree(out, ignore_errors=True)


def score(test: Path, predictions: Path) -> Record:
    """Score any program's predictions against the test file, and their confidences if they have any."""
    truth, answers = pq.read_table(test, columns=["id", "path"]), pq.read_table(predictions)
    if not answers["id"].equals(truth["id"].cast(pa.string())):
        raise PipelineError(f"the predictions do not answer the rows of {test}, one for one and in order")
    paths = (map(tuple, table["path"].to_pylist()) for table in (truth, answers))
    scored = scores(Counter(zip(*paths, strict=True)), [])
    record = {"accuracy": scored["accuracy"], "h_f": scored["h_f"], "n_test": len(truth)}
    if "level_confidence" in answers.column_names:
        kept = answers.select(["path", "confidence", "level_confidence"])
        outcomes = compare(kept.append_column("true_path", truth["path"]), [])
        record["ece"] = thresholds.calibration_error(thresholds.reliability(outcomes))
        for cut in thresholds.cuts(outcomes):
            if cut.threshold == THRESHOLD:
                record["precision"] = cut.n_given_right / cut.n_given
                record["answered"], record["in_full"] = cut.n_given / len(truth), cut.n_full / len(truth)
    return record
