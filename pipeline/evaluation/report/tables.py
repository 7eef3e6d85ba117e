"""The report's Parquet files."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.evaluation.report.categories import Categories
from pipeline.labels.taxonomy import joined
from pipeline.runtime.batch import PATH_TYPE
from pipeline.stage5_predict.parquet import table_writer

VERSION = 1


def category_table(categories: Categories) -> pa.Table:
    """Return a row for every category, parents before their children."""
    paths, n_right = categories.paths, categories.n_right
    columns = {
        "path": pa.array(paths, PATH_TYPE),
        "label": pa.array(map(joined, paths), pa.string()),
        "level": pa.array(map(len, paths), pa.int32()),
        "n_train": categories.n_train,
        "n_test": categories.n_test,
        "n_predicted": categories.n_predicted,
        "n_right": n_right,
        "precision": _share(n_right, categories.n_predicted),
        "recall": _share(n_right, categories.n_test),
        "f1": _share(2 * n_right, categories.n_predicted + categories.n_test),
        "terms": pa.array(categories.terms, pa.list_(pa.string())),
    }
    return pa.table(columns).slice(1)


def write_table(table: pa.Table, target: Path, sample: bool) -> None:
    """Write ``table`` whole, with the format's version in its footer."""
    with table_writer(target, table.schema, {"version": VERSION, "sample": sample}) as write:
        write(table)


def _share(part: np.ndarray, whole: np.ndarray) -> pa.Array:
    return pa.array(part / np.maximum(whole, 1), mask=whole == 0)
