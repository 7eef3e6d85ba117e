import json
import random
import string

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline import Categoriser
from pipeline.model.store import load_model
from pipeline.reading.memory import memory_part
from pipeline.run import main
from pipeline.runtime.parallel import Runner
from pipeline.validation import near_copies
from pipeline.validation.near_copies import find_near_copies


def word(rng):
    return "".join(rng.choices(string.ascii_lowercase, k=rng.randint(4, 8)))


def distinct_rows(n, n_words=8, seed=0):
    rng = random.Random(seed)
    return [(" ".join(word(rng) for _ in range(n_words)), "ab"[i % 2]) for i in range(n)]


def grouped(rows, n_parts=1):
    parts = [memory_part(*zip(*rows[start::n_parts], strict=True)) for start in range(n_parts)]
    copies = find_near_copies(parts, Runner(1))
    return copies.n_copies, copies.split_hashes(pa.array([text for text, _ in rows]), 0).tolist()


@pytest.mark.parametrize("n_words", [8, 600])
@pytest.mark.parametrize(
    "edit",
    [
        lambda text, n: text,
        lambda text, n: text.upper() + "  ",
        lambda text, n: f"{text} ref {n}",
        lambda text, n: f"[Order number AB-{n:06}] {text}",
        lambda text, n: text[:20] + "é" + text[21:],
        lambda text, n: f"<p>{text}</p>, thanks",
    ],
)
def test_a_copy_joins_its_original_and_no_other_row(edit, n_words):
    rows = distinct_rows(200, n_words)
    n_copies, hashes = grouped(rows + [(edit(text, n), label) for n, (text, label) in enumerate(rows)])
    n_together = sum(one == other for one, other in zip(hashes[:200], hashes[200:], strict=True))
    assert n_together == n_copies >= 196 and len(set(hashes[:200])) == 200


def test_short_chinese_copies_are_found():
    rng = random.Random(0)
    texts = ["".join(chr(rng.randrange(0x4E00, 0x6000)) for _ in range(rng.randint(3, 9))) for _ in range(200)]
    _, hashes = grouped([(f"{text}，单号：{rng.randrange(10**6)}", "a") for text in texts * 2])
    assert hashes[:200] == hashes[200:] and len(set(hashes)) == 200


def test_signatures_estimate_the_jaccard_similarity():
    def shingles(text):
        letters = text.replace(" ", "")
        return {letters[i : i + 4] for i in range(len(letters) - 3)}

    errors = []
    for n, (text, _) in enumerate(distinct_rows(300, 40)):
        pair = text[: 100 + n // 3], text[n // 3 :]
        one, other = near_copies.signatures(pair)["bins"]
        estimate = ((one == other) & (one > 0)).sum() / ((one | other) > 0).sum()
        first, second = map(shingles, pair)
        errors.append(estimate - len(first & second) / len(first | second))
    assert abs(sum(errors)) / len(errors) < 0.02 and max(map(abs, errors)) < 0.25


def test_a_number_that_decides_the_label_makes_no_copy():
    rows = [(f"spare part for the model {n}", f"model {n}") for n in range(8)] + distinct_rows(50)
    assert grouped(rows)[0] == 0


def test_one_text_with_two_labels_stays_together_with_its_copies():
    text = "a ripe and juicy conference pear"
    n_copies, hashes = grouped([(text, "a"), (text, "b"), (f"{text} 1", "a"), *distinct_rows(50)])
    assert n_copies == 2 and len(set(hashes[:3])) == 1


def test_a_chain_of_texts_with_two_labels_is_one_group():
    chain = [("a ripe and juicy pear" + "!" * (n + step), f"label {n}") for n in range(9) for step in (0, 1)]
    n_copies, hashes = grouped([*chain, *distinct_rows(50)])
    assert n_copies == 17 and len(set(hashes[:18])) == 1


@pytest.mark.parametrize(("n_others", "n_copies"), [(6, 0), (1, 5)])
def test_texts_whose_codes_decide_their_labels_are_no_copies(n_others, n_copies):
    rows = [(f"steel bar 9000{n}", "a") for n in range(6)] + [(f"steel bar 8000{n}", "b") for n in range(n_others)]
    assert grouped([*rows, *distinct_rows(50)])[0] == n_copies


def test_copies_are_found_in_the_folded_text():
    page = "<style>" + "p{margin:0} " * 500 + "</style><p>{}</p>" + "<!-- generated footer -->" * 10
    assert grouped([(page.replace("{}", text), label) for text, label in distinct_rows(30)])[0] == 0
    rows = [("液晶电视机挂架", "a"), ("液 晶 電 視 機 掛 架", "a"), (page.replace("{}", "液晶电视机挂架"), "a")]
    assert grouped([*rows, *distinct_rows(50)])[0] == 2


def test_a_large_template_is_split_but_keeps_its_own_copies():
    template = [(f"your parcel {n} has left our warehouse", "a") for n in range(300)]
    n_copies, hashes = grouped([*template, *((text.upper(), label) for text, label in template), *distinct_rows(300)])
    assert n_copies == 300 and hashes[:300] == hashes[300:600] and len(set(hashes)) == 600


def test_categories_of_one_small_template_each_are_split_with_a_warning(caplog):
    assert grouped([(f"{name} {n}", name) for name in ("juicy pear", "stunt kite") for n in range(8)])[0] == 0
    assert "near copies of one text" in caplog.text


def test_neither_order_nor_parts_change_the_groups():
    rng = random.Random(0)
    vocabulary = [word(rng) for _ in range(7)]
    rows = [(" ".join(rng.choices(vocabulary, k=5)), rng.choice("abc")) for _ in range(600)]
    n_copies, hashes = grouped(rows)
    assert n_copies > 50 and grouped(rows[::-1], n_parts=3) == (n_copies, hashes[::-1])


@pytest.mark.parametrize("recipe", ["accurate", "fast"])
def test_repeated_rows_do_not_flatter_the_scores(recipe, tmp_path):
    """A third of the labels are random, so a model that had seen a test row's copy would score far too well."""
    rng = random.Random(0)
    topics = {label: [word(rng) for _ in range(5)] for label in "abcd"}

    def row():
        label = rng.choice("abcd")
        text = " ".join([*rng.sample(topics[label], 2), *(word(rng) for _ in range(6))])
        return text, rng.choice("abcd") if rng.random() < 1 / 3 else label

    def numbered(rows):
        return [f"{text} ref {rng.randrange(10**6)}" for text, _ in rows], [label for _, label in rows]

    texts, labels = numbered([row() for _ in range(6000)] * 2)
    pq.write_table(pa.table({"text": texts, "label": labels}), tmp_path / "rows.parquet")
    flags = ["--corpus", tmp_path / "rows.parquet", "--out", tmp_path / "out", "--recipe", recipe, "--workers", 1]
    assert main(list(map(str, flags))) == 0
    model = Categoriser.load(tmp_path / "out/model")
    info = load_model(tmp_path / "out/model")[0].info
    unseen = model.score(*numbered([row() for _ in range(4000)]))
    assert json.loads((tmp_path / "out/metrics.json").read_text())["accuracy"] == pytest.approx(unseen, abs=0.03)
    assert info["validation"]["accuracy"] == pytest.approx(unseen, abs=0.03)
    assert info["n_near_copies"] == 6000 and unseen < 0.8
