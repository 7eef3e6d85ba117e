import json
import re
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import precision_recall_fscore_support

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import SCORES
from pipeline.evaluation.report.page import confusions
from pipeline.evaluation.scored import EXCERPT, MARGIN, ScoredRows
from tests.evaluation.rows import evaluation_of, random_rows, scored_rows, scored_sets, stub_model

FOOD, FRUIT, NUTS, OTHER = ("Food",), ("Food", "Fruit"), ("Food", "Nuts"), ("Food", "Other")
KITES, DRONES, PUZZLES, TOYS_OTHER = ("Toys", "Kites"), ("Toys", "Drones"), ("Toys", "Puzzles"), ("Toys", "Other")
SIZES = {FOOD: 6, FRUIT: 20, NUTS: 10, OTHER: 7, KITES: 1, TOYS_OTHER: 9}
CURVE = {"n": 200, "shares": [0.25, 0.5, 1.0], "accuracy": [0.5, 0.6, 0.7]}
ROWS = [
    (FRUIT, FRUIT, 0.9, [0.99, 0.9]),
    (NUTS, FRUIT, 0.6, [0.99, 0.6]),  # sure only of what the label agrees with
    (NUTS, FRUIT, 0.8, [0.99, 0.8]),
    (FRUIT, NUTS, 0.3, [0.5, 0.3]),
    (OTHER, TOYS_OTHER, 0.5, [0.95, 0.5]),  # unsure of the leaf, but sure of another branch
    (DRONES, TOYS_OTHER, 0.99, [1, 0.99]),  # a label never learnt
    (FRUIT, FOOD, 0.75, [0.99]),
    (KITES, (), None, []),
]


def by_label(folder):
    return {row["label"]: row for row in pq.read_table(folder / "categories.parquet").to_pylist()}


def test_categories_worked_by_hand(write):
    found = by_label(write(SIZES, ROWS, empty=[PUZZLES], terms={FRUIT: ["pear", "梨"]}))
    counts = {label: [row[f"n_{n}"] for n in ("train", "test", "predicted", "right")] for label, row in found.items()}
    assert counts == {
        "Food": [43, 6, 5, 5],
        "Food > Fruit": [20, 3, 3, 1],
        "Food > Nuts": [10, 2, 1, 0],
        "Food > Other": [7, 1, 0, 0],
        "Toys": [10, 2, 2, 1],
        "Toys > Drones": [0, 1, 0, 0],
        "Toys > Kites": [1, 1, 0, 0],
        "Toys > Other": [9, 0, 2, 0],
        "Toys > Puzzles": [0, 0, 0, 0],
    }
    assert found["Food > Fruit"]["terms"] == ["pear", "梨"]
    assert (found["Food > Other"]["precision"], found["Food > Other"]["recall"]) == (None, 0)
    assert found["Toys > Puzzles"]["f1"] is None


@pytest.mark.parametrize("seed", range(3))
def test_every_node_agrees_with_scikit_learn(write, seed):
    paths, rows = random_rows(seed, 200)
    for found in by_label(write(dict.fromkeys(paths, 5), rows)).values():
        below = [[list(row[side][: found["level"]]) == found["path"] for row in rows] for side in (0, 1)]
        expected = precision_recall_fscore_support(*below, average="binary", zero_division=0)[:3]
        assert [found[name] or 0 for name in ("precision", "recall", "f1")] == pytest.approx(expected)


def test_suspects_rank_by_the_confidence_in_the_first_wrong_step(write):
    found = pq.read_table(write(SIZES, ROWS) / "suspects.parquet")
    assert found["id"].to_pylist() == ["r5", "r3", "r7"]
    assert found["doubt"].to_pylist() == pytest.approx([0.95, 0.8, 0.75])


def test_a_confused_pair_is_listed_once_with_its_surest_examples_first():
    first, *rest = confusions(evaluation_of(SIZES, ROWS))
    assert [first[key] for key in ("label", "answer", "n_rows", "n_labelled", "n_reverse")] == [NUTS, FRUIT, 2, 2, 1]
    assert [example["id"] for example in first["examples"]] == ["r3", "r2"]
    assert {(pair["label"], pair["answer"]) for pair in rest} == {
        (OTHER, TOYS_OTHER),
        (DRONES, TOYS_OTHER),
        (FRUIT, FOOD),
    }


def test_batches_add_up_to_the_whole():
    batches = [scored_rows(ROWS[:2]), ScoredRows(), scored_rows(ROWS[2:])]
    pieces, whole = Evaluation(stub_model(SIZES), ScoredRows.concatenate(batches)), evaluation_of(SIZES, ROWS)
    assert pieces.metrics == whole.metrics
    assert pieces.confidences.doubt.tolist() == whole.confidences.doubt.tolist()


@pytest.mark.parametrize("rows", [ROWS[:1], ROWS[-1:], ROWS[:1] * 30, ROWS[1:2] * 30])
def test_few_rows_none_answered_all_right_or_all_wrong_give_the_same_files(write, rows):
    usual, folder = write(SIZES, ROWS), write(SIZES, rows, sample=True)
    assert sorted(path.name for path in folder.iterdir()) == sorted(SCORES)
    for name in ("categories.parquet", "suspects.parquet"):
        schema = pq.read_schema(folder / name)
        assert schema.equals(pq.read_schema(usual / name))
        assert json.loads(schema.metadata[b"hierle"]) == {"version": 1, "sample": True}
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "model-written" in page
    assert "nan" not in page.lower()


def test_the_same_rows_give_the_same_page(write):
    paths, rows = random_rows(0, 100)
    one, other = (write(dict.fromkeys(paths, 5), rows) / "report.html" for _ in range(2))
    assert one.read_bytes() == other.read_bytes()


@pytest.mark.parametrize(
    ("statement", "sizes", "rows", "model"),
    [
        ("too few test rows to decide", SIZES, ROWS, {}),
        ("confidence is not calibrated", dict.fromkeys(SIZES, 0), ROWS * 20, {}),
        ("too few training documents, so", SIZES, ROWS * 20, {"info": {"validation": {"n": 0}}}),
        ("hold only for the", SIZES, ROWS[:1] * 200, {"empty": [(f"c{n}",) for n in range(9)]}),
        ("+10.0 points", SIZES, ROWS * 20, {"info": {"learning_curve": CURVE}}),
        ("right if the answer lies anywhere below it", SIZES, ROWS * 20, {"inner_labels": "partial"}),
        ("can read lower than the whole path", SIZES, [*ROWS * 20, (FOOD, FOOD, 0.9, [0.9])], {}),
    ],
)
def test_a_caution_appears_only_where_it_applies(write, statement, sizes, rows, model):
    usual, page = (
        (folder / "report.html").read_text(encoding="utf-8")
        for folder in (write(SIZES, ROWS * 20), write(sizes, rows, **model))
    )
    assert statement in page
    assert statement not in usual
    assert "--reject-rate" in usual


def test_the_page_says_what_rejection_would_do(write):
    scope_scores = np.float32([0.01, 0.5, 0.5, 0.5, 0.5, 0.04, 0.05, 0])
    page = (write(SIZES, replace(scored_rows(ROWS), scope_scores=scope_scores)) / "report.html").read_text("utf-8")
    assert "reject 2 of the 7 test rows in the model's categories, and 1 of the 1 in categories" in page


def test_the_report_of_several_labels(write):
    labels = [[FRUIT, KITES], [NUTS], [FRUIT, NUTS]]
    answers = [[FRUIT, TOYS_OTHER], [OTHER, FRUIT, NUTS], [FRUIT]]
    folder = write(SIZES, scored_sets(labels, answers, [0.99, 0.75, 0.9, 0.8, 0.7, 0.9]), multi_label=True)
    suspects = pq.read_table(folder / "suspects.parquet").to_pylist()
    assert [(row["id"], tuple(row["path"])) for row in suspects] == [("r2", OTHER), ("r1", TOYS_OTHER)]
    assert suspects[1]["true_paths"] == [list(FRUIT), list(KITES)]
    found = by_label(folder)
    assert [found["Food"][name] for name in ("n_test", "n_predicted", "n_right")] == [3, 3, 3]
    assert [found["Food > Nuts"][name] for name in ("n_test", "n_predicted", "n_right")] == [2, 1, 1]
    assert "nDCG at 1 / 3 / 5" in (folder / "report.html").read_text(encoding="utf-8")
    [pair] = confusions(Evaluation(stub_model(SIZES), scored_sets(labels, answers)))
    assert (pair["label"], pair["answer"]) == (KITES, TOYS_OTHER)


@pytest.mark.parametrize("start", [0, 285, 296, 395])
def test_no_file_shows_a_long_number_or_an_address_wherever_the_excerpt_ends(write, start):
    secrets = ["139 8765 4321", "zhang.quentin@example.org", "110101199003074321"]
    texts = [f"{('word ' * 80)[:start]} {secret} {'more ' * 80}"[: EXCERPT + MARGIN] for secret in secrets]
    folder = write(SIZES, [(NUTS, FRUIT, 0.8, [0.99, 0.8])] * 3, texts=texts, terms={FRUIT: ["13987654321", "pear"]})
    shown = pq.read_table(folder / "suspects.parquet")["text"].to_pylist()
    assert len(shown) == 3 and all(250 < len(text) <= EXCERPT for text in shown)
    assert not re.search(r"\d|zh", "".join(shown))
    assert not re.search("8765|quentin|1990", (folder / "report.html").read_text(encoding="utf-8"))
    assert by_label(folder)["Food > Fruit"]["terms"] == ["pear"]


def test_a_large_tree_keeps_its_most_tested_categories_on_the_page_and_all_in_the_table(write, monkeypatch):
    monkeypatch.setattr("pipeline.evaluation.report.page.CATEGORIES_SHOWN", 4)
    folder = write(SIZES, ROWS)
    tree = json.loads(re.search('id="tree-data".*?>(.*?)</script>', (folder / "report.html").read_text("utf-8"))[1])
    assert (tree["name"], tree["parent"]) == (["Food", "Fruit", "Nuts", "Toys"], [None, 0, 0, None])
    assert len(by_label(folder)) == 8
