import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import accuracy_score, log_loss
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.preprocessing import MultiLabelBinarizer

from pipeline import Categoriser, InputError, ModelError
from pipeline.run import main
from tests.commands import shop

TEXTS, LABELS = map(list, zip(*shop.listings(), strict=True))
PATHS = [label.split(" > ") for label in LABELS]
TABLE = [path + [""] * (3 - len(path)) for path in PATHS]


@pytest.fixture(scope="module")
def fitted():
    return Categoriser().fit(TEXTS, PATHS)


@pytest.mark.parametrize(
    ("paths", "nothing"),
    [
        (PATHS, []),
        (list(map(tuple, PATHS)), ()),
        (LABELS, ""),
        (np.array(LABELS), ""),
        (pd.Series(LABELS), ""),
        (np.array(TABLE), ["", "", ""]),
        (pd.DataFrame(TABLE), ["", "", ""]),
        (np.unique(LABELS, return_inverse=True)[1], None),
    ],
)
def test_answers_come_in_the_form_of_training_even_after_a_save(paths, nothing, tmp_path):
    Categoriser("fast").fit(pd.Series(TEXTS), paths).save(tmp_path / "m")
    answers = Categoriser.load(tmp_path / "m").predict([*TEXTS, "?"], min_confidence=1e-9)
    if isinstance(paths, list):
        assert answers == [*paths, nothing]
    else:
        assert answers.tolist() == [*np.asarray(paths).tolist(), nothing]


def test_python_and_the_command_agree(fitted, tmp_path):
    corpus = shop.write(tmp_path / "shop.csv", zip(TEXTS, LABELS, strict=True))
    model, output = str(tmp_path / "m"), str(tmp_path / "a.parquet")
    assert main(["fit", "--corpus", str(corpus), "--model", model]) == 0
    assert main(["predict", "--model", model, "--input", str(corpus), "--output", output, "--explain"]) == 0
    of_the_file = ["source", "true_path"]
    assert fitted.predict_table(TEXTS, explain=True).drop(of_the_file).equals(pq.read_table(output).drop(of_the_file))
    assert Categoriser.load(model).predict(TEXTS) == PATHS


def test_scores_count_no_answer_as_wrong_and_pass_over_no_label(fitted, tmp_path):
    texts, paths = ["ripe pear", "ripe pear", "zzzq", "kite"], ["Food > Fruit", "Food > Nuts", "Gifts", None]
    assert fitted.score(texts, paths) == 1 / 3
    measured = fitted.evaluate(texts, paths, out=tmp_path)
    assert measured["level_accuracy"] == [2 / 3, 1 / 2] and (tmp_path / "report.html").is_file()
    assert measured.items() <= shop.read_json(tmp_path / "metrics.json").items()


def test_scikit_learns_scorers_get_one_of_the_classes():
    categoriser = Categoriser("fast").fit([*TEXTS, "a gift"], [*LABELS, "Gifts"])
    texts, labels = ["zqxv", "?!", "ripe pear", "blorf"], ["Gifts", "Toys > Kites", "Food > Fruit", "Gifts"]
    answers = categoriser.predict(texts)
    assert answers == categoriser.classes_[categoriser.predict_proba(texts).argmax(axis=1)].tolist()
    assert categoriser.score(texts, labels) == accuracy_score(labels, answers) == 3 / 4


def test_within_limits_each_text_by_a_label_in_any_form(fitted):
    texts = ["ripe juicy pear plum and a kite"] * 4
    answers = fitted.predict(texts, within=["Toys", ["Food", "Nuts"], None, float("nan")])
    assert list(map(" > ".join, answers)) == ["Toys > Kites", "Food > Nuts", "Food > Fruit", "Food > Fruit"]
    for within in ("Toys", ["Toys"], ["Nowhere"] * 4):
        with pytest.raises(InputError):
            fitted.predict(texts, within=within)


def test_an_unfitted_categoriser_raises_both_errors():
    with pytest.raises(NotFittedError) as raised:
        Categoriser().predict(["pear"])
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), ModelError)


def test_no_texts_get_no_answers(fitted):
    assert fitted.predict([]) == [] and fitted.predict_table([]).schema == fitted.predict_table(["pear"]).schema


def test_explain_follows_the_answer(fitted):
    assert [step.path for step in fitted.explain("salted almond")] == [("Food",), ("Food", "Nuts")]


def test_update_adds_a_category_to_fast_alone(fitted):
    late = ["drone rotor", "drone gimbal"], ["Toys > Drones"] * 2
    categoriser = Categoriser("fast").fit(TEXTS, LABELS).update(*late)
    assert categoriser.predict(["drone", "ripe pear"]) == ["Toys > Drones", "Food > Fruit"]
    with pytest.raises(ValueError, match="refit"):
        fitted.update(*late)


@pytest.mark.parametrize(
    ("misuse", "said"),
    [
        (lambda: Categoriser().predict(["pear"]), "call fit"),
        (lambda: Categoriser().fit(TEXTS, PATHS[1:]), "one path for each"),
        (lambda: Categoriser().fit("ab", ["a", "b"]), "single string"),
        (lambda: Categoriser().fit(["a", "b"], "ab"), "single string"),
        (lambda: Categoriser("best").fit(TEXTS, PATHS), "best"),
        (lambda: Categoriser(workers=-1).fit(TEXTS, PATHS), "workers"),
        (lambda: Categoriser(user_words="words.txt").fit(TEXTS, PATHS), "user_words"),
        (lambda: Categoriser(taxonomy=["Gifts", "Food"]).fit(TEXTS, PATHS), "taxonomy"),
        (lambda: Categoriser().set_params(recipy="fast"), "recipy"),
    ],
)
def test_misuse_is_a_value_error(misuse, said):
    with pytest.raises(ValueError, match=said):
        misuse()


def test_it_serves_in_a_grid_search():
    search = GridSearchCV(Categoriser("fast"), {"screen": [1, "all"]}, cv=2).fit(TEXTS, np.array(LABELS))
    assert search.best_params_ == {"screen": "all"} and search.best_score_ > 0.9


def test_it_needs_no_scikit_learn():
    script = (
        "import sys; sys.modules['sklearn'] = None; from pipeline import Categoriser;"
        "print(*Categoriser().fit(['pear', 'kite'], ['Food', 'Toys']).predict(['kite']))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "Toys\n"


def test_numpy_integers_serve_as_settings(tmp_path):
    categoriser = Categoriser("fast", screen=np.int64(3), seed=np.int32(2)).fit(["tea", "red kite"], ["a", "b"])
    categoriser.save(tmp_path / "model")
    assert (Categoriser.load(tmp_path / "model").screen, Categoriser.load(tmp_path / "model").seed) == (3, 2)


@pytest.mark.parametrize(
    "wrap",
    [
        pa.array,
        lambda texts: pa.chunked_array([texts[:5], texts[5:]]),
        lambda texts: pa.table({"title": texts}),
        lambda texts: pd.DataFrame({"title": texts}),
        lambda texts: pl.DataFrame({"title": texts}),
        lambda texts: np.array(texts)[:, None],
        pl.Series,
    ],
)
def test_frames_and_arrow_get_one_answer_a_row(wrap):
    assert Categoriser("fast").fit(wrap(TEXTS), LABELS).predict(wrap(TEXTS)) == LABELS


def test_a_frames_text_columns_are_remembered():
    categoriser = Categoriser("fast").fit(pd.DataFrame({"title": "new", "body": TEXTS}), LABELS)
    later = pd.DataFrame({"note": ["kite string wind tail"], "body": ["ripe pear"], "title": ["new"]})
    assert categoriser.predict(later) == ["Food > Fruit"]
    with pytest.raises(ValueError, match="body"):
        categoriser.predict(later[["title"]])


@pytest.mark.parametrize(
    "both", ["Food > Fruit; Toys > Kites", ["Food > Fruit", "Toys > Kites"], {"Food > Fruit", "Toys > Kites"}]
)
def test_several_labels_are_never_one_invented_path(both):
    texts, labels = [*TEXTS, "pear kite"], [*LABELS, both]
    with pytest.raises(ValueError, match="multi_label"):
        Categoriser("fast").fit(texts, labels)
    categoriser = Categoriser("fast", multi_label=True).fit(texts, labels)
    assert categoriser.taxonomy_.leaf_paths == sorted(set(map(tuple, PATHS)))


@pytest.mark.parametrize(
    ("labels", "answers"),
    [
        (pd.Series([1, 2, None], dtype="Int64"), [1, 2]),
        ([1.0, 2.0, float("nan")], [1.0, 2.0]),
        ([True, False, None], [True, False]),
        ([b"a", b"b", None], [b"a", b"b"]),
    ],
)
def test_labels_come_back_as_given(labels, answers, tmp_path):
    texts = ["pear", "kite", "lamp"]
    Categoriser("fast").fit(texts, labels).save(tmp_path / "m")
    categoriser = Categoriser.load(tmp_path / "m")
    predicted = np.asarray(categoriser.predict(texts[:2])).tolist()
    assert [(label, type(label)) for label in predicted] == [(label, type(label)) for label in answers]
    assert categoriser.score(texts, labels) == 1


def test_a_code_is_not_a_word():
    categoriser = Categoriser().fit(["ripe pears", "red kite", "desk lamp"], [0, 1, 2])
    assert categoriser.predict(["pears 2", "2"], min_confidence=1e-9) == [0, None]


def test_labels_are_read_as_in_a_file():
    composed = Categoriser("fast").fit(["latte", "mocha", "pear"], ["Caf\u00e9", "Cafe\u0301", "Fruit"])
    assert composed.taxonomy_.leaf_paths == [("Caf\u00e9",), ("Fruit",)]
    tight = Categoriser("fast").fit(["pear", "almond"], ["Food>Fruit", "Food>Nuts"])
    named = Categoriser("fast", taxonomy=["Food > Fruit", "Food > Nuts"]).fit(["pear", "almond"], ["Fruit", "Nuts"])
    assert tight.taxonomy_.leaf_paths == named.taxonomy_.leaf_paths == [("Food", "Fruit"), ("Food", "Nuts")]
    assert (tight.predict(["pear"]), named.predict(["pear"])) == (["Food>Fruit"], ["Fruit"])


def test_folds_are_stratified():
    order = np.argsort(LABELS)
    texts, labels = np.array(TEXTS)[order], np.array(LABELS)[order]
    assert is_classifier(Categoriser()) and cross_val_score(Categoriser("fast"), texts, labels, cv=3).min() == 1


@pytest.mark.parametrize("names", [[10, 9, 2, 11, 100, 1, 0], ["b", "A > x", "A b", "A", "10", "9", "a"]])
def test_probabilities_follow_the_sorted_classes(names):
    labels = np.array([names[list(shop.WORDS).index(label)] for label in LABELS])
    categoriser = Categoriser("fast").fit(TEXTS, labels)
    probabilities = categoriser.predict_proba(TEXTS)
    assert categoriser.classes_.tolist() == sorted(names)
    assert categoriser.classes_[probabilities.argmax(axis=1)].tolist() == labels.tolist()
    assert probabilities.max(axis=1) == pytest.approx(categoriser.predict_table(TEXTS)["confidence"].to_pylist())
    assert log_loss(labels, cross_val_predict(clone(categoriser), TEXTS, labels, cv=2, method="predict_proba")) < 0.5


def test_every_row_of_probabilities_adds_up_to_one():
    texts = [f"common {chr(0x4E00 + 7 * (row % 60))}" for row in range(130)]
    categoriser = Categoriser().fit(texts, [row % 60 for row in range(130)])
    probabilities = categoriser.predict_proba([*texts[:3], "common", ""])
    assert probabilities.sum(axis=1) == pytest.approx(1) and categoriser.predict_proba([]).shape == (0, 60)
    assert probabilities[-1] == pytest.approx(np.array([3] * 10 + [2] * 50) / 130)


def test_a_taxonomy_file_and_its_codes_survive_a_save(tmp_path):
    tree = shop.write_taxonomy(tmp_path / "tree.csv")
    codes = [shop.CODES[label] for label in LABELS]
    clone(Categoriser("fast", taxonomy=tree)).fit(TEXTS, codes).save(tmp_path / "m")
    tree.unlink()
    loaded = Categoriser.load(tmp_path / "m")
    assert loaded.predict(TEXTS) == codes and loaded.score(TEXTS, codes) == 1
    assert loaded.predict_table(["ripe pear"]).select(["label", "code"]).to_pylist() == [
        {"label": "Food > Fruit", "code": "c0"}
    ]
    assert clone(loaded).fit(TEXTS, codes).model_id_ == loaded.model_id_
    assert ("Toys", "Drones") in loaded.update(["drone"], ["Toys > Drones"]).taxonomy_.leaf_paths


def test_an_update_keeps_to_the_taxonomy_that_the_caller_gave():
    categoriser = Categoriser("fast", taxonomy=list(shop.WORDS)).fit(TEXTS, LABELS)
    with pytest.raises(ValueError, match="Drones"):
        categoriser.update(["drone"], ["Toys > Drones"])


@pytest.mark.parametrize("one_hot", [False, True])
def test_several_labels_come_back_as_given(one_hot):
    rows = list(zip(shop.listings(30), shop.listings(30, seed=1), strict=True))
    texts = [*TEXTS, *(f"{first[0]} {second[0]}" for first, second in rows)]
    sets = [*({label} for label in LABELS), *({first[1], second[1]} for first, second in rows)]
    binariser = MultiLabelBinarizer().fit(sets)
    categoriser = Categoriser(multi_label=True).fit(texts, binariser.transform(sets) if one_hot else sets)
    text, expected = ["ripe pear plum mango kite string wind tail"], [{"Food > Fruit", "Toys > Kites"}]
    assert list(map(list, categoriser.predict_proba(text) > 0.5)) == binariser.transform(expected).tolist()
    answers = categoriser.predict(text)
    assert answers.tolist() == binariser.transform(expected).tolist() if one_hot else answers == expected


def test_a_cold_start_needs_no_rows_and_fills_empty_categories(caplog):
    tree = ["Food > Pears", "Food > Almonds", "Toys > Kites"]
    assert Categoriser(taxonomy=tree).fit().predict(["red kite"]) == [["Toys", "Kites"]]
    assert "not calibrated" in caplog.text
    partly = Categoriser(taxonomy=tree, cold_start=True).fit(["ripe", "salted"], tree[:2])
    assert partly.predict(["red kite", "ripe"]) == ["Toys > Kites", "Food > Pears"]


def test_a_reject_rate_withholds_the_answer():
    categoriser = Categoriser().fit(*zip(*shop.listings(40), strict=True))
    texts = ["ripe juicy pear plum new cheap", "cheap flights to the coast"]
    assert categoriser.predict(texts, reject_rate=0.05) == ["Food > Fruit", ""]
    assert categoriser.predict_table(texts, reject_rate=0.05)["status"].to_pylist() == ["ok", "out_of_scope"]
