"""The queries and the table of columns in docs/output.md, against real results."""

import re
import shutil
from collections import Counter
from pathlib import Path

import duckdb
import pandas
import polars
import pyarrow.parquet
import pytest

from pipeline.stage5_predict import PredictOptions
from pipeline.stage5_predict.decision import STATUSES
from pipeline.stage5_predict.schema import OPTIONAL, SCHEMA, TERMS
from tests.shop import documents, predict, write_csv

PAGE = (Path(__file__).parents[2] / "docs" / "output.md").read_text(encoding="utf-8")


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts, paths = documents(300, seed=5)
    labels = [" > ".join(path) for path in paths[:250] + paths[:50]]  # some of the last ones are wrong
    write_csv(Path("inbox/a.csv"), 300, text=texts, label=labels)
    write_csv(Path("inbox/b.csv"), text=["apple", "", "kite apple ribbon"])
    predict("inbox", Path("results"), options=PredictOptions(min_confidence=0.8))
    return pyarrow.parquet.read_table("results").to_pylist()


def test_each_query_answers_its_question(rows):
    *queries, feed, by_day = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
    counts, doubtful = (duckdb.connect().sql(query).fetchall() for query in queries)
    assert {row["status"] for row in rows} == {"ok", "backed_off", "unsure", "no_evidence"}
    assert dict(counts) == Counter(row["path"][0] for row in rows if row["path"])
    assert [(found[2], found[4]) for found in doubtful] == [
        (row["id"], row["alternatives"][0]["path"] if row["alternatives"] else None)
        for row in rows
        if row["status"] != "ok"
    ]
    duckdb.connect().sql(feed)
    fed = pandas.read_csv("feed.csv")[["id", "label"]].to_numpy().tolist()
    assert fed == sorted([row["id"], row["label"]] for row in rows if row["status"] == "ok")

    shutil.rmtree("results")
    for day in (1, 2):
        write_csv(Path(f"lake/dt={day}/a.csv"), 2 + day)
    predict("lake", Path("results"), keep_partitions=True)
    assert duckdb.connect().sql(by_day).fetchall() == [(1, 3), (2, 4)]


def test_each_reader_is_called_as_shown(rows):
    calls = re.findall(r"\| `(\w+\.[\w.]+\(.*\))` \|", PAGE)
    readers = {"duckdb": duckdb, "pandas": pandas, "polars": polars, "pyarrow": pyarrow}
    assert [eval(call, readers).shape for call in calls] == [(len(rows), len(SCHEMA))] * 4


def test_the_page_lists_the_optional_columns_and_the_statuses():
    def names(heading, column):
        lines = PAGE.split(heading)[1].split("\n\n")[0].splitlines()[2:]
        return [line.split("|")[column].strip(" `") for line in lines]

    assert names("| With |", 2) == [*OPTIONAL, TERMS.name]
    assert names("| `status` | `path` |", 1) == list(STATUSES)


def test_the_page_lists_the_fixed_columns_in_order():
    table = PAGE.split("\n| Column |")[1].split("\n\n")[0]
    assert [
        name for line in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", line.split("|")[1])
    ] == SCHEMA.names
