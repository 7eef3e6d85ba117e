import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_matrix, csc_array, csr_array, csr_matrix
from sklearn.base import clone
from sklearn.metrics import top_k_accuracy_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from pipeline import DistanceCorrelationScreener, HierLEClassifier, Taxonomy
from pipeline.errors import InputError
from pipeline.stage4_hierle.estimator.classifier import LOSSES
from pipeline.tree.taxonomy import joined
from tests.trees import PAPER_TREE, noisy_rows

X, LEAVES = noisy_rows(PAPER_TREE, 180, 30, seed=0)
PATHS = [PAPER_TREE.leaf_paths[leaf] for leaf in LEAVES]
LABELS = np.array([joined(path) for path in PATHS])


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # scikit-learn's own, on labels of NaN
@pytest.mark.filterwarnings("ignore:the loss .* ignores max_iter")  # the checks set it on whatever has one
@pytest.mark.parametrize(
    "estimator",
    [
        HierLEClassifier(),
        HierLEClassifier("weighted"),
        HierLEClassifier("hinge", lam=1),
        HierLEClassifier("deviance", lam=1),
        HierLEClassifier("margin"),
        HierLEClassifier(penalty="group"),
        HierLEClassifier("deviance", penalty="l1", lam=0.01),
        HierLEClassifier(kernel="rbf"),
    ],
    ids=repr,
)
def test_scikit_learns_estimator_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_in_a_pipeline_under_a_grid_search():
    steps = make_pipeline(DistanceCorrelationScreener(), HierLEClassifier(taxonomy=PAPER_TREE))
    grid = {"distancecorrelationscreener__k": [1, 20], "hierleclassifier__loss": ["linear", "weighted"]}
    search = GridSearchCV(steps, grid, cv=3, scoring="accuracy", error_score="raise").fit(csr_matrix(X), LABELS)
    assert search.best_params_["distancecorrelationscreener__k"] == 20 and search.best_score_ > 0.85


@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_learns_alike_from_sparse_and_dense_rows(loss):
    model = HierLEClassifier(loss).fit(X[:120], PATHS[:120])
    assert model.score(X[120:], PATHS[120:]) > 0.85
    for form in (csr_matrix, csc_array, coo_matrix):
        assert clone(model).fit(form(X[:120]), PATHS[:120]).predict(form(X)) == model.predict(X)


@pytest.mark.parametrize("options", [{"loss": "linear"}, {"loss": "margin"}, {"kernel": "laplacian"}])
def test_repeated_entries_add_up_and_the_input_is_left_alone(options):
    whole = csr_array(X / 16)
    halves = csr_array((np.repeat(whole.data / 2, 2), np.repeat(whole.indices, 2), 2 * whole.indptr), whole.shape)
    scores = [HierLEClassifier(**options).fit(rows, PATHS).decision_function(rows) for rows in (whole, halves)]
    np.testing.assert_allclose(*scores, atol=1e-6)
    assert halves.nnz == 2 * whole.nnz


@pytest.mark.parametrize("loss", LOSSES)
def test_one_row_a_class_is_enough(loss):
    paths = ["Home > Lamps > Desk", "Food", "Food > Fruit", "Toys > Fruit"]
    assert HierLEClassifier(loss).fit(np.eye(4), paths).predict(np.eye(4)).tolist() == paths


@pytest.mark.parametrize(
    "y",
    [
        [("a", "x"), ("a",), ("b", "x > y")],
        [["a", "x"], ["a"], ["b", "x"]],
        np.array(["a > x", "a", "b > x"]),
        np.array([["a", "x"], ["a", ""], ["b", "x"]]),
        np.array([["a", "x"], ["a", None], ["b", "x"]], object),
        np.array([10, 2, 7]),
    ],
)
def test_answers_come_in_the_form_of_the_labels(y):
    model = HierLEClassifier().fit(np.eye(3), y)
    answers = model.predict(np.eye(3))
    assert type(answers) is type(y) and model.score(np.eye(3), y) == 1
    assert answers == y if isinstance(y, list) else answers.tolist() == y.tolist()


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(["a > x", "a", "b > x"], index=[5, 3, 1]),
        pd.Series([["a", "x"], ["a"], ["b", "x"]]),
        pd.DataFrame({"top": ["a", "a", "b"], "next": ["x", None, "x"]}, dtype="string"),
    ],
)
def test_labels_from_pandas(y):
    model = HierLEClassifier().fit(np.eye(3), y)
    assert model.score(np.eye(3), ["a > x", "a", "b > x"]) == model.score(np.eye(3), model.predict(np.eye(3))) == 1


@pytest.mark.parametrize("order", [1, -1])
def test_mixed_forms_are_answered_as_lists(order):
    model = HierLEClassifier().fit(np.eye(2), ["Food > Nuts", ["Toys"]][::order])
    assert model.predict(np.eye(2)) == [["Food", "Nuts"], ["Toys"]][::order]


def test_changing_an_answer_does_not_change_the_model():
    model = HierLEClassifier().fit(np.eye(2), [["a"], ["b"]])
    model.predict(np.eye(2))[0].append("x")
    assert model.predict(np.eye(2)) == [["a"], ["b"]]


def test_the_public_a_and_embedding_give_the_answers():
    model = HierLEClassifier().fit(X, PATHS)
    F, path = X @ model.coef_.T + model.intercept_, model.embedding_.point
    assert [answer[0] for answer in model.predict(X)] == np.where(F @ path("1") > F @ path("2"), "1", "2").tolist()
    assert np.mean(model.hierarchy_margin(X, PATHS) > 0) == model.score(X, PATHS)


def test_the_margin_loss_answers_with_the_best_whole_path(monkeypatch, caplog):
    monkeypatch.setattr("pipeline.stage4_hierle.paper.decoding.SCORES_PER_BLOCK", 300)
    rows = X[:, :5] / np.linalg.norm(X[:, :5] + 1, axis=1, keepdims=True)
    model = HierLEClassifier("margin").fit(rows, PATHS)
    scores = rows @ model.coef_.T + model.intercept_
    rivals = np.where(np.arange(6) == LEAVES[:, None], -np.inf, scores).max(axis=1)
    assert model.predict(rows) == [PAPER_TREE.leaf_paths[leaf] for leaf in scores.argmax(axis=1)]
    np.testing.assert_allclose(model.hierarchy_margin(rows, PATHS), scores[range(180), LEAVES] - rivals, atol=1e-5)
    assert abs(HierLEClassifier("margin", C=1e-3).fit(rows, PATHS).coef_).max() < abs(model.coef_).max() / 2
    assert not caplog.text
    HierLEClassifier("margin", max_iter=1).fit(rows, PATHS)
    assert "stopped short" in caplog.text


def test_validation_rows_tune_and_are_not_learnt_from():
    y_val = [*PATHS[40:-1], ("never", "seen")]
    tuned = HierLEClassifier("weighted").fit(X[:40], PATHS[:40], X[40:], y_val)
    fixed = HierLEClassifier("weighted", gamma=tuned.gamma_).fit(X[:40], PATHS[:40])
    assert np.array_equal(tuned.coef_, fixed.coef_)


def test_a_declared_tree_keeps_its_empty_leaves():
    model = HierLEClassifier(taxonomy=Taxonomy(["a", "b", "c > long name"])).fit(np.eye(2), np.array(["a", "b"]))
    assert model.classes_.tolist() == ["a", "b", "c > long name"] and model.coef_.shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "y", "cause"),
    [
        ({}, ["a > x", "a > x"], "one class"),
        ({}, ["a", "b", "c"], "2 rows and y has 3"),
        ({}, ["a", None], r"y\[1\].*missing"),
        ({}, ["a", np.nan], r"y\[1\].*missing"),
        ({}, [["a", "", "x"], ["b"]], r"y\[0\].*no name at level 2"),
        ({"taxonomy": Taxonomy(["a", "b"])}, ["a", "c"], r"y\[1\]: 'c' is no leaf"),
        ({"taxonomy": ["a", "b"]}, ["a", "b"], "takes a Taxonomy"),
        ({"loss": "cubic"}, ["a", "b"], "choose from linear"),
        ({"penalty": "l0"}, ["a", "b"], "choose from l2, l1, group"),
        ({"loss": "margin", "penalty": "l1"}, ["a", "b"], "only the penalty l2"),
        ({"kernel": "precomputed"}, ["a", "b"], "choose from linear, rbf"),
        ({"kernel": lambda a, b: 1.0}, ["a", "b"], r"matrix of shape \(2, 2\)"),
        ({"lam": 0}, ["a", "b"], "lam takes a positive"),
        ({"max_iter": 2.5}, ["a", "b"], "max_iter takes a positive whole"),
    ],
)
def test_bad_input_gets_a_clear_error(options, y, cause):
    with pytest.raises(InputError, match=cause):
        HierLEClassifier(**options).fit(np.eye(2), y)


@pytest.mark.parametrize("loss", ["linear", "hinge", "margin"])
@pytest.mark.parametrize("names", [range(12), [*"cdefghijkl", "a > b", "a & b"]], ids=["numbers", "strings"])
def test_decision_function_follows_classes(loss, names):
    y = list(names) * 3
    rows = np.tile(np.eye(12), (3, 1)) + np.random.default_rng(0).normal(0, 0.05, (36, 12))
    model = HierLEClassifier(loss).fit(rows, y)
    scores = model.decision_function(rows)
    assert model.classes_.tolist() == sorted(names)
    assert model.classes_[scores.argmax(axis=1)].tolist() == y
    assert top_k_accuracy_score(y, scores, k=1) == 1


def test_decision_function_is_the_hierarchy_margin_of_each_class():
    model = HierLEClassifier().fit(X, PATHS)
    margins = [model.hierarchy_margin(X, [path] * len(X)) for path in model.classes_]
    np.testing.assert_allclose(model.decision_function(X), np.transpose(margins))


@pytest.mark.parametrize("y", [[10, 2, 7], [10, 2, 2], [1, 2, 2]])
def test_decision_function_breaks_a_tie_as_predict_does(y):
    model = HierLEClassifier(penalty="l1", lam=100).fit(np.eye(3), y)
    scores = model.decision_function(np.eye(3))
    chosen = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
    assert not model.coef_.any() and model.classes_[chosen].tolist() == model.predict(np.eye(3)).tolist()


def damaged(form, index):
    matrix = csr_array(np.eye(3)).asformat(form)
    if form == "lil":
        matrix.rows[2][0] = index
    else:
        (matrix.col if form == "coo" else matrix.indices)[2] = index
    return matrix


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil"])
@pytest.mark.parametrize("index", [3, -1, 10**8])
def test_an_index_out_of_range_is_a_value_error(form, index):
    y = ["a", "b", "c"]
    model = HierLEClassifier("weighted").fit(np.eye(3), y)
    screener = DistanceCorrelationScreener(2).fit(np.eye(3), y)
    for call in (
        lambda bad: clone(model).fit(bad, y),
        lambda bad: clone(model).fit(np.eye(3), y, bad, y),
        lambda bad: model.hierarchy_margin(bad, y),
        lambda bad: clone(screener).fit(bad, y),
        model.predict,
        model.decision_function,
        screener.transform,
    ):
        with pytest.raises(ValueError, match="index out of range"):
            call(damaged(form, index))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("name", "value"), [("lam", 3), ("gamma", 0.3), ("C", 0.01), ("tol", 0.9), ("max_iter", 1)])
def test_a_parameter_either_changes_the_fit_or_warns(loss, name, value):
    rows = X[:40, :5] / 4
    fixed = {"weighted": {"gamma": 1}, "linear": {}, "margin": {}}.get(loss, {"lam": 0.01})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        usual = HierLEClassifier(loss, **fixed).fit(rows, PATHS[:40])
        changed = HierLEClassifier(loss, **fixed | {name: value}).fit(rows, PATHS[:40])
    is_ignored = not abs(usual.coef_ - changed.coef_).max()
    assert [f"ignores {name}" in str(warning.message) for warning in caught] == [True] * is_ignored


def test_labels_are_read_as_in_a_file():
    tree = Taxonomy(["Food > Fruit", "Food > Café", "Toys"], codes={"Toys": "007"})
    model = HierLEClassifier(taxonomy=tree).fit(np.eye(3), ["Fruit", "Food > Cafe\u0301", "007"])
    assert model.score(np.eye(3), ["Food > Fruit", "Food > Café", "Toys"]) == 1
    assert model.predict(np.eye(3))[[0, 2]].tolist() == ["Fruit", "007"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("loss", ["hinge", "deviance"])
def test_features_that_overflow_are_refused_and_give_no_weights_of_nan(loss, penalty):
    X = np.random.default_rng(0).normal(size=(30, 4)) * 1e160
    with pytest.raises(ValueError, match="too large to fit"):
        HierLEClassifier(loss, penalty=penalty, lam=0.1, standardise=False).fit(X, np.arange(30) % 3)
