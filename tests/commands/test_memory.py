"""A model remembers its taxonomy, its codes and its text columns."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from pipeline import Categoriser
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, save_model
from tests.commands import shop


@pytest.fixture
def coded(hierle):
    """A model `m` of rows that are labelled with codes."""
    shop.write_taxonomy("tree.csv")
    shop.write("coded.csv", shop.coded(shop.listings()))
    shop.write("later.csv", shop.coded(shop.listings(2, seed=1)))
    hierle("fit --corpus coded.csv --taxonomy tree.csv --model m --recipe fast")
    Path("tree.csv").unlink()


def test_later_commands_need_no_taxonomy(hierle, predict, coded):
    hierle("evaluate --model m --corpus later.csv --no-report")
    assert shop.read_json("out/later/metrics.json")["accuracy"] == 1
    hierle("update --model m --corpus later.csv")
    assert load_model("m")[0].taxonomy.leaf_paths == sorted(tuple(label.split(" > ")) for label in shop.WORDS)
    assert [(row["label"], row["code"]) for row in predict(["ripe pear"], model="m")] == [("Food > Fruit", "c0")]
    assert "Answer: Food > Fruit  (code c0," in hierle("explain --model m 'ripe pear'").out
    assert "Fruit  [c0]" in hierle("inspect --model m").out
    assert Categoriser.load("m").score(["ripe pear", "kite"], ["c0", "c3"]) == 1


@pytest.mark.parametrize("command", ["fit --model run/model", "--out run"])
def test_a_refit_that_forgets_the_taxonomy_is_refused(hierle, coded, command):
    shutil.copytree("m", "run/model")
    before = shop.contents("run")
    assert "--taxonomy" in hierle(f"{command} --corpus coded.csv --recipe fast", code=3).err
    assert shop.contents("run") == before


def test_a_taxonomy_without_codes_may_be_left_out_only_if_the_tree_survives(hierle):
    shop.write("tree.csv", [["Food > Fruit"], ["Food > Nuts"]], header=["path"])
    shop.write("names.csv", [("pear", "Fruit"), ("almond", "Nuts")])
    shop.write("paths.csv", [("pear", "Food > Fruit"), ("almond", "Food > Nuts")])
    hierle("fit --corpus names.csv --model m --recipe fast --taxonomy tree.csv")
    assert "flat" in hierle("fit --corpus names.csv --model m --recipe fast", code=3).err
    hierle("fit --corpus paths.csv --model m --recipe fast")


def test_an_update_follows_a_renamed_code(hierle, coded):
    shop.write_taxonomy("renamed.csv", {"Food > Fruit": "Food > Produce"})
    said = hierle("update --model m --corpus later.csv --taxonomy renamed.csv").out
    model, _ = load_model("m")
    sizes = dict(zip(model.taxonomy.leaf_paths, model.leaf_sizes.tolist(), strict=True))
    assert sizes["Food", "Produce"] == 14 and len(sizes) == 7 and "New" not in said


def test_a_separator_that_an_older_format_forgot_plants_no_new_categories(hierle):
    for name, seed in (("a", 0), ("b", 1)):
        shop.write(f"{name}.csv", [(text, label.replace(" > ", "~")) for text, label in shop.listings(seed=seed)])
    hierle("fit --corpus a.csv --model m --recipe fast --path-separator '~'")
    older = Provenance.from_json({"label_options": ["--path-separator"]})
    save_model(replace(load_model("m")[0], provenance=older), "m")
    for command in ("update", "evaluate"):
        assert "--path-separator" in hierle(f"{command} --model m --corpus b.csv", code=2).err


def test_the_text_columns_are_those_of_training(hierle):
    shop.write("shop.csv", [("new", *row) for row in shop.listings()], ("title", "body", "path"))
    hierle("fit --corpus shop.csv --model m --recipe fast")
    line = "predict --model m --input new.csv --output new.parquet"

    shop.write("new.csv", [("new", "ripe pear", "kite string wind tail glider")], ("title", "body", "description"))
    hierle(line)
    assert shop.answers("new.parquet")[0]["label"] == "Food > Fruit"

    shop.write("new.csv", [["ripe pear"]], ["title"])
    assert "body" in hierle(line, code=2).err

    shop.write("new.csv", [["kite string"]], ["text"])
    assert "title" in hierle(line, code=2).err
    hierle(f"{line} --text-column text")
    assert shop.answers("new.parquet")[0]["label"] == "Toys > Kites"


def test_two_equal_files_in_one_update_count_once(hierle, coded):
    Path("late").mkdir()
    for name in ("a.csv", "b.csv"):
        shutil.copy("later.csv", Path("late", name))
    hierle("update --model m --corpus late")
    assert load_model("m")[0].info["n_train"] == 84 + 14


def test_old_labels_follow_a_merge_a_move_and_a_split(hierle, predict, coded):
    tree = [
        ("c0", "Food > Snacks", "", "c1"),
        ("c2", "Pantry", "", ""),
        ("c3", "Toys > Kites", "", ""),
        ("c4", "Toys > Other", "", ""),
        ("c5", "Home > Lamps > Desk", "", ""),
        ("c6", "Gifts", "", ""),
        ("c7", "Gifts > Cards", "greeting card", ""),
        ("c8", "Gifts > Flowers", "bouquet of roses", ""),
    ]
    shop.write("new.csv", tree, ("code", "path", "description", "was"))
    hierle("fit --corpus coded.csv --taxonomy new.csv --inner-labels partial --cold-start --model after")
    rows = predict(["salted almond", "ripe pear", "mustard jar", "roses bouquet", "birthday card"], model="after")
    assert [row["code"] for row in rows] == ["c0", "c0", "c2", "c8", "c7"]
    hierle("compare --model m --model after --corpus later.csv --out diff")
    found = shop.read_json("diff/comparison.json")
    assert found["old"]["accuracy"] == found["new"]["accuracy"] == 1
