"""The files of ``evaluate``, ``compare`` and ``monitor``: what they may replace, and how they are written."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.evaluator import Evaluation
from pipeline.runtime.atomic import refuse_foreign, write_text
from pipeline.runtime.run import Run
from pipeline.stage5_predict.parquet import check_output_file, table_writer

VERSION = 1
SCORES = ("metrics.json", "report.html", "categories.parquet", "suspects.parquet")
COMPARISON = ("comparison.json", "changed_categories.parquet", "changed_rows.parquet")
# Each JSON file is ours if it has a version and this key.
_KINDS = {"metrics.json": ("h_sib", "a file of metrics"), "comparison.json": ("n_gained", "a comparison")}


def check_targets(folder: Path, names: Sequence[str], sample: bool) -> None:
    """Raise InputError if writing these files would replace someone else's, or real scores with a sample's."""
    for path in map(folder.joinpath, names):
        if path.suffix == ".parquet":
            check_output_file(path, sample)
        elif path.suffix == ".html":
            refuse_foreign(path, lambda page: f"hierle {page.stem}</title>".encode() in page.read_bytes(), "a page")
        else:
            refuse_foreign(path, lambda file: bool(_earlier(file)), _KINDS[path.name][1])
            if sample and (earlier := _earlier(path)) and not earlier.get("sample"):
                raise InputError(
                    f"{folder} holds scores on real data, which a sample's do not replace: choose another --out"
                )


def _earlier(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        found = json.loads(path.read_bytes())
        return found if isinstance(found, dict) and {"version", _KINDS[path.name][0]} <= found.keys() else None
    return None


def remove(folder: Path, names: Sequence[str]) -> None:
    """Remove files that ``check_targets`` has shown to be ours."""
    for name in reversed(names):
        (folder / name).unlink(missing_ok=True)


def write_scores(folder: Path, evaluation: Evaluation, title: str, model_id: str, run: Run) -> list[Path]:
    """Write ``metrics.json``, and the report if the rows were scored with their texts. Return the files to look at."""
    metrics, page, *tables = map(folder.joinpath, SCORES)
    if evaluation.scored.texts is None:
        remove(folder, SCORES[1:])  # an earlier run's report would contradict the metrics
    else:
        with run.clock.stage("report"):
            from pipeline.evaluation.report.page import report

            html, contents = report(evaluation, title, model_id, run.remarks, run.sample)
            for table, path in zip(contents, tables, strict=True):
                write_table(table, path, run.sample)
            write_text(page, html)
    seconds = {stage: round(spent, 4) for stage, spent in run.clock.seconds.items()}
    _write_json(metrics, {**evaluation.metrics, "model_id": model_id, "sample": run.sample, "seconds": seconds})
    return [metrics] if evaluation.scored.texts is None else [metrics, page]


def write_comparison(folder: Path, comparison: Comparison, old_id: str, new_id: str, sample: bool) -> list[Path]:
    """Write the three files, and return their paths."""
    summary, categories, rows = map(folder.joinpath, COMPARISON)
    write_table(comparison.changed_categories(), categories, sample)
    write_table(comparison.changed_rows(), rows, sample)
    content = {name: getattr(comparison, name) for name in ("n_rows", "n_changed", "n_gained", "n_lost")}
    content |= {"difference": asdict(comparison.difference), "p_value": comparison.p_value}
    content |= {"worse": comparison.worse, "better": comparison.better}
    content |= {"old": {"model_id": old_id, **comparison.old}, "new": {"model_id": new_id, **comparison.new}}
    _write_json(summary, content | {"sample": sample})
    return [summary, categories, rows]


def write_table(table: pa.Table, path: Path, sample: bool) -> None:
    """Write a Parquet file whole, with the format's version in its footer."""
    with table_writer(path, table.schema, {"version": VERSION, "sample": sample}) as write:
        write(table)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"version": VERSION, **content}, ensure_ascii=False, indent=2) + "\n")
