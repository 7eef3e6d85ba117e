"""Trees and texts that break classifiers, from the input file to the Parquet."""

import math
import random
import re
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.commands import shop

every_recipe = pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])


def whole_run(hierle, train, test, flags=""):
    shop.write("shop/train.csv", train)
    shop.write("shop/test.csv", test)
    said = hierle(f"--corpus shop --out out {flags}")
    return said.out + said.err, shop.answers("out/predictions.parquet"), shop.read_json("out/metrics.json")


def verdicts(rows):
    return [(row["path"], row["confidence"], row["level_confidence"], row["alternatives"]) for row in rows]


@every_recipe
def test_repeated_names_only_children_ragged_depth_and_inner_labels(hierle, recipe):
    words = {**shop.WORDS, "Food": "grocery edible meal snack supper dinner"}
    test = shop.listings(2, seed=1, words=words)
    _, rows, _ = whole_run(hierle, shop.listings(words=words), test, f"--recipe {recipe}")
    assert [row["path"] for row in rows] == [label.split(" > ") for _, label in test]
    by_label = {row["label"]: row for row in rows}
    chain = by_label["Home > Lamps > Desk"]["level_confidence"]
    assert chain == pytest.approx([chain[0]] * 3) and not math.isnan(chain[0])
    for shallow in (by_label["Gifts"], by_label["Food"]):
        assert (shallow["status"], shallow["level_2"], shallow["level_4"]) == ("ok", None, None)
        assert 1 / 8 < shallow["confidence"] <= 1


@every_recipe
def test_rare_unseen_and_empty_categories(hierle, recipe):
    declared = [*shop.WORDS, "Toys > Drums", "Toys > Drones", "Toys > Puzzles"]
    shop.write("tree.csv", zip(declared), header=["path"])
    train = [*shop.listings(), ("snare drum sticks", "Toys > Drums")]
    test = [("kite glider wind", "Toys > Drones")]
    said, rows, metrics = whole_run(hierle, train, test, f"--recipe {recipe} --taxonomy tree.csv --top-k 20")
    for remark, label in (("Rare", "Drums"), ("Unseen", "Drones"), ("no documents", "Puzzles")):
        assert any(remark in line and f"Toys > {label}" in line for line in said.splitlines())
    assert (metrics["accuracy"], metrics["level_accuracy"]) == (0, [1, 0])
    assert metrics["unseen_labels"] == ["Toys > Drones"]
    assert ["Toys", "Puzzles"] not in [other["path"] for other in rows[0]["alternatives"]]
    assert "0    Puzzles" in hierle("inspect --model out/model").out


def test_a_class_of_one_is_never_held_out(hierle):
    singles = [(f"only{letter} thing", f"Odd > {letter}") for letter in "abcdefghijklmnopqrst"]
    shop.write("shop.csv", shop.listings() + singles)
    said = hierle("--corpus shop.csv --no-report").out
    assert "Rare" in said and "Unseen" not in said


def test_codes_and_ids_stay_strings(hierle):
    codes = ["007", "7", "1.10", "1.1", "NA"]
    words = dict(zip(codes, shop.WORDS.values(), strict=False))
    shop.write("shop/train.csv", shop.listings(words=words))
    shop.write("shop/test.csv", [(code, words[code], code) for code in codes], ("id", "text", "path"))
    hierle("--corpus shop --recipe fast")
    rows = shop.answers("out/shop/predictions.parquet")
    assert [(row["id"], row["label"], row["true_path"]) for row in rows] == [(code, code, [code]) for code in codes]


def test_a_separator_inside_a_level_column_is_part_of_the_name(hierle, predict):
    rows = [("plug volt", "Tech", "AC/DC adapters"), ("cord lead", "Tech", "Cables")] * 3
    shop.write("shop.csv", rows, ("text", "level_1", "level_2"))
    hierle("fit --corpus shop.csv --model m --path-separator /")
    assert predict(["plug"], model="m")[0]["path"] == ["Tech", "AC/DC adapters"]


@pytest.mark.parametrize("command", ["", "fit --model m"])
def test_one_class_is_refused_and_one_top_node_is_not(hierle, command):
    shop.write("one.csv", [(text, "Food > Fruit") for text, _ in shop.listings(2)])
    assert "two" in hierle(f"{command} --corpus one.csv", code=2).err
    shop.write("food.csv", [row for row in shop.listings() if row[1].startswith("Food")])
    hierle(f"{command} --corpus food.csv")


@every_recipe
def test_texts_without_evidence_keep_their_rows(hierle, recipe):
    test = [(text, "Gifts") for text in ("", "   ", "?!……", "zqxv blorf")]
    _, rows, metrics = whole_run(hierle, [*shop.listings(), ("", "Gifts")], test, f"--recipe {recipe}")
    assert [(row["status"], row["path"], row["label"], row["confidence"]) for row in rows] == [
        ("no_evidence", [], None, None)
    ] * 5  # with the training row, which has no text to learn
    assert metrics["accuracy"] == 0


@every_recipe
def test_scripts_widths_emoji_nul_and_markup(hierle, predict, recipe):
    classes = {"usb3": "a", "充电器": "b", "cables": "c", "茶": "d", "书": "e", "電腦": "f", "tea": "g", "cup": "h"}
    shop.write("shop.csv", list(classes.items()) * 4)
    hierle(f"fit --corpus shop.csv --model m --recipe {recipe}")
    single = predict(["ＵＳＢ３", "usb3", "茶", "书", "新的電腦"], model="m")
    assert [row["label"] for row in single] == list("aadef") and verdicts(single[:1]) == verdicts(single[1:2])
    double = predict(["新款USB充电器 cables", "tea🍵cup", "tea\x00cup", "<p>tea &amp; cup</p>"], "--top-k 2", model="m")
    best_two = ["".join(sorted(other["path"][0] for other in row["alternatives"])) for row in double]
    assert best_two == ["bc", "gh", "gh", "gh"]


def test_endless_texts_are_cut_and_counted(predict):
    rows = predict(["哈" * 1_000_000, "pear " * 250_000, "kite"])
    assert [row["label"] for row in rows] == [None, "Food > Fruit", "Toys > Kites"]
    assert shop.read_json("_answers.parquet.run.json")["n_cut"] == 1


def test_markup_in_texts_and_labels_stays_text(hierle):
    label = "<script>alert(1)</script>\x1b[31m"
    said, _, _ = whole_run(hierle, [*shop.listings(), ("odd", label)], [("<img src=x> pear", label)], "--recipe fast")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page and "<img src=x" not in page and "&lt;script&gt;alert" in page
    assert "<script>alert" in said and "\x1b" not in said


def test_an_answer_depends_on_no_batch_order_or_worker_count(predict):
    rng, words = random.Random(0), " ".join(shop.WORDS.values()).split()
    texts = [" ".join(rng.sample(words, 3)) for _ in range(10_000)]
    together = verdicts(predict(texts, "--workers 1"))
    assert verdicts(predict(texts[::-1], "--workers 3"))[::-1] == together
    assert verdicts(predict(texts[5000:5001])) == together[5000:5001]


def test_training_depends_on_no_worker_count(hierle):
    shop.write("shop.csv", shop.listings(700))
    for workers in (1, 3):
        hierle(f"fit --corpus shop.csv --model m{workers} --workers {workers}")
    assert shop.read_json("_m1.run.json")["model_id"] == shop.read_json("_m3.run.json")["model_id"]


def test_the_same_name_under_another_parent_earns_nothing(hierle):
    _, rows, metrics = whole_run(hierle, shop.listings(), [("yoyo puppet", "Food > Other")], "--recipe fast")
    assert rows[0]["label"] == "Toys > Other" and (metrics["level_accuracy"], metrics["h_f"]) == ([0, 0], 0)


def test_an_answer_stops_at_the_level_that_is_sure(predict):
    text = ["pear almond ripe salted plum cashew"]
    top, below = predict(text)[0]["level_confidence"]
    assert top > below
    (row,) = predict(text, f"--min-confidence {(top + below) / 2}")
    assert (row["path"], row["status"], row["confidence"]) == (["Food"], "backed_off", top)


def test_null_columns_and_empty_files_have_the_usual_types(hierle, model):
    shop.write("inbox/full.csv", shop.listings(1))
    shop.write("inbox/blank.csv", [["?"]], header=["text"])
    shop.write("inbox/header.csv", [])
    Path("inbox/zero.csv").touch()
    hierle(f"predict --model {model} --input inbox --output results")
    schemas = [pq.read_schema(path) for path in Path("results").iterdir()]
    assert len(schemas) == 4 and all(schema.equals(schemas[0]) for schema in schemas)
    assert len(shop.answers("results")) == 8
    for name in ("header", "zero"):
        assert f"{name}.csv" in hierle(f"--corpus inbox/{name}.csv", code=2).err


def test_a_repeated_id_keeps_both_rows(hierle, model):
    shop.write("twice.csv", [("a1", "pear"), ("a1", "kite")], ("id", "text"))
    assert hierle(f"predict --model {model} --input twice.csv --output twice.parquet").err.count("a1") == 1
    rows = shop.answers("twice.parquet")
    assert [(row["id"], row["level_1"]) for row in rows] == [("a1", "Food"), ("a1", "Toys")]


def test_a_moved_model_carries_its_user_dictionary(hierle, predict, tmp_path):
    shop.write("old/shop.csv", [("新到云朵糯糯卷", "食品"), ("新到木制积木", "玩具")] * 4, encoding="gbk")
    Path("old/words.txt").write_text("云朵糯糯卷\n", encoding="utf-8")
    hierle(f"fit --corpus {tmp_path}/old/shop.csv --model old/m --user-dict {tmp_path}/old/words.txt")
    before = predict(["云朵糯糯卷好吃"], model="old/m")
    shutil.move("old/m", "moved")
    shutil.rmtree("old")
    assert predict(["云朵糯糯卷好吃"], model="moved") == before
    assert "云朵糯糯卷 +" in hierle("explain --model moved 云朵糯糯卷好吃").out
    manifest = Path("moved/model.json")
    assert str(tmp_path) not in manifest.read_text(encoding="utf-8")
    manifest.write_bytes(re.sub(rb'"version": \d+', b'"version": 99', manifest.read_bytes(), count=1))
    assert "version 99" in hierle("inspect --model moved", code=2).err
