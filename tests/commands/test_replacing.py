"""compare, --no-worse, and runs that stop near their end."""

from pathlib import Path

import pytest

from pipeline.model.store import load_model
from tests.commands import shop

THREE = dict(list(shop.WORDS.items())[:3])


@pytest.fixture(autouse=True)
def files(scratch):
    shop.write("all.csv", shop.listings())
    shop.write("cut.csv", shop.listings(words=THREE))
    shop.write("checked.csv", shop.listings(4, seed=1))


def test_compare_counts_the_rows_that_changed(hierle):
    hierle("fit --corpus cut.csv --model old --recipe fast")
    hierle("fit --corpus all.csv --model new --recipe fast")
    before = shop.contents(".")
    said = hierle("compare --model old --model new --corpus checked.csv").out
    assert "significantly better" in said and "16 became right, 0 became wrong" in said
    assert "Toys > Kites: from 0 to 4 right, of 4" in said and shop.contents(".") == before
    assert "significantly worse" in hierle("compare --model new --model old --corpus checked.csv --out diff").out
    assert len(shop.answers("diff/changed_rows.parquet")) == 16
    assert "trained on all" in hierle("compare --model old --model new --corpus all.csv", code=2).err


@pytest.mark.parametrize("labels", ["codes", "old paths", "new paths"])
def test_compare_sees_no_change_in_a_rename(hierle, labels):
    renames = {"Food > Fruit": "Groceries > Produce"}
    shop.write("coded.csv", shop.coded(shop.listings()))
    for name, tree in (("old", shop.write_taxonomy("a.csv")), ("new", shop.write_taxonomy("b.csv", renames))):
        hierle(f"fit --corpus coded.csv --taxonomy {tree} --model {name} --recipe fast")
    rows = shop.listings(4, seed=1)
    renamed = [(text, renames.get(label, label)) for text, label in rows]
    shop.write("checked.csv", {"codes": shop.coded(rows), "old paths": rows, "new paths": renamed}[labels])
    hierle("compare --model old --model new --corpus checked.csv --out diff")
    found = shop.read_json("diff/comparison.json")
    assert (found["old"]["accuracy"], found["new"]["accuracy"], found["n_changed"]) == (1, 1, 0)


def test_compare_gives_each_model_its_own_text_columns(hierle):
    shop.write("train.csv", [(text, text, label) for text, label in shop.listings()], ("a", "b", "path"))
    shop.write("checked.csv", [(text, "?", label) for text, label in shop.listings(4, seed=1)], ("a", "b", "path"))
    for column in "ab":
        hierle(f"fit --corpus train.csv --text-column {column} --model {column} --recipe fast")
    assert "0 became right, 28 became wrong" in hierle("compare --model a --model b --corpus checked.csv").out


@pytest.mark.parametrize(("command", "model"), [("fit --model kept", "kept"), ("--out kept", "kept/model")])
def test_no_worse_keeps_the_better_model(hierle, command, model):
    line = f"{command} --test checked.csv --no-worse --recipe fast"
    assert "nothing to compare" in hierle(f"{line} --corpus all.csv").out
    before = shop.contents("kept")
    assert "significantly worse" in hierle(f"{line} --corpus cut.csv --min-accuracy 0.4", code=3).err
    assert shop.contents("kept") == before
    shop.write("more.csv", shop.listings(3, seed=2))
    assert "not significantly different" in hierle(f"{line} --corpus all.csv --corpus more.csv").out
    assert load_model(model)[0].info["n_train"] == 84 + 21


def test_no_worse_guards_an_update(hierle):
    hierle("fit --corpus all.csv --model m --recipe fast")
    before = shop.contents("m")
    shop.write("bad.csv", [(text, f"Wrong > {label}") for text, label in shop.listings(4, seed=1)] * 20)
    hierle("update --model m --corpus bad.csv --test checked.csv --no-worse", code=3)
    assert shop.contents("m") == before


def test_no_worse_needs_rows_that_the_present_model_has_not_learnt(hierle):
    hierle("fit --corpus all.csv --model m --recipe fast")
    assert "--test" in hierle("fit --corpus all.csv --model m --no-worse", code=2).err
    assert "trained on" in hierle("fit --corpus checked.csv --test all.csv --model m --no-worse", code=2).err


def test_a_whole_run_stopped_near_its_end_leaves_no_old_scores_beside_the_new_model(hierle, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    line = "--recipe fast --out run --corpus"
    hierle(f"{line} cut.csv")
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.commands.training.write_scores", interrupt)
        hierle(f"{line} all.csv", code=130)
    assert load_model("run/model")[0].info["n_train"] == 84
    assert not Path("run/metrics.json").exists() and not Path("run/report.html").exists()
    hierle(f"{line} all.csv")
    assert shop.read_json("run/metrics.json")["model_id"] == load_model("run/model")[1]


def test_a_training_file_that_changes_meanwhile_gives_no_model(hierle, monkeypatch):
    from pipeline.workflows import fit

    def train(*args, **options):
        shop.write("all.csv", shop.listings(6))
        return five_stages(*args, **options)

    five_stages = fit.five_stages
    monkeypatch.setattr(fit, "five_stages", train)
    assert "all.csv" in hierle("fit --corpus all.csv --model m --recipe fast", code=2).err
    assert not Path("m").exists()
