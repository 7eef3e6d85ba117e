"""The comparisons of whole runs: on the corpora as they are, and on hard cases cut from them."""

import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import Bench
from benchmarks.corpora import HARD_CASES, find_corpora, hard_case, read_rows, write_corpus
from benchmarks.results import Key, Record
from pipeline.errors import PipelineError
from pipeline.evaluation import ScoredRows, thresholds
from pipeline.evaluation.confidence import Confidences
from pipeline.evaluation.metrics import measures
from pipeline.evaluation.outcomes import Outcomes
from pipeline.evaluation.path_lists import PathLists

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
    labels, given = (PathLists.of(zip(table["path"].to_pylist())) for table in (truth, answers))
    outcomes = Outcomes.of(labels, given)
    scores = measures(outcomes)
    record = {"accuracy": scores["accuracy"], "h_f": scores["h_f"], "n_test": len(truth)}
    if "level_confidence" in answers.column_names:
        answered = answers.filter(given.counts > 0)
        levels = np.full((len(answered), outcomes.tree.depth.max()), np.nan, np.float32)
        for row, values in zip(levels, answered["level_confidence"].to_pylist(), strict=True):
            row[: len(values)] = values
        confidences = Confidences.of(outcomes, ScoredRows(labels, given, answered["confidence"].to_numpy(), levels))
        record["ece"] = thresholds.calibration_error(thresholds.reliability(confidences.whole, confidences.right))
        for cut in thresholds.cuts(confidences):
            if cut.threshold == THRESHOLD:
                record["precision"] = cut.n_given_right / cut.n_given
                record["answered"], record["in_full"] = cut.n_given / len(truth), cut.n_full / len(truth)
    return record
