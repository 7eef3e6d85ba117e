"""A refit must earn its place, with no flag: accidents are refused, and honest refits pass."""

import random
import shutil
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from pipeline.encoder.source import ENGLISH
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, save_model
from tests.commands import shop
from tests.encoder.conftest import published

STORED = Path(__file__).parents[1] / "stored"
ROWS = shop.listings(30)
FIT = "fit --model m --recipe fast --corpus"


def shifted(rows):
    return [(text, label) for (text, _), (_, label) in pairwise(rows)]


def refused(hierle, line, folder="m"):
    """Return the reason, having checked that nothing was replaced."""
    before = shop.contents(folder)
    said = hierle(line, code=3).err.splitlines()[-1]
    assert "--force" in said and shop.contents(folder) == before
    return said


ACCIDENTS = {
    "cut short": (ROWS[:40], "only 40 different rows"),
    "cut short and repeated": (ROWS[:40] * 5, "only 40 different rows"),
    "a level is missing": ([(text, f"All > {label[0] in 'FG'}") for text, label in ROWS], "7 of the present"),
    "shifted by a row": (shifted(ROWS), "worse than the present"),
    "sorted and cut": (sorted(ROWS, key=lambda row: row[1])[:90], "4 of the present model's 7 categories"),
    "a category is missing": ([row for row in ROWS if row[1] != "Gifts"], "'Gifts', which had 30"),
    "the tree is flattened": ([(text, label.replace(" > ", "_")) for text, label in ROWS], "flat list"),
    "another corpus": ([(text[::-1], f"Other > {label}") for text, label in ROWS], "7 of the present model's 7"),
}


@pytest.mark.parametrize("accident", ACCIDENTS)
@pytest.mark.parametrize("flags", ["", "--test few.csv"])
def test_an_accident_is_refused_unless_forced(hierle, accident, flags):
    rows, reason = ACCIDENTS[accident]
    shop.write("few.csv", shop.listings(2, seed=1))
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)}")
    assert reason in refused(hierle, f"{FIT} {shop.write('shop.csv', rows)} {flags}")
    hierle(f"{FIT} shop.csv --force")
    assert load_model("m")[0].info["n_train"] == len(rows)


def test_the_whole_run_is_refused_too_and_force_does_not_lift_min_accuracy(hierle):
    line = "--out run --recipe fast --no-report --corpus"
    hierle(f"{line} {shop.write('shop.csv', ROWS)}")
    refused(hierle, f"{line} {shop.write('cut.csv', ACCIDENTS['sorted and cut'][0])} --min-accuracy 0.8", "run")
    assert shop.read_json("run/_run.json")["exit_code"] == 3
    hierle(f"{line} {shop.write('bad.csv', shifted(ROWS))} --min-accuracy 0.8 --force", code=3)


RENAMED = {"Gifts": "Presents > Small"}
MERGED = {"Food > Other": "Food > Nuts"}
HONEST = {
    "grown": ROWS + shop.listings(9, seed=1),
    "a window of other rows": shop.listings(25, seed=1),
    "renamed": [(text, RENAMED.get(label, label)) for text, label in ROWS],
    "renamed, in other rows": [(text, RENAMED.get(label, label)) for text, label in shop.listings(30, seed=1)],
    "merged": [(text, MERGED.get(label, label)) for text, label in ROWS],
    "split": [(text, f"{label} > {n % 2}" if label == "Gifts" else label) for n, (text, label) in enumerate(ROWS)],
    "under a new top": [(text, f"Shop > {label}") for text, label in ROWS],
}


@pytest.mark.parametrize("change", HONEST)
def test_an_honest_refit_passes(hierle, change):
    hierle(f"{FIT} {shop.write('shop.csv', [*ROWS, ('a rare thing', 'Toys > Rare')])}")
    hierle(f"{FIT} {shop.write('shop.csv', HONEST[change])}")
    assert load_model("m")[0].info["n_train"] == len(HONEST[change])


def test_categories_that_the_taxonomy_dropped_are_not_missed(hierle):
    kept = list(shop.WORDS)[:3]
    shop.write("test.csv", [row for row in shop.listings(5, seed=1) if row[1] in kept])
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)} --taxonomy {shop.write_taxonomy('tree.csv')}")
    line = f"{FIT} {shop.write('shop.csv', [row for row in ROWS if row[1] in kept])} --taxonomy tree.csv"
    assert "no rows for 4" in refused(hierle, f"{line} --test test.csv --no-worse")
    shop.write("tree.csv", [(shop.CODES[label], label) for label in kept], ("code", "path"))
    hierle(line)


def test_a_forgotten_text_column_is_named(hierle):
    noise = random.Random(0).sample(ROWS, len(ROWS))
    rows = [(text, text if n % 4 else noise[n][0], label) for n, (text, label) in enumerate(ROWS)]
    hierle(f"{FIT} {shop.write('shop.csv', rows, ('details', 'text', 'path'))} --text-column details")
    assert "lacks --text-column" in refused(hierle, f"{FIT} shop.csv")
    hierle(f"{FIT} {shop.write('shop.csv', rows[:9], ('details', 'text', 'path'))} --text-column details --force")
    assert "too few rows" in refused(hierle, f"{FIT} shop.csv")


def test_forgotten_corrections_are_named(hierle):
    rows = [(n, text, label if n % 8 else "Gifts") for n, (text, label) in enumerate(ROWS)]
    shop.write("mended.csv", [(n, *ROWS[n]) for n in range(0, len(ROWS), 8)], ("id", "text", "correction"))
    hierle(f"{FIT} {shop.write('shop.csv', rows, ('id', 'text', 'path'))} --corrections mended.csv")
    assert "lacks --corrections" in refused(hierle, f"{FIT} shop.csv")


def test_a_forgotten_taxonomy_is_named(hierle):
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)} --taxonomy {shop.write_taxonomy('tree.csv')}")
    assert "lacks --taxonomy" in refused(hierle, f"{FIT} shop.csv")


def test_a_forgotten_encoder_is_named(hierle, shared):
    published(ENGLISH)
    rows = random.Random(0).sample(pq.read_table(shared / "corpora" / "hwu64" / "train.parquet").to_pylist(), 320)
    shop.write("few.csv", [(row["text"], " > ".join(row["path"])) for row in rows])
    hierle(f"fit --model m --corpus few.csv --encoder {ENGLISH}")
    assert "lacks --encoder" in refused(hierle, "fit --model m --corpus few.csv")


def test_an_update_with_shifted_labels_is_refused_and_one_of_new_categories_is_not(hierle):
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)}")
    refused(hierle, f"update --model m --corpus {shop.write('bad.csv', shifted(shop.listings(30, seed=1)))}")
    more = shop.listings(40, words={"Toys > Drums": "snare bongo cymbal tom", "Pets": "leash collar bone fur paw"})
    hierle(f"update --model m --corpus {shop.write('more.csv', more)}")


@pytest.mark.parametrize("stored", ["1/kana", "2/varied"])
def test_a_model_of_an_older_format_is_guarded(hierle, stored):
    shutil.copytree(STORED / stored, "m")
    assert "categories" in refused(hierle, f"{FIT} {shop.write('shop.csv', ROWS)}")


def test_an_older_model_that_learnt_the_test_rows_blocks_no_honest_refit(hierle):
    chance = random.Random(0)
    odd = [("".join(chance.sample("bcdfghjklmnpqrtvwxz", 9)), label) for _, label in ROWS]
    hierle(f"fit --model m --corpus {shop.write('export.csv', ROWS + odd)}")
    save_model(replace(load_model("m")[0], provenance=Provenance()), "m")
    line = f"fit --model m --corpus export.csv --test {shop.write('test.csv', ROWS[:40] + odd[:40])}"
    assert "seems to have learnt" in hierle(line).out


def test_a_damaged_model_is_no_obstacle(hierle):
    hierle(f"{FIT} {shop.write('shop.csv', ROWS)}")
    next(Path("m").glob("*.npy")).unlink()
    hierle(f"{FIT} {shop.write('shop.csv', ROWS[:40])}")
    assert load_model("m")[0].info["n_train"] == 40


def test_real_requests(hierle, shared):
    """The test rows catch a corpus that is cut, and a weaker recipe is the user's to choose."""
    train, test = (pq.read_table(shared / "corpora" / "hwu64" / f"{name}.parquet") for name in ("train", "test"))
    rows = random.Random(0).sample(train.to_pylist(), 2000)
    rows = [(row["text"], " > ".join(row["path"])) for row in rows]
    pq.write_table(test, "test.parquet")
    hierle(f"fit --model m --corpus {shop.write('all.csv', rows)}")
    assert "on the test rows" in refused(hierle, f"{FIT} {shop.write('bad.csv', shifted(rows))} --test test.parquet")
    cut = f"fit --model m --corpus {shop.write('cut.csv', rows[:200])}"
    assert "on the test rows" in refused(hierle, f"{cut} --test test.parquet") and refused(hierle, cut)
    default = [(text, rows[0][1] if n % 6 else label) for n, (text, label) in enumerate(rows)]
    assert "are one category" in refused(hierle, f"{FIT} {shop.write('default.csv', default)}")
    assert "Scored     on 1,0" in hierle(f"{FIT} all.csv --test test.parquet").out


def test_a_fresh_sample_that_lacks_a_few_categories_is_refused_and_one_that_merges_them_is_not(hierle, shared):
    """In a long tail, another sample has new categories and chance gains, which must not pass for a merge."""
    rows = pq.read_table(shared / "corpora" / "products" / "train.parquet").to_pylist()
    rows = [(row["text"][:120], " > ".join(row["path"])) for row in random.Random(0).sample(rows, 5000)]
    first, fresh = rows[:2500], rows[2500:]
    gone = [label for label, _ in Counter(label for _, label in first).most_common()[6:9]]
    hierle(f"{FIT} {shop.write('first.csv', first)}")
    lacking = [row for row in fresh if row[1] not in gone]
    assert gone[0] in refused(hierle, f"{FIT} {shop.write('lacking.csv', lacking)}")
    merged = [(text, "All > Of > Them" if label in gone else label) for text, label in fresh]
    hierle(f"{FIT} {shop.write('merged.csv', merged)}")
