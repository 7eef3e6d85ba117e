"""The scores of a whole run are those of the answers that it wrote, whatever the options."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import ndcg_score

from pipeline.run import main

PATHS = [[top, leaf] for top in ("Food", "Toys") for leaf in ("red", "green", "blue", "pink")]


def whole_run(folder, columns, *flags):
    pq.write_table(pa.table(columns), folder / "rows.parquet")
    out = folder / "-".join(flags).replace(" ", "")
    assert main(["--corpus", str(folder / "rows.parquet"), "--out", str(out), "--no-report", *flags]) == 0
    return json.loads((out / "metrics.json").read_text()), pq.read_table(out / "predictions.parquet").to_pylist()


def texts_about(rng, colours):
    words = [f"{a}{b}{c}" for a in "bcdfg" for b in "aeiou" for c in "klmnp"]
    return [" ".join([*own, *rng.choice(words, 6)]) for own in colours]


def test_a_known_branch_limits_the_answers_and_their_scores(tmp_path):
    paths = PATHS * 25  # the texts tell the leaves apart, and say nothing of the top level
    texts = texts_about(np.random.default_rng(0), [path[1:] for path in paths])
    columns = {"text": texts, "path": paths, "aisle": [path[0] for path in paths]}
    metrics, rows = whole_run(tmp_path, columns, "--within-column", "aisle")
    assert all(row["path"][0] == row["true_path"][0] for row in rows)
    assert metrics["accuracy"] == np.mean([row["path"] == row["true_path"] for row in rows]) > 0.9


def test_ndcg_does_not_depend_on_top_k(tmp_path):
    rng = np.random.default_rng(0)
    labels = [[PATHS[leaf] for leaf in rng.choice(8, 2, replace=False)] for _ in range(200)]
    columns = {"text": texts_about(rng, [[path[1] for path in row] for row in labels]), "paths": labels}
    (few, _), (many, rows) = (whole_run(tmp_path, columns, "--top-k", k) for k in ("1", "8"))
    true = [[each["path"] in row["true_paths"] for each in row["alternatives"]] for row in rows]
    expected = [ndcg_score(true, [range(8, 0, -1)] * len(rows), k=k) for k in (1, 3, 5)]
    assert few["ndcg_at"] == many["ndcg_at"] == pytest.approx(expected)
