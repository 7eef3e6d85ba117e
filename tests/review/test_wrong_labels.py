import random
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.memory import memory_part, read_given
from pipeline.review.wrong_labels import likely_wrong_labels
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from tests.commands import shop

DEVICES = Path(__file__).parents[3] / "shared" / "corpora" / "devices" / "train.parquet"


def checked(rows, n_rows=None, workers=1, **settings):
    texts, labels = zip(*rows, strict=True)
    part = memory_part(texts, read_given(labels, multi_label=settings.get("multi_label", False)))
    return likely_wrong_labels([part], Settings(**{"recipe": "fast"} | settings), Run(Runner(workers)), n_rows=n_rows)


def positions(review):
    return {row.row - 1 for row in review.rows}


def with_noise(rows, n_wrong):
    chance, rows = random.Random(0), list(rows)
    labels = sorted({label for _, label in rows})
    wrong = chance.sample(range(len(rows)), n_wrong)
    for row in wrong:
        text, right = rows[row]
        rows[row] = text, chance.choice([label for label in labels if label != right])
    return rows, set(wrong)


@pytest.mark.parametrize("recipe", ["fast", "accurate"])
def test_wrong_labels_come_first_from_every_fold(recipe):
    rows, wrong = with_noise(shop.listings(20), 10)
    review = checked(rows, 10, recipe=recipe)
    assert positions(review) == wrong and review.n_read == 140
    assert all(row.guesses[0][0] != row.labels[0] for row in review.rows)


def test_without_a_number_it_gives_the_rows_that_the_model_disagrees_with():
    rows, wrong = with_noise(shop.listings(20), 4)
    review = checked([*rows, ("ripe pear", None), ("zzz", "Gifts")])
    assert positions(review) == wrong and review.n_passed_over == 1 and review.notes[0].startswith("1 of")
    assert checked([*rows, ("ripe pear", None), ("zzz", "Gifts")], workers=2).rows == review.rows
    assert checked(shop.listings(20)).rows == []


def test_a_misspelt_category_of_one_row_is_found():
    (row,) = checked([*shop.listings(20), ("ripe juicy pear plum", "Fod > Fruit")]).rows
    assert (row.labels, row.guesses[0][0]) == ([("Fod", "Fruit")], ("Food", "Fruit"))


def test_copies_of_a_wrong_row_do_not_vouch_for_each_other():
    copies = [(f"ripe juicy pear from Quedlinburg Zwickau Xanten no. {number}1", "Gifts") for number in range(5)]
    assert positions(checked([*copies, *shop.listings(20)], recipe="accurate")) == set(range(5))


def test_among_several_labels_a_missing_and_a_spare_one_are_found():
    singles = shop.listings(60)
    pairs = zip(singles[:140], singles[140:280], strict=True)
    rows = [(f"{a} {b}", sorted({x, y})) for (a, x), (b, y) in pairs] + [(a, [x]) for a, x in singles[280:]]
    missing = ("ripe juicy pear plum kite string wind tail", ["Food > Fruit"])
    spare = ("lamp bulb shade dimmer cheap", ["Home > Lamps > Desk", "Gifts"])
    review = checked([missing, spare, *rows], 4, multi_label=True)
    assert positions(review) >= {0, 1} and review.multi_label


def test_a_partial_label_agrees_with_anything_below_it():
    rows = [("ripe juicy pear plum", "Food"), ("kite string wind tail", "Food"), *shop.listings(20)]
    assert positions(checked(rows, recipe="accurate", inner_labels="partial")) == {1}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [([("pear", None)], "no row has a label"), ([("pear", "a"), ("kite", "b")], "too few rows")],
)
def test_too_little_to_check_is_a_clear_error(rows, cause):
    with pytest.raises(InputError, match=cause):
        checked(rows)


@pytest.mark.skipif(not DEVICES.exists(), reason="needs ../shared/corpora/devices")
def test_three_quarters_of_the_wrong_labels_of_devices_are_in_the_first_7_percent():
    table = pq.read_table(DEVICES).take(np.random.default_rng(0).permutation(12_000)[:4000])
    rows, wrong = with_noise(zip(table["text"].to_pylist(), map(tuple, table["path"].to_pylist()), strict=True), 200)
    assert len(positions(checked(rows, 280, recipe="accurate")) & wrong) >= 150
