"""``metrics.json`` and the report's files: what they may replace, and how they are written."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.evaluation.evaluator import Evaluation
from pipeline.runtime.atomic import refuse_foreign, write_text
from pipeline.runtime.clock import Clock
from pipeline.stage5_predict import check_output_file

METRICS_VERSION = 1
METRICS = "metrics.json"
PAGE = "report.html"
CATEGORIES = "categories.parquet"
SUSPECTS = "suspects.parquet"


def check_scores_target(folder: Path, sample: bool) -> None:
    """Raise InputError if ``write_scores`` would replace someone else's files, or real scores with a sample's."""
    check_json_target(folder / METRICS, "h_sib", "a file of metrics", sample)
    refuse_foreign(folder / PAGE, lambda page: page.is_file() and b"hierle report<" in page.read_bytes(), "a report")
    for name in (CATEGORIES, SUSPECTS):
        check_output_file(folder / name, sample)


def check_json_target(path: Path, key: str, kind: str, sample: bool) -> None:
    """Check one JSON file of scores. It is ours if it has a version and ``key``."""
    earlier = _read_object(path)
    is_ours = {"version", key} <= earlier.keys()
    refuse_foreign(path, lambda _: is_ours, kind)
    if sample and is_ours and not earlier.get("sample"):
        raise InputError(
            f"{path.parent} holds scores on real data, which a sample's do not replace: choose another --out"
        )


def _read_object(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file whole."""
    write_text(path, json.dumps(content, ensure_ascii=False, indent=2) + "\n")


def write_scores(
    folder: Path, evaluation: Evaluation, *, title: str, model_id: str, notes: list[str], sample: bool, clock: Clock
) -> list[Path]:
    """Write ``metrics.json``, and the report if the rows were scored with their texts. Return the files to look at."""
    written = [folder / METRICS]
    if evaluation.scored.texts is not None:
        with clock.stage("report"):
            from pipeline.evaluation.report.page import write_report

            write_report(folder, evaluation, title=title, model_id=model_id, notes=notes, sample=sample)
        written.append(folder / PAGE)
    else:
        _remove_report(folder)  # an earlier run's, which would contradict the metrics
    seconds = {stage: round(spent, 4) for stage, spent in clock.seconds.items()}
    about = {"model_id": model_id, "sample": sample, "seconds": seconds}
    write_json(folder / METRICS, {"version": METRICS_VERSION, **evaluation.metrics, **about})
    return written


def remove_scores(folder: Path) -> None:
    """Remove the files of ``write_scores``. Call ``check_scores_target`` first, which shows that they are ours."""
    _remove_report(folder)
    (folder / METRICS).unlink(missing_ok=True)


def _remove_report(folder: Path) -> None:
    for name in (PAGE, CATEGORIES, SUSPECTS):
        (folder / name).unlink(missing_ok=True)
