import shutil
from pathlib import Path

import pytest

from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.reading.locating import BUNDLED
from pipeline.reading.parts import TablePart
from tests.commands import shop

SCORES = {"accuracy", "level_accuracy", "macro_f1", "h_precision", "h_recall", "h_f"}
SCORES |= {"zero_one", "symmetric", "h_sib", "h_sub"}


@pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])
def test_a_test_split_is_scored_and_written(hierle, recipe):
    test = shop.listings(3, seed=1)
    wrong = [("ripe pear plum", "Food > Nuts"), ("kite string wind", "Gifts"), ("zzzq", "Gifts")]
    shop.write("shop/train.csv", [*shop.listings(), ("salted almond kernel", "")])
    shop.write("shop/test.csv", test + wrong)
    said = hierle(f"--corpus shop --recipe {recipe}").out

    rows, metrics = shop.answers("out/shop/predictions.parquet"), shop.read_json("out/shop/metrics.json")
    assert [(row["source"], row["row"]) for row in rows] == [
        ("train.csv", 85),
        *(("test.csv", n) for n in range(1, 25)),
    ]
    assert [row["label"] for row in rows[:22]] == ["Food > Nuts", *(label for _, label in test)]
    assert {row["model_id"] for row in rows} == {load_model("out/shop/model")[1]}
    assert (metrics["n_train"], metrics["n_test"], metrics["sample"]) == (84, 24, False)
    assert (metrics["accuracy"], metrics["level_accuracy"][0]) == (21 / 24, 22 / 24)
    assert set(metrics) >= {"version", *SCORES} and {"tokenise", "fit", "predict"} <= set(metrics["seconds"])
    assert set(metrics.get("closed_form", ())) == set(SCORES if recipe == "accurate" else ())
    assert "87.5%" in said and "out/shop/report.html" in said and "closed form" not in said
    assert Path("out/shop/report.html").is_file()


def test_without_a_test_split_a_fifth_is_scored_and_then_learnt(hierle):
    labelled = shop.listings(15)
    table = [(text, "" if number % 21 == 3 else label) for number, (text, label) in enumerate(labelled)]
    shop.write("shop.csv", table)
    hierle("--corpus shop.csv --out result --recipe fast")

    rows, metrics = shop.answers("result/predictions.parquet"), shop.read_json("result/metrics.json")
    final, final_id = load_model("result/model")
    assert (metrics["n_train"], metrics["n_test"], final.info["n_train"]) == (80, 20, 100)
    assert [row["row"] for row in rows] == sorted({row["row"] for row in rows}) and len(rows) == 25
    assert [row["row"] for row in rows if row["model_id"] == final_id] == [4, 25, 46, 67, 88]
    assert all((row["true_path"] is None) == (row["model_id"] == final_id) for row in rows)
    assert [row["label"] for row in rows] == [labelled[row["row"] - 1][1] for row in rows]


def test_held_out_rows_are_really_unseen(hierle):
    """Each text is a word of its own, so only a model that had seen it could answer."""
    shop.write("noise.csv", [(chr(0x4E00 + 7 * n), "AB"[n % 2]) for n in range(100)])
    hierle("--corpus noise.csv --recipe fast --no-report")
    assert shop.read_json("out/noise/metrics.json")["accuracy"] == 0


@pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])
def test_twenty_documents_are_enough(hierle, recipe):
    shop.write("few.csv", shop.listings(5, words=dict(list(shop.WORDS.items())[:4])))
    hierle(f"--corpus few.csv --recipe {recipe}")
    metrics = shop.read_json("out/few/metrics.json")
    assert metrics["n_test"] == 4 and metrics["accuracy"] >= 0.75


def test_a_test_split_without_labels_is_answered_by_the_final_model(hierle):
    shop.write("shop/train.csv", shop.listings(10))
    shop.write("shop/test.csv", [["ripe mango"]], header=["text"])
    hierle("--corpus shop --recipe fast --no-report")
    last = shop.answers("out/shop/predictions.parquet")[-1]
    assert (last["source"], last["label"]) == ("test.csv", "Food > Fruit")
    assert last["model_id"] == load_model("out/shop/model")[1]
    assert shop.read_json("out/shop/metrics.json")["n_test"] == 14


def test_a_small_corpus_is_read_once_and_a_large_one_streams_to_the_same_answers(hierle, monkeypatch):
    reads, batches = [], TablePart.batches
    monkeypatch.setattr(TablePart, "batches", lambda part: reads.append(part) or batches(part))
    shop.write("shop.csv", [*shop.listings(), ("ripe pear", "")])
    hierle("--corpus shop.csv --out small --recipe fast --no-report")
    assert len([part for part in reads if part.labels]) == 1  # opening counts the empty texts, without labels
    monkeypatch.setattr("pipeline.workflows.fit.MAX_BYTES", 100)
    hierle("--corpus shop.csv --out large --recipe fast --no-report")
    assert len(reads) > 4 and shop.answers("large/predictions.parquet") == shop.answers("small/predictions.parquet")


def test_each_test_row_is_answered_once(hierle, monkeypatch):
    asked, answer = [], Model.predict

    def spy(self, texts, *more, **options):
        asked.extend(texts.to_pylist())
        return answer(self, texts, *more, **options)

    monkeypatch.setattr(Model, "predict", spy)
    shop.write("shop/train.csv", shop.listings())
    shop.write("shop/test.csv", [("a ripe pear", "Food > Fruit")])
    hierle("--corpus shop --explain")
    assert asked.count("a ripe pear") == 1


def test_answer_options_change_the_output_and_not_the_scores(hierle):
    shop.write("shop/train.csv", [(*row, "x") for row in shop.listings()], ("text", "path", "price"))
    shop.write("shop/test.csv", [("pear almond ripe", "Food > Fruit", "1.10")], ("text", "path", "price"))
    hierle("--corpus shop --recipe fast --min-confidence 1 --top-k 2 --keep-columns price text --explain")
    (row,) = shop.answers("out/shop/predictions.parquet")
    assert row["status"] != "ok" and len(row["alternatives"]) == 2
    assert (row["price"], row["text"]) == ("1.10", "pear almond ripe") and "terms" in row
    assert shop.read_json("out/shop/metrics.json")["accuracy"] == 1


def test_no_report_leaves_no_outdated_report(hierle):
    shop.write("shop.csv", shop.listings())
    hierle("--corpus shop.csv --recipe fast")
    hierle("--corpus shop.csv --recipe fast --no-report")
    left = sorted(path.name for path in Path("out/shop").iterdir())
    assert left == ["_run.json", "metrics.json", "model", "predictions.parquet"]


@pytest.mark.parametrize("name", ["metrics.json", "report.html", "predictions.parquet", "model/notes.txt"])
def test_other_files_in_the_way_are_not_replaced(hierle, name):
    shop.write("shop.csv", shop.listings())
    shop.write(Path("mine", name), [("precious", "data")])
    before = shop.contents("mine")
    hierle("--corpus shop.csv --out mine --recipe fast", code=2)
    assert shop.contents("mine") == before


@pytest.mark.parametrize("command", ["--out kept", "fit --model kept", "update --model kept"])
@pytest.mark.parametrize("split", [False, True])
def test_min_accuracy_keeps_what_was_there(hierle, command, split):
    good = shop.listings()
    bad = [(text, label) for (text, _), (_, label) in zip(shop.listings(seed=1), good, strict=True)]
    shop.write("good/train.csv", good)
    shop.write("bad/train.csv", bad)
    if split:
        shop.write("good/test.csv", shop.listings(3, seed=2))
        shop.write("bad/test.csv", [(text, "Gifts") for text, _ in shop.listings(3, seed=3)])
    hierle(f"{command.replace('update', 'fit')} --corpus good --recipe fast --min-accuracy 0.9")
    before = shop.contents("kept")
    recipe = "" if "update" in command else "--recipe fast"
    assert "--min-accuracy 0.9" in hierle(f"{command} --corpus bad {recipe} --min-accuracy 0.9", code=3).err
    assert shop.contents("kept") == before
    record = shop.read_json("kept/_run.json" if "--out" in command else "_kept.run.json")
    assert record["exit_code"] == 3 and record["accuracy"] < 0.9


def test_the_sample_is_marked_everywhere(hierle):
    said = hierle("--corpus chtc --recipe fast --quiet")
    assert said.out == "" and "model-written" in said.err and len(said.err.splitlines()) == 1
    for marked in (shop.read_json("out/chtc/metrics.json"), shop.footer("out/chtc/predictions.parquet")):
        assert marked["sample"] is True
    assert load_model("out/chtc/model")[0].provenance.sample is True
    shop.write("new.csv", [("双人火锅套餐", "美食")])
    for line in ("predict --input new.csv --output new.parquet", "evaluate --corpus new.csv --no-report", "inspect"):
        assert "sample" in hierle(f"{line} --model out/chtc/model --quiet").err
    assert shop.footer("new.parquet")["sample"] and shop.read_json("out/new/metrics.json")["sample"]


def test_the_sample_never_passes_for_real_data(hierle, monkeypatch):
    shop.write("corpora/chtc/train.csv", shop.listings())
    monkeypatch.setenv("PIPELINE_CORPORA", "elsewhere")
    assert "PIPELINE_CORPORA" in hierle("--corpus chtc", code=2).err
    monkeypatch.setenv("PIPELINE_CORPORA", "corpora")
    assert hierle("--corpus chtc --recipe fast --quiet").err == ""
    before = shop.contents("out")
    monkeypatch.delenv("PIPELINE_CORPORA")
    shutil.copytree(BUNDLED / "chtc", "copy")
    for line in ("", "fit --model out/chtc/model", "update --model out/chtc/model", "evaluate --model out/chtc/model"):
        assert "sample" in hierle(f"{line} --corpus chtc", code=2).err
    assert "sample" in hierle("--corpus copy --out out/chtc", code=2).err
    assert shop.contents("out") == before


def test_a_real_corpus_clears_its_bar(hierle, shared):
    hierle(f"--corpus {shared / 'corpora/clinc'} --recipe fast --no-report")
    rows = shop.answers("out/clinc/predictions.parquet")
    accuracy = sum(row["path"] == row["true_path"] for row in rows) / len(rows)
    assert shop.read_json("out/clinc/metrics.json")["accuracy"] == accuracy >= 0.84
