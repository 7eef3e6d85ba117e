"""From no labels to a model: cold start, review and corrections."""

from pathlib import Path

import pytest

from pipeline.model.store import load_model
from tests.commands import shop

POOL = {f"{number:04}": row for number, row in enumerate(shop.listings(6))}


@pytest.fixture(autouse=True)
def files(scratch):
    shop.write("tree.csv", [(label, words) for label, words in shop.WORDS.items()], ("path", "description"))
    shop.write("pool.csv", [(key, text) for key, (text, _) in POOL.items()], ("id", "text"))


def true_label(row):
    return POOL[row["id"]][1]


def test_a_whole_run_without_labels_predicts_and_says_what_is_unknown(hierle):
    said = hierle("--corpus pool.csv --taxonomy tree.csv")
    assert "accuracy is unknown" in said.err and "not calibrated" in said.err
    assert [row["label"] for row in shop.answers("out/pool/predictions.parquet")] == [row[1] for row in POOL.values()]
    assert not Path("out/pool/metrics.json").exists()
    assert "--test" in hierle("--corpus pool.csv --taxonomy tree.csv --min-accuracy 0.5", code=2).err
    shop.write("checked.csv", shop.listings(2, seed=1))
    hierle("--corpus pool.csv --taxonomy tree.csv --test checked.csv")
    assert shop.read_json("out/pool/metrics.json")["accuracy"] == 1


def test_rounds_of_review_grow_a_model(hierle):
    hierle("fit --taxonomy tree.csv --model m")
    hierle("review --model m --input pool.csv --rows 10 --output 1.xlsx")
    assert "fill in" in hierle("fit --corpus pool.csv --corrections 1.xlsx --model other", code=2).err
    first = shop.fill_in("1.xlsx", true_label)
    hierle("fit --corpus pool.csv --corrections 1.xlsx --taxonomy tree.csv --cold-start --model m")
    model, _ = load_model("m")
    assert (model.info["n_train"], model.taxonomy.n_leaves) == (10, 7)

    hierle("review --model m --input pool.csv --corrections 1.xlsx --rows 99 --output 2.xlsx")
    second = shop.fill_in("2.xlsx", true_label)
    assert second and not {row["id"] for row in first} & {row["id"] for row in second}
    hierle("fit --corrections 1.xlsx --corrections 2.xlsx --taxonomy tree.csv --model m")
    assert load_model("m")[0].info["n_train"] == 10 + len(second)


def test_a_file_that_lost_its_labels_does_not_replace_a_trained_model(hierle):
    shop.write("shop.csv", shop.listings())
    hierle("fit --corpus shop.csv --taxonomy tree.csv --model m --recipe fast")
    assert "no row has a label" in hierle("fit --corpus pool.csv --taxonomy tree.csv --model m", code=3).err
    assert load_model("m")[0].info["n_train"] == 84


def test_a_wrong_label_is_found_corrected_and_counted(hierle):
    rows = [(key, text, label) for key, (text, label) in POOL.items()]
    wrong = next(row for row in rows if row[2] == "Food > Fruit")
    shop.write("shop.csv", [(*row[:2], "Gifts") if row is wrong else row for row in rows], ("id", "text", "path"))
    hierle("review --corpus shop.csv --rows 3 --output check.xlsx")
    checked = shop.fill_in("check.xlsx", lambda row: "Food > Fruit" if row["id"] == wrong[0] else None)
    assert (checked[0]["id"], checked[0]["guess_1"]) == (wrong[0], "Food > Fruit")
    assert "1 changed" in hierle("fit --corpus shop.csv --corrections check.xlsx --model m --recipe fast").out
    assert load_model("m")[0].leaf_sizes.tolist() == [6] * 7
    assert shop.read_json("_m.run.json")["corrections"]["changed"] == 1
    assert "refit" in hierle("update --model m --corpus shop.csv --corrections check.xlsx", code=2).err


def test_review_passes_over_predictions_that_a_shell_has_named(hierle):
    hierle("fit --taxonomy tree.csv --model m")
    hierle("predict --model m --input pool.csv --output answers.parquet")
    said = hierle("review --model m --input answers.parquet pool.csv --rows 5 --random --output sample.csv")
    assert f"5 of {len(POOL)} rows" in said.out
