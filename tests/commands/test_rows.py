"""A row is learnt once, and a test row never. A model remembers how its rows were read."""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pytest

from pipeline import Categoriser
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, save_model
from pipeline.runtime.digest import file_digest
from pipeline.workflows.rows import folded_keys
from tests.commands import shop

ROWS, TEST = shop.listings(), shop.listings(3, seed=1)
FIT = "fit --model m --recipe fast --corpus"


def n_train(folder="m"):
    return load_model(folder)[0].info["n_train"]


@pytest.mark.parametrize(("command", "model"), [("fit --model m", "m"), ("--out run --no-report", "run/model")])
def test_test_rows_in_the_corpus_are_not_learnt(hierle, command, model):
    line = f"{command} --recipe fast --test {shop.write('test.csv', TEST)} --corpus"
    hierle(f"{line} {shop.write('clean.csv', ROWS)}")
    clean = load_model(model)[1]
    exported = [(f" {text.upper()}.", "Gifts") for text, _ in TEST]  # written otherwise, and with a stale label
    said = hierle(f"{line} {shop.write('export.csv', ROWS[:9] + exported + ROWS[9:] + TEST)}").out
    assert load_model(model)[1] == clean and "42 of the corpus's rows" in said and "on 21 test rows" in said


def test_overlapping_exports_do_not_make_a_test_row_recur(hierle):
    for week in range(6):
        shop.write(f"exports/{week}.csv", random.Random(week).sample(ROWS + TEST, 105))
    hierle(f"{FIT} exports --test {shop.write('test.csv', TEST)}")
    assert n_train() == 6 * len(ROWS)


def test_a_text_that_truly_recurs_is_still_learnt_and_scored(hierle, predict):
    shop.write("test.csv", [*TEST, ("thanks", "Chat")])
    hierle(f"{FIT} {shop.write('shop.csv', ROWS + [('Thanks!', 'Chat')] * 20)} --test test.csv")
    assert n_train() == len(ROWS) + 19 and predict(["thanks"], model="m")[0]["label"] == "Chat"
    assert "on 22 labelled rows" in hierle("evaluate --model m --corpus test.csv --no-report").out


def test_an_unlabelled_copy_of_a_test_row_is_still_answered(hierle):
    shop.write("shop.csv", [*ROWS, (TEST[0][0], "")])
    hierle(f"--corpus shop.csv --test {shop.write('test.csv', TEST)} --recipe fast --no-report --out run")
    assert Counter(row["source"] for row in shop.answers("run/predictions.parquet")) == {"shop.csv": 1, "test.csv": 21}


def test_a_model_that_learnt_the_test_rows_blocks_no_honest_refit(hierle):
    odd = [(f"odd{a}{b} word{b}{a}", label) for a, label in zip("abcdefg", shop.WORDS, strict=True) for b in "xyzw"]
    hierle(f"{FIT} {shop.write('export.csv', ROWS + odd)}")
    said = hierle(f"{FIT} export.csv --test {shop.write('test.csv', TEST + odd)} --no-worse").out
    assert "28 of the 49" in said and n_train() == len(ROWS)


def test_evaluate_and_compare_leave_out_what_was_learnt(hierle):
    hierle(f"{FIT} {shop.write('a.csv', ROWS)}")
    hierle(f"fit --model other --recipe fast --corpus a.csv --corpus {shop.write('b.csv', TEST[:5])}")
    shop.write("mixed.csv", [(n, *row) for n, row in enumerate(TEST + ROWS[:30])], ("id", "text", "path"))
    assert "30 of the 51" in hierle("evaluate --model m --corpus mixed.csv --out scores --no-report").out
    assert shop.read_json("scores/metrics.json")["n_test"] == 21
    assert "35 of the 51" in hierle("compare --model m --model other --corpus mixed.csv --out diff").out
    assert Categoriser.load("m").evaluate(*zip(*TEST, *ROWS, strict=True))["n_test"] == 21


@pytest.mark.parametrize("seed", range(4))
def test_any_history_of_one_growing_table_counts_each_row_once(hierle, seed):
    """The table is exported whole, in any order, perhaps twice; and some of its rows are equal."""
    chance, table = random.Random(seed), list(ROWS)
    hierle(f"{FIT} {shop.write('first.csv', table)}")
    for week in range(3):
        table += chance.choices([*TEST, *ROWS[:3], (ROWS[0][0], "Pets")], k=chance.randrange(12))
        for copy in range(chance.randint(1, 2)):
            shop.write(f"week{week}/{copy}.csv", chance.sample(table, len(table)))
        hierle(f"update --model m --corpus week{week}")
        model = load_model("m")[0]
        learnt = {" > ".join(path): n for path, n in zip(model.taxonomy.leaf_paths, model.leaf_sizes, strict=True)}
        assert learnt == Counter(label for _, label in table)


def test_an_update_knows_its_rows_after_a_rename_and_learns_no_test_row(hierle):
    hierle(f"{FIT} {shop.write('shop.csv', shop.coded(ROWS))} --taxonomy {shop.write_taxonomy('tree.csv')}")
    shop.write_taxonomy("tree.csv", {"Gifts": "Presents"})
    hierle("update --model m --corpus shop.csv --taxonomy tree.csv")
    assert n_train() == len(ROWS) and ("Presents",) in load_model("m")[0].taxonomy.leaf_paths
    shop.write("shop.csv", shop.coded(ROWS + TEST))
    hierle(f"update --model m --corpus shop.csv --test {shop.write('test.csv', shop.coded(TEST[2:]))}")
    assert n_train() == len(ROWS) + 2


def test_a_model_of_an_older_format_knows_whole_files(hierle):
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)}")
    older = Provenance.from_json({"digests": [file_digest(Path("shop.csv"))]})
    save_model(replace(load_model("m")[0], provenance=older), "m")
    shop.write("new.csv", TEST)
    assert "84 of the 105" in hierle("evaluate --model m --corpus shop.csv --corpus new.csv --no-report").out
    for _ in range(2):
        hierle("update --model m --corpus shop.csv --corpus new.csv")
    shop.write("shop.csv", [*ROWS, ("a new row", "Gifts")])
    assert "has grown" in hierle("update --model m --corpus shop.csv", code=2).err and n_train() == 105


@pytest.mark.parametrize("form", ["138{:08}", "138 0013 {:08}", "请拨打１３８-{:08}。", "A 138{:08} b", "a{}b@x.org"])
def test_a_number_or_an_address_cannot_be_found_by_trying_them_all(form):
    assert 4000 < len(set(folded_keys(pa.array([form.format(n) for n in range(50_000)])))) <= 4096


def test_keys_ignore_only_how_a_text_is_written_and_never_change():
    same = ["Crème, 1.5 kg: 茶", "ＣＲÈＭＥ 1.5kg　茶。", "\ufeffcrème — 1.5 KG\n茶"]
    others = ["Crème, 15 kg: 茶", "1.5 kg crème: 茶", "Crème, 1.5 kg: 茶🍵", "C", "C++", "C#", *map(str, range(9999))]
    assert set(folded_keys(pa.array(["", *same])[1:]).tolist()) == {1263857702357561528}
    assert len(set(folded_keys(pa.array([same[0], *others])) >> 16)) == 1 + len(others)


@pytest.fixture
def odd_file(hierle):
    """Ids, labels and a separator that are not detected, beside a column that would be."""

    def write(name, rows, text="headline"):
        rows = [(f"n{n}", words, "Wrong", label.replace(" > ", ".")) for n, (words, label) in enumerate(rows)]
        return shop.write(name, rows, ("listing", text, "category", "gold"))

    flags = "--text-column headline --id-column listing --label-column gold --path-separator ."
    hierle(f"{FIT} {write('shop.csv', ROWS)} {flags}")
    return write


def test_every_command_reads_as_training_did(hierle, odd_file):
    paths = load_model("m")[0].taxonomy.leaf_paths
    hierle(f"predict --model m --input {odd_file('new.csv', TEST)} --output new.parquet")
    first = shop.answers("new.parquet")[0]
    assert (first["id"], first["true_path"]) == ("n0", TEST[0][1].split(" > "))
    hierle("evaluate --model m --corpus new.csv --out scores --no-report")
    assert shop.read_json("scores/metrics.json")["accuracy"] == 1
    for line in ("update --model m --corpus new.csv", f"{FIT} shop.csv --text-column headline"):
        hierle(line)
        assert load_model("m")[0].taxonomy.leaf_paths == paths
    assert load_model("m")[0].provenance.reading["id_column"] == "listing"


def test_a_missing_column_is_an_error_unless_a_refit_is_forced(hierle, odd_file):
    odd_file("new.csv", TEST, text="title")
    assert "headline" in hierle("predict --model m --input new.csv --output new.parquet --quiet", code=2).err
    assert not Path("new.parquet").exists()
    hierle(f"{FIT} {shop.write('plain.csv', ROWS)}", code=2)
    hierle(f"{FIT} plain.csv --force")
