"""Any program's predictions against the test file, and what a saved model says of itself."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.bench import Bench
from benchmarks.programs import PEERS, Word
from benchmarks.results import Record
from pipeline.errors import PipelineError
from pipeline.evaluation.metrics import measures, micro_f1
from pipeline.evaluation.outcomes import Outcomes, PathLists
from pipeline.evaluation.thresholds import calibration_error, reliability
from pipeline.model.store import load_model
from pipeline.tree.taxonomy import Taxonomy


def whole_run(corpus: Path, bench: Bench, *flags: Word) -> Record:
    """Time a run from text to predictions, and score it."""
    out = bench.folder / "out"
    record = bench.time("--corpus", corpus, "--out", out, *flags)
    record |= score(corpus / "test.parquet", out / "predictions.parquet")
    return record if bench.program in PEERS else record | describe(out / "model")


def score(test: Path, predictions: Path, tree: Taxonomy | None = None) -> Record:
    """Return the scores, with the calibration error of the paths given if they have confidences."""
    truth, answers = pq.read_table(test), pq.read_table(predictions)
    if not answers["id"].equals(truth["id"].cast(pa.string())):
        raise PipelineError(f"the predictions do not answer the rows of {test}, one for one and in order")
    given = _path_lists(answers)
    outcomes = Outcomes.of(_path_lists(truth), given, tree)
    scores = measures(outcomes)
    record = {name: scores[name] for name in ("accuracy", "h_f", "macro_f1")} | {"micro_f1": micro_f1(outcomes)}
    if "confidence" in answers.column_names:
        answered = answers.filter(given.counts > 0)
        several = "path_confidence" in answers.column_names
        confidence = pc.list_flatten(answered["path_confidence"]) if several else answered["confidence"]
        record["calibration_error"] = calibration_error(reliability(np.asarray(confidence), outcomes.answer_right))
    return record


def _path_lists(table: pa.Table) -> PathLists:
    if "paths" in table.column_names:
        return PathLists.of(paths or [] for paths in table["paths"].to_pylist())
    return PathLists.of(zip(table["path"].to_pylist()))


def describe(folder: Path) -> Record:
    """Return a model's size, the share of the terms that it kept, and its encoder if it kept one."""
    info = load_model(folder)[0].info
    record = {
        "model_mb": sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6,
        "terms_kept": info["n_kept_terms"] / info["n_terms"],
    }
    if encoder := info.get("encoder"):
        record["encoder"] = encoder["name"] if encoder["kept"] else None
    return record
