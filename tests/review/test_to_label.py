import random
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline import Taxonomy
from pipeline.errors import InputError
from pipeline.reading.memory import memory_part, read_given
from pipeline.review.to_label import rows_to_label
from pipeline.runtime.documents import Part
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stages import five_stages
from tests.commands import shop

CORPORA = Path(__file__).parents[3] / "shared" / "corpora"
needs_corpora = pytest.mark.skipif(not CORPORA.exists(), reason="needs ../shared/corpora")


def fitted(rows, declared=None, **settings):
    texts, labels = zip(*rows, strict=True)
    part = memory_part(texts, read_given(labels, multi_label=settings.get("multi_label", False)))
    return five_stages([part], Settings(**settings), Run(Runner(1)), declared=declared).model


def mixed(one, other, n, seed=0):
    """Texts with three words of each of two categories."""
    chance = random.Random(seed)
    return [
        " ".join(chance.sample(shop.WORDS[one].split(), 3) + chance.sample(shop.WORDS[other].split(), 3))
        for _ in range(n)
    ]


@cache
def shop_model():
    """Some rows could have either of two labels, so that the model learns to doubt."""
    pairs = [("Food > Fruit", "Toys > Kites"), ("Food > Nuts", "Gifts")]
    doubtful = [(text, pair[row % 2]) for pair in pairs for row, text in enumerate(mixed(*pair, 20, seed=9))]
    return fitted(shop.listings(30) + doubtful)


def chosen(model, texts, n_rows, labels=None):
    return rows_to_label(model, [memory_part(texts, labels)], n_rows, Runner(1))


def texts_of(review):
    return [row.text for row in review.rows]


PLAIN = [text for text, _ in shop.listings(40, seed=5)]


def test_doubtful_rows_are_chosen_with_three_guesses():
    doubtful = mixed("Food > Fruit", "Toys > Kites", 30)
    review = chosen(shop_model(), PLAIN + doubtful, 5)
    assert len(review.rows) == 5 and len(set(texts_of(review)) & set(doubtful)) >= 4
    assert max(row.guesses[0][1] for row in review.rows) < 0.6
    for row in review.rows:
        assert (PLAIN + doubtful)[row.row - 1] == row.text and len(row.guesses) == 3
        assert {path for path, _ in row.guesses[:2]} == {("Food", "Fruit"), ("Toys", "Kites")}


def test_a_common_doubt_does_not_crowd_out_a_rarer_one():
    common, rare = mixed("Food > Fruit", "Toys > Kites", 150), mixed("Food > Nuts", "Gifts", 30)
    texts = set(texts_of(chosen(shop_model(), PLAIN + common + rare, 10)))
    assert texts & set(common) and texts & set(rare)


def test_near_copies_labelled_rows_and_empty_texts_are_left_out():
    text = "ripe juicy pear with a kite string and a long tail"
    pool = [text, text.upper(), f"{text} #4711", f"{text}, order 12", "jar", "Jar!", "", "?!", "salted almond"]
    review = chosen(shop_model(), pool, 9, [None] * 8 + ["Food > Nuts"])
    assert sorted(found[:3].lower() for found in texts_of(review)) == ["jar", "rip"]
    assert (review.n_read, review.n_passed_over) == (6, 1) and review.notes[0].startswith("Only 2 rows")


def test_texts_that_differ_only_in_a_number_are_no_copies_if_the_number_decides():
    def bars(numbers):
        return [f"钢筋恒利{number}" for number in numbers]

    model = fitted(
        [(text, "A" if text[4] == "8" else "B") for text in bars(range(88_000, 92_000, 13))] + shop.listings()
    )
    same_answer = [f"ripe juicy pear and a kite, order {number}" for number in range(40)]
    texts = texts_of(chosen(model, bars(range(88_001, 92_000, 50)) + same_answer, 10))
    assert len(texts) == 10 and len(set(texts) & set(same_answer)) <= 1


def test_a_flood_of_one_text_crowds_out_no_other(monkeypatch):
    monkeypatch.setattr("pipeline.review.to_label.MIN_CANDIDATES", 10)
    flood = mixed("Food > Fruit", "Toys > Kites", 1) * 3000
    texts = texts_of(chosen(shop_model(), flood + PLAIN[:30], 5))
    assert len(set(texts)) == 5 and texts[0] == flood[0]


@dataclass
class SmallBatches:
    part: Part

    def batches(self):
        for batch in self.part.batches():
            yield from (batch.slice(slice(start, start + 37)) for start in range(0, len(batch), 37))


def test_the_choice_depends_on_neither_batches_nor_workers(monkeypatch):
    monkeypatch.setattr("pipeline.review.to_label.MIN_CANDIDATES", 10)
    pool = PLAIN + mixed("Food > Fruit", "Toys > Kites", 200)
    in_pieces = rows_to_label(shop_model(), [SmallBatches(memory_part(pool))], 4, Runner(2))
    assert in_pieces.rows == chosen(shop_model(), pool, 4).rows


def test_a_cold_start_model_asks_about_every_category_and_offers_them_all():
    tree = Taxonomy(shop.WORDS, descriptions={label: words.split()[0] for label, words in shop.WORDS.items()})
    model = five_stages([], Settings(), Run(Runner(1)), declared=tree).model
    pool = dict(shop.listings(40, seed=5))
    review = chosen(model, list(pool), 21)
    assert {pool[text] for text in texts_of(review)} == set(shop.WORDS)
    assert review.categories.leaf_paths == tree.leaf_paths


def test_with_several_labels_two_sure_paths_are_no_doubt():
    sure = [(text, ["Food > Fruit", "Toys > Kites"]) for text in mixed("Food > Fruit", "Toys > Kites", 60, seed=9)]
    either = [
        (text, ["Food > Nuts", "Gifts"][: 1 + row % 2])
        for row, text in enumerate(mixed("Food > Nuts", "Gifts", 60, seed=9))
    ]
    model = fitted([(text, [label]) for text, label in shop.listings(30)] + sure + either, multi_label=True)
    doubtful = mixed("Food > Nuts", "Gifts", 40)
    review = chosen(model, PLAIN + mixed("Food > Fruit", "Toys > Kites", 40) + doubtful, 4)
    assert set(texts_of(review)) <= set(doubtful) and review.multi_label


@pytest.mark.parametrize(
    ("texts", "labels", "n_rows", "cause"),
    [
        (["pear"], ["Gifts"], 1, "review --corpus"),
        (["", "!"], None, 1, "no row has any word"),
    ],
)
def test_nothing_to_choose_is_a_clear_error(texts, labels, n_rows, cause):
    with pytest.raises(InputError, match=cause):
        chosen(shop_model(), texts, n_rows, labels)


def shuffled(name):
    table = pq.read_table(CORPORA / name / "train.parquet")
    rows = list(zip(table["text"].to_pylist(), map(tuple, table["path"].to_pylist()), strict=True))
    return random.Random(0).sample(rows, len(rows))


@needs_corpora
def test_out_of_scope_requests_do_not_swamp_the_choice():
    rows = shuffled("clinc")
    model = fitted(rows[:3000])
    foreign = pq.read_table(CORPORA / "clinc-out-of-scope.parquet")["text"].to_pylist()
    pool = foreign + [text for text, _ in rows[-4500:]]
    least_confident = np.argsort(np.nan_to_num(model.predict(pa.array(pool)).confidences[:, 0]))[:200]
    assert (
        np.mean([row.row <= 1000 for row in chosen(model, pool, 200).rows])
        < 0.4
        < 0.6
        < np.mean(least_confident < 1000)
    )


@needs_corpora
@pytest.mark.parametrize(("corpus", "gain"), [("devices", 0.03), ("freight", 0)])
def test_four_rounds_beat_as_many_random_labels(corpus, gain):
    rows = shuffled(corpus)
    held, labelled, pool = rows[-3000:], rows[:200], dict(rows[200:-3000])
    for _ in range(4):
        labelled += [(text, pool.pop(text)) for text in texts_of(chosen(fitted(labelled), list(pool), 200))]

    def accuracy(model):
        leaves = model.predict(pa.array([text for text, _ in held])).leaves[:, 0]
        return np.mean(
            [
                leaf >= 0 and model.taxonomy.leaf_paths[leaf] == path
                for leaf, (_, path) in zip(leaves, held, strict=True)
            ]
        )

    # One draw varies by about a point, so this floor is below the mean gain that the benchmark measures.
    assert accuracy(fitted(labelled)) > accuracy(fitted(rows[:1000])) + gain
