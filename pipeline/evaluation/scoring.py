"""Score a model's answers against labels, batch by batch, and write the scores down."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.evaluation.metrics import scores
from pipeline.labels.taxonomy import LabelPath, joined
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.atomic import refuse_foreign, write_text
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import PredictOptions, answer_batch, check_output_file

METRICS_VERSION = 1
METRICS, PAGE, TABLES = "metrics.json", "report.html", ("categories.parquet", "suspects.parquet")
RARE = 5  # a category with fewer training documents than this is reported
_EXCERPT = 300  # characters of each text that the report may show
_REPORTED = ["id", "source", "row", "true_path", "path", "confidence", "level_confidence"]


@dataclass
class ConfusionCounts:
    """Counts of (true path, answered leaf), which add across batches. The leaf -1 is no answer."""

    refined: Counter[tuple[LabelPath, int]] = field(default_factory=Counter)
    closed_form: Counter[tuple[LabelPath, int]] = field(default_factory=Counter)
    rows: list[pa.Table] = field(default_factory=list)  # for the report, if there is to be one

    def add(self, other: "ConfusionCounts") -> None:
        self.refined.update(other.refined)
        self.closed_form.update(other.closed_form)
        self.rows += other.rows


def answer_and_mark(model: Model, top_k: int, report: bool, batch: Batch) -> tuple[Predictions, ConfusionCounts]:
    """Answer every row of a batch, once, and mark those that have a label."""
    labelled = batch.paths.is_valid().to_numpy(zero_copy_only=False)
    refined = model.settings.recipe == "accurate"
    answers = model.predict(batch.texts, top_k=top_k, centroids=refined and bool(labelled.any()))
    truths = list(map(tuple, batch.paths.drop_null().to_pylist()))
    marks = ConfusionCounts(Counter(zip(truths, answers.leaves[labelled, 0].tolist(), strict=True)))
    if answers.centroid_leaves is not None:
        marks.closed_form.update(zip(truths, answers.centroid_leaves[labelled].tolist(), strict=True))
    if report and truths:
        rows = answer_batch(model, "", PredictOptions(top_k=1), batch, answers).select(_REPORTED)
        marks.rows = [rows.append_column("text", pc.utf8_slice_codeunits(batch.texts, 0, _EXCERPT)).filter(labelled)]
    return answers, marks


def mark(model: Model, parts: Sequence[Part], runner: Runner, report: bool = False) -> ConfusionCounts:
    """Mark the model's answers to the labelled rows of ``parts``."""
    return _total(runner.map(partial(_mark_labelled, model, report), parts, _total))


def _mark_labelled(model: Model, report: bool, batch: Batch) -> ConfusionCounts:
    batch = batch.labelled()
    return answer_and_mark(model, 1, report, batch)[1] if len(batch) else ConfusionCounts()


def _total(marked: Iterable[ConfusionCounts]) -> ConfusionCounts:
    total = ConfusionCounts()
    for marks in marked:
        total.add(marks)
    return total


def measure(model: Model, marks: ConfusionCounts) -> dict[str, Any]:
    """Return the scores and sizes of ``metrics.json``."""
    answers = [*model.taxonomy.leaf_paths, ()]  # so that -1 is the empty path
    known = [*model.taxonomy.leaf_paths, *model.empty_paths]

    def score(counts: Counter[tuple[LabelPath, int]]) -> dict[str, Any]:
        return scores({(truth, answers[leaf]): n for (truth, leaf), n in counts.items()}, known)

    measured = {**score(marks.refined), "n_train": model.info["n_train"], "n_test": marks.refined.total()}
    measured["unseen_labels"] = list(map(joined, unseen_labels(model, marks)))
    return {**measured, "closed_form": score(marks.closed_form)} if marks.closed_form else measured


def unseen_labels(model: Model, marks: ConfusionCounts) -> list[LabelPath]:
    """Return the scored labels that had no training document."""
    return sorted({truth for truth, _ in marks.refined}.difference(model.taxonomy.leaf_paths))


def scoring_notes(model: Model, marks: ConfusionCounts) -> list[str]:
    """Say which scored labels the model could not have answered."""
    return naming("Unseen in training, so counted as missed", unseen_labels(model, marks))


def training_notes(model: Model) -> list[str]:
    """Say which categories the model knows little or nothing of."""
    rare = [model.taxonomy.leaf_paths[leaf] for leaf in np.flatnonzero(np.asarray(model.leaf_sizes) < RARE)]
    return [
        *naming(f"Rare, with fewer than {RARE} training documents", rare),
        *naming("Declared but with no documents, so never predicted", model.empty_paths),
    ]


def naming(what: str, paths: Sequence[LabelPath], most: int = 5) -> list[str]:
    """Return a sentence that names the first few of ``paths``, or no sentence if there is none."""
    more = f"; and {len(paths) - most:,} more" if len(paths) > most else ""
    return [f"{what}: {'; '.join(map(joined, paths[:most]))}{more}."] if paths else []


def check_scores_target(folder: Path, sample: bool) -> None:
    """Raise InputError if ``write_scores`` would replace someone else's files, or real scores with a sample's."""
    earlier = _earlier_metrics(folder / METRICS)
    refuse_foreign(folder / METRICS, lambda _: earlier is not None, "a file of metrics")
    if sample and earlier is not None and not earlier.get("sample"):
        raise InputError(f"{folder} holds scores on real data, which a sample's do not replace: choose another --out")
    refuse_foreign(folder / PAGE, lambda page: page.is_file() and b"hierle report<" in page.read_bytes(), "a report")
    for name in TABLES:
        check_output_file(folder / name, sample)


def _earlier_metrics(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict) and {"version", "h_sib"} <= found.keys():
            return found
    return None


def write_scores(
    folder: Path,
    model: Model,
    marks: ConfusionCounts,
    measured: dict[str, Any],
    *,
    title: str,
    notes: list[str],
    clock: Clock,
) -> None:
    """Write ``metrics.json`` from ``measured`` and the clock, and the report if ``marks`` holds its rows."""
    metrics = {"version": METRICS_VERSION, **measured, "seconds": clock.seconds}
    if marks.rows:
        with clock.stage("report"):
            from pipeline.evaluation.report import write_report

            scored, sample = pa.concat_tables(marks.rows), measured["sample"]
            write_report(folder, title=title, model=model, scored=scored, metrics=metrics, notes=notes, sample=sample)
    else:
        for name in (PAGE, *TABLES):  # an earlier run's, which would now contradict the metrics
            (folder / name).unlink(missing_ok=True)
    metrics["seconds"] = {stage: round(seconds, 4) for stage, seconds in clock.seconds.items()}
    write_text(folder / METRICS, json.dumps(metrics, ensure_ascii=False, indent=2) + "\n")
