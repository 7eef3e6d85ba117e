"""The files that ``compare --out`` writes. ``docs/measures.md`` describes them."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.files import check_json_target, write_json
from pipeline.evaluation.tables import all_paths, first_paths, row_table, write_table
from pipeline.runtime.documents import PATH_TYPE
from pipeline.stage5_predict import check_output_file
from pipeline.tree.taxonomy import joined

VERSION = 1
SUMMARY = "comparison.json"
CATEGORIES = "changed_categories.parquet"
ROWS = "changed_rows.parquet"


def check_comparison_target(folder: Path, sample: bool) -> None:
    """Raise InputError if writing would replace someone else's files, or real scores with a sample's."""
    check_json_target(folder / SUMMARY, "n_gained", "a comparison", sample)
    for name in (CATEGORIES, ROWS):
        check_output_file(folder / name, sample)


def write_comparison(folder: Path, comparison: Comparison, *, old_id: str, new_id: str, sample: bool) -> list[Path]:
    """Write the three files, each of them whole, and return their paths. The new model's rows must have texts."""
    write_table(_category_table(comparison), folder / CATEGORIES, sample)
    write_table(_row_table(comparison), folder / ROWS, sample)
    summary = {
        "version": VERSION,
        "n_rows": comparison.n_rows,
        "n_changed": comparison.n_changed,
        "n_gained": comparison.n_gained,
        "n_lost": comparison.n_lost,
        "difference": asdict(comparison.difference),
        "p_value": comparison.p_value,
        "worse": comparison.worse,
        "better": comparison.better,
        "old": {"model_id": old_id, **comparison.old},
        "new": {"model_id": new_id, **comparison.new},
        "sample": sample,
    }
    write_json(folder / SUMMARY, summary)
    return [folder / name for name in (SUMMARY, CATEGORIES, ROWS)]


def _category_table(comparison: Comparison) -> pa.Table:
    changed = [category for category in comparison.categories if category.change]
    columns = {
        "path": pa.array([category.path for category in changed], PATH_TYPE),
        "label": pa.array([joined(category.path) for category in changed], pa.string()),
    }
    for name in ("n_rows", "n_old_right", "n_new_right", "change"):
        columns[name] = pa.array([getattr(category, name) for category in changed], pa.int64())
    return pa.table(columns)


def _row_table(comparison: Comparison) -> pa.Table:
    """Return the changed rows: those lost, then those gained, then the others."""
    old_right, new_right = comparison.old_outcomes.right, comparison.new_outcomes.right
    rows = comparison.changed_rows
    rows = rows[np.lexsort((new_right[rows] & ~old_right[rows], new_right[rows] == old_right[rows]))]
    scored = comparison.new_scored
    lists = {"true": scored.labels, "old": comparison.old_answers, "new": scored.answers}
    columns = {f"{side}_path": first_paths(paths, rows) for side, paths in lists.items()}
    columns["old_right"] = pa.array(old_right[rows])
    columns["new_right"] = pa.array(new_right[rows])
    if comparison.multi_label:
        columns |= {f"{side}_paths": all_paths(paths, rows) for side, paths in lists.items()}
    return row_table(scored, rows, columns)
