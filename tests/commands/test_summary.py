"""What the terminal shows."""

import re

import pytest

from pipeline.commands.summary import seconds_by_stage
from pipeline.commands.terminal import one_line
from pipeline.model.store import load_model
from tests.commands import shop


def test_the_summary_says_how_the_input_was_read(hierle):
    rows = [(number, text, label) for number, (text, label) in enumerate(shop.listings())]
    shop.write("shop.csv", rows, ("sku", "title", "category"))
    said = hierle("fit --corpus shop.csv --model m --recipe fast").out
    read = said[: said.index("Trained")]
    assert read.startswith("Read") and all(word in read for word in ("sku", "title", "category", " > "))


def test_the_baseline_the_levels_and_the_advice_are_those_of_the_rows(hierle):
    shop.write("shop/train.csv", shop.listings(30) + shop.listings(5, seed=2, words={"Gifts": shop.WORDS["Gifts"]}))
    doubtful = [(f"pear kite {word}", "Home > Lamps > Desk") for word in shop.FILLER] * 2
    shop.write("shop/test.csv", shop.listings(16, seed=1) + doubtful)
    said = hierle("--corpus shop --no-report").out
    assert re.search(r"whole path +87.5% +baseline 12.5%", said)
    assert re.search(r"level 3 +50.0% +counts only the 32 rows", said)
    threshold, n_checked = re.search(r"--min-confidence ([\d.]+) gives 95% .* leaves (\d+) in 1,000", said).groups()
    hierle(f"predict --model out/shop/model --input shop/test.csv --output a.parquet --min-confidence {threshold}")
    full = [row for row in shop.answers("a.parquet") if row["status"] == "ok"]
    assert sum(row["path"] == row["true_path"] for row in full) / len(full) >= 0.95
    assert 1000 * (1 - len(full) / 128) == pytest.approx(int(n_checked), abs=1)


def test_one_row_a_category_is_too_few_to_estimate(hierle):
    shop.write("shop.csv", shop.listings(1))
    for line in ("fit --corpus shop.csv --model m", "inspect --model m"):
        said = hierle(line).out
        assert "too few rows to estimate" in said and "% right" not in said


def test_near_copies_are_counted(hierle):
    rows = [(f"{words} for sale in our shop", label) for label, words in shop.WORDS.items()]
    shop.write("shop.csv", rows + [(f"{text.upper()} ", label) for text, label in rows])
    assert "7 near copies" in hierle("fit --corpus shop.csv --model m --recipe fast").out


def test_inspect_shows_the_strongest_and_the_dropped_terms(hierle):
    shop.write("shop.csv", shop.listings())
    hierle("fit --corpus shop.csv --model m --recipe paper --screen 40 --tokeniser compiled")
    lines = {line[:11].strip(): line[11:] for line in hierle("inspect --model m").out.splitlines()}
    assert "compiled" in lines["Tokeniser"] and "40 of " in lines["Model"]
    assert not set(lines["Strongest"].split(", ")) & set(shop.FILLER)
    assert set(lines["Dropped"].split(", ")) & set(shop.FILLER)


@pytest.mark.parametrize(
    ("flags", "tokeniser"),
    [("chtc", "reference"), ("chtc --tokeniser compiled", "compiled"), ("shop.csv", "compiled")],
)
def test_the_papers_corpus_gets_the_reference_tokeniser(hierle, flags, tokeniser):
    shop.write("shop.csv", shop.listings())
    hierle(f"fit --model m --recipe fast --corpus {flags}")
    assert load_model("m")[0].vectoriser.tokeniser.kind == tokeniser


def test_compiling_is_shown_apart_from_the_stages():
    line = seconds_by_stage({"compile": 9.0, "fit": 1.0, "total": 10.5})
    assert line.endswith("fit 1.0, total 10.5 (of which 9.0 compiling, which is done once)")


def test_nothing_in_a_label_can_steer_the_terminal(hierle):
    assert one_line("a\u202eb\x1b[2J\nc\u2066") == "a\\u202eb [2J c\\u2066"
    shop.write("shop.csv", [("pear", "Food\u202etxt.exe"), ("kite", "Toys\x07")])
    for line in ("fit --corpus shop.csv --recipe fast", "inspect", "explain pear kite"):
        said = hierle(f"{line} --model m")
        assert "Food" in said.out and not {"\u202e", "\x07"} & set(said.out + said.err)
