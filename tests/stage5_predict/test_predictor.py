"""Categories that rows are known to lie in, and the names of a later taxonomy."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.memory import memory_part
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.tree.taxonomy import Taxonomy, joined
from tests.shop import documents, predict, trained, write_csv

WITHIN = {"within_column": "shelf"}


def answers(model, texts, within, least):
    batch = replace(next(memory_part(texts).batches()), within=pa.array(within, pa.string()))
    return BatchPredictor(model, "m", PredictOptions(min_confidence=least))(batch).to_pylist()


@pytest.mark.parametrize("least", [0, 0.9, 1])
def test_back_off_never_goes_above_the_known_category(least):
    texts, within = documents(90, seed=3)[0], ["Toys", "Food > Nuts", None] * 30
    rows, unlimited = answers(trained(), texts, within, least), answers(trained(), texts, [None] * 90, least)
    for row, free, limit in zip(rows, unlimited, within, strict=True):
        assert row == free if limit is None else row["label"].startswith(limit)
        assert len(row["level_confidence"]) == len(row["path"])
        assert row["confidence"] is None or row["confidence"] >= least


@pytest.mark.parametrize("parent", ["Gifts", "Offers > Summer"])
def test_back_off_from_a_category_with_two_parents_stays_under_the_known_one(parent):
    paths = trained().taxonomy.leaf_paths
    others = {"Food > Fruit": [parent], "Toys > Kites": [parent]}
    declared = Taxonomy([*paths, "Offers > Summer"], other_parents=others)
    model = replace(trained(), taxonomy=declared.with_leaves(paths), declared=declared)
    (row,) = answers(model, ["apple kite"], [parent], 0.9999)
    assert (row["label"], row["status"], row["confidence"]) == (parent, "backed_off", 1)
    assert row["level_confidence"] == [1] * len(row["path"])


def test_the_column_is_a_setting_of_the_results_and_a_wrong_value_names_its_row(tmp_path, results):
    path = write_csv(tmp_path / "a.csv", 2, text=["apple pear kite"] * 2, shelf=["", "Toys"])
    predict(path, results)
    assert predict(path, results, reading=WITHIN).stale == ["a.csv"]
    predict(path, results, reading=WITHIN, redo=True)
    assert pq.read_table(results)["level_1"].to_pylist() == ["Food", "Toys"]
    with pytest.raises(InputError, match=r"b\.csv, row 2: the value 'Tools'"):
        predict(write_csv(tmp_path / "b.csv", 2, shelf=["Toys", "Tools"]), tmp_path / "b.parquet", reading=WITHIN)


def test_a_code_that_was_renamed_or_moved_gets_its_new_path(tmp_path, results):
    paths = trained().taxonomy.leaf_paths
    codes = {"Food": "1", "Food > Fruit": "11", "Food > Nuts": "12", "Toys > Kites": "21"}
    model = replace(trained(), taxonomy=Taxonomy(paths, codes=codes), declared=Taxonomy(paths, codes=codes))
    later = {"Groceries": "1", "Groceries > Fresh": "11", "Groceries > Nuts": "12", "Sport > Outdoor > Kites": "21"}
    path = write_csv(tmp_path / "a.csv", 4, text=["apple pear", "almond walnut", "kite wind", "candle card"])
    predict(path, results, model, reading={"taxonomy": model.declared})
    before = pq.read_table(results).to_pylist()
    predict(path, results, model, reading={"taxonomy": Taxonomy(list(later)[1:], codes=later)}, redo=True)
    rows = pq.read_table(results).to_pylist()
    assert [row["label"] for row in rows] == [*list(later)[1:], "Gifts"]
    assert all(joined(row["alternatives"][0]["path"]) == row["label"] for row in rows)
    assert [row["code"] for row in rows] == ["11", "12", "21", None]
    assert rows[0]["level_confidence"] == before[0]["level_confidence"]
    assert rows[2]["level_confidence"] == [before[2]["confidence"]] * 3
