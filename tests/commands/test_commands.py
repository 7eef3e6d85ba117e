"""fit, predict, evaluate, update, explain and inspect."""

import random
import shlex
import shutil
from pathlib import Path

import pytest

from pipeline.model.store import load_model
from tests.commands import shop


def test_predict_leaves_a_record(hierle, model):
    shop.write("new.csv", [*shop.listings(10, seed=3), ("?!", "")])
    assert hierle(f"predict --model {model} --input new.csv --out new.parquet").err == ""
    record = shop.read_json("_new.parquet.run.json")
    assert record["statuses"] == {"ok": 70, "backed_off": 0, "unsure": 0, "no_evidence": 1}
    assert (record["version"], record["command"], record["rows"], record["drift"]) == (1, "predict", 71, [])
    assert record["model_id"] == load_model(model)[1] and record["seconds"]["total"] > 0


def test_drift_is_warned_of_and_recorded(hierle, model):
    rng = random.Random(0)
    texts = [
        f"cheap boxed {''.join(rng.choices('qxzjv', k=6))} {''.join(rng.choices('qxzjv', k=6))}" for _ in range(80)
    ]
    shop.write("odd.csv", zip(texts), header=["text"])
    line = f"predict --model {model} --input odd.csv --output odd.parquet"
    said = hierle(line).err
    assert "are unknown" in said and "mean confidence" in said
    assert hierle(f"{line} --quiet").err == said
    record = shop.read_json("_odd.parquet.run.json")
    assert {"mean_confidence", "unknown_share"} <= set(record["drift"]) and record["alarms"] == record["warnings"]
    shop.write("odd.csv", zip(texts[:1]), header=["text"])
    assert hierle(line).err == ""


def test_an_inbox_is_worked_through_once(hierle, model):
    line = f"predict --model {model} --input inbox --output results"
    Path("inbox").mkdir()
    assert "0 rows" in hierle(line).out
    shop.write("inbox/a.csv", [["ripe pear"]], header=["text"])
    Path("inbox/b.parquet").write_text("not Parquet")
    assert "b.parquet" in hierle(f"{line} --quiet", code=4).err
    assert shop.read_json("_results.run.json")["failed"] == ["b.parquet"]
    Path("inbox/b.parquet").unlink()
    before = shop.contents("results")
    assert list(before) == [Path("results/a.csv.parquet")]
    assert "1 unchanged" in hierle(line).out
    assert "--redo" in hierle(f"{line} --top-k 1").err and shop.contents("results") == before
    hierle(f"{line} --top-k 1 --redo")
    assert len(shop.answers("results")[0]["alternatives"]) == 1


def test_evaluate_agrees_with_the_whole_run_and_knows_its_training_file(hierle):
    shop.write("shop/train.csv", shop.listings())
    shop.write("shop/test.csv", [*shop.listings(2, seed=1), ("kite", "Gifts")])
    hierle("--corpus shop --no-report")
    assert hierle("evaluate --model out/shop/model --corpus shop --out again").err == ""
    first, again = shop.read_json("out/shop/metrics.json"), shop.read_json("again/metrics.json")
    assert {**first, "seconds": None} == {**again, "seconds": None} and Path("again/report.html").is_file()
    shutil.copy("shop/train.csv", "renamed.csv")
    assert "trained on all 84" in hierle("evaluate --model out/shop/model --corpus renamed.csv", code=2).err


def test_update_learns_a_category_and_a_retry_changes_nothing(hierle, predict):
    shop.write("early.csv", shop.listings())
    hierle("fit --corpus early.csv --model m --recipe fast")
    Path("early.csv").unlink()
    shop.write("late/1.csv", shop.listings(words={"Toys > Drones": "drone rotor propeller hover gimbal"}))
    assert "Toys > Drones" in hierle("update --model m --corpus late --min-accuracy 0.9").out
    assert [row["label"] for row in predict(["rotor drone", "ripe pear"], model="m")] == [
        "Toys > Drones",
        "Food > Fruit",
    ]
    before = shop.contents("m")
    shutil.copy("late/1.csv", "renamed.csv")
    for corpus in ("late", "renamed.csv"):
        assert "Unchanged" in hierle(f"update --model m --corpus {corpus}").out
    assert shop.contents("m") == before
    shop.write("late/2.csv", [("juicy quince", "Food > Fruit")])
    hierle("update --model m --corpus late")
    assert load_model("m")[0].info["n_train"] == 84 + 12 + 1


def test_update_takes_only_the_new_files_of_a_tree(hierle):
    def file(name, text):
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text(text)

    file("Food/1.txt", "ripe pear")
    file("Toys/1.txt", "red kite")
    hierle("fit --corpus tree --model m --recipe fast")
    file("Toys/2.txt", "spinning top")
    hierle("update --model m --corpus tree")
    assert load_model("m")[0].leaf_sizes.tolist() == [1, 2]


def test_update_of_another_recipe_says_to_refit(hierle, model):
    shutil.copytree(model, "m")
    shop.write("late.csv", shop.listings(2, seed=4))
    for corpus in ("late.csv", model.parent / "shop.csv"):
        assert "fit" in hierle(f"update --model m --corpus {corpus}", code=2).err


def test_explain_names_steps_rivals_and_words(hierle, model):
    first, second = hierle(f"explain --model {model} 'salted almond with a pear' '?!'").out.split("\n\n")
    assert first.startswith("Answer: Food > Nuts  (confidence 0.")
    step = first[first.index("\n  Food > Nuts") + 1 :].splitlines()
    assert "ahead of Food > Fruit" in step[0] and "almond" in step[1] and "against:" in step[2] and "pear" in step[2]
    assert "no_evidence" in second


def test_inspect_shows_the_tree_with_its_sizes(hierle, model):
    said = hierle(f"inspect --model {model}").out
    assert load_model(model)[1] in said and "recipe accurate" in said
    assert "       90  Food\n       30    Fruit\n" in said


@pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])
def test_a_model_of_format_1_serves_every_command(hierle, recipe):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copytree(stored / "1" / recipe, "m")
    hierle(f"predict --model m --input {stored / 'texts.csv'} --output a.parquet --keep-columns text")
    rows = [(row["text"], row["label"]) for row in shop.answers("a.parquet") if row["label"]]
    shop.write("own.csv", rows)
    assert f"recipe {recipe}" in hierle("inspect --model m").out
    assert f"Answer: {rows[0][1]} " in hierle(f"explain --model m {shlex.quote(rows[0][0])}").out
    assert "New        100.0% right" in hierle("compare --model m --model m --corpus own.csv").out
    shop.write("pool.csv", [row[:1] for row in rows], header=["text"])
    assert "Chose      2 of" in hierle("review --model m --input pool.csv --rows 2 --output r.csv").out


@pytest.mark.parametrize(
    "line",
    [
        "evaluate --model m --corpus new.csv --out results",
        "--corpus shop.csv --out results",
        "predict --model m --input new.csv --output results/all.parquet",
        "review --corpus shop.csv --output results/doubts.parquet",
    ],
)
def test_no_other_table_is_written_among_results(hierle, line):
    hierle(f"fit --recipe fast --model m --corpus {shop.write('shop.csv', shop.listings())}")
    hierle(f"predict --model m --input {shop.write('new.csv', shop.listings(2, seed=1))} --output results")
    before = shop.contents("results")
    assert "holds results" in hierle(line, code=2).err and shop.contents("results") == before


def test_results_are_not_written_among_scores(hierle):
    hierle(f"--corpus {shop.write('shop.csv', shop.listings())} --recipe fast --no-report --out run")
    assert "another command" in hierle("predict --model run/model --input shop.csv --output run", code=2).err


def test_respelt_labels_make_no_twin_categories_and_no_score_of_nothing(hierle):
    hierle(f"fit --recipe fast --model m --corpus {shop.write('shop.csv', shop.listings())}")
    rows, before = shop.listings(1, seed=1), shop.contents("m")
    shop.write("capitals.csv", [(text, label.upper()) for text, label in rows])
    shop.write("one.csv", [*rows, ("dried figs", "FOOD > Figs")])
    assert "'FOOD' looks like the model's 'Food'" in hierle("update --model m --corpus one.csv", code=2).err
    assert "write them alike" in hierle("evaluate --model m --corpus capitals.csv", code=2).err
    shop.write("leaves.csv", [(text, label.split(" > ")[-1]) for text, label in rows])
    for command in ("update", "evaluate"):
        assert "'Home > Lamps > Desk'" in hierle(f"{command} --model m --corpus leaves.csv", code=2).err
    assert "87.5%" in hierle("evaluate --model m --corpus one.csv --no-report").out
    assert shop.contents("m") == before
    hierle(f"update --model m --corpus {shop.write('other.csv', [('odds and ends', 'Other')])}")
