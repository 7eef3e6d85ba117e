"""Each competitor against its definition, written out plainly or built from other tools."""

import numpy as np
import pytest
from experiments import hiercost, structured, svms
from experiments.protocol import Rows, Split, grams, scaled, standardised, tuned
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from pipeline.tree.taxonomy import Taxonomy

# Uneven depths, an only child and three siblings.
TREE = Taxonomy(["a > x", "a > y", "a > z", "b", "c > only > p", "c > only > q"])


def draw(n, seed, p=6):
    rng = np.random.default_rng(seed)
    leaves = np.arange(n, dtype=np.int32) % TREE.n_leaves
    return rng.normal(np.random.default_rng(0).normal(size=(TREE.n_leaves, p))[leaves], 0.7), leaves


def rows(n, seed):
    X, leaves = draw(n, seed)
    return Rows(csr_array(np.maximum(X, 0)), [TREE.leaf_paths[leaf] for leaf in leaves])


def test_features_are_standardised_by_the_training_rows():
    split = Split(rows(30, 1), rows(20, 2), rows(10, 3))
    scaler = StandardScaler().fit(split.train.X.toarray())
    train, test = (
        np.c_[scaler.transform(part.X.toarray()), np.ones(len(part.paths))] for part in (split.train, split.test)
    )
    assert standardised(split)[2] @ np.eye(7) == pytest.approx(test)
    assert grams(split)[2] == pytest.approx(test @ train.T)


def test_the_validation_rows_choose_and_the_test_rows_do_not():
    def constant_answers(train, leaves, tree, grid):
        assert len(grid) == 41 and grid[[0, 20, 40]] == pytest.approx([0.01, 1, 100])
        return [lambda X, leaf=leaf: np.full(X.shape[0], leaf) for leaf in range(tree.n_leaves)]

    # "b" is right most often, but has the symmetric loss 18, where the three leaves below "a" tie at 17.
    truth = [("b",)] * 3 + [("a", "x"), ("a", "y"), ("a", "z")] * 2
    split = Split(rows(12, 1), Rows(rows(9, 2).X, truth), Rows(rows(3, 3).X, [("b",)] * 3))
    assert tuned(scaled, constant_answers)(split) == [("a", "x")] * 3


def test_msvm_answers_alike_from_inner_products_and_from_sparse_features():
    split = Split(rows(36, 1), rows(30, 2), rows(60, 3))
    answers = []
    for prepare, kernel in (grams, "precomputed"), (scaled, "linear"):
        train, _, test = prepare(split)
        (predict,) = svms.msvm(train, TREE.encode(split.train.paths), TREE, [1.0], kernel)
        answers.append(predict(test).tolist())
    assert answers[0] == answers[1]
    assert len(set(answers[0])) > 3


@pytest.mark.parametrize(("learn", "wrap"), [(svms.shsvm, lambda machine: machine), (svms.sbsvm, OneVsRestClassifier)])
def test_machines_by_parent_equal_a_plain_walk_down_the_tree(learn, wrap):
    (X, leaves), (new, _) = draw(48, 1), draw(24, 2)
    paths = [TREE.leaf_paths[leaf] for leaf in leaves]

    def walk(x, path=()):
        if path in TREE.leaf_paths:
            return path
        below = [row for row, own in enumerate(paths) if own[: len(path)] == path]
        names = [paths[row][len(path)] for row in below]
        if len(set(names)) > 1:
            names = wrap(SVC(C=0.5, kernel="linear")).fit(X[below], names).predict([x])
        return walk(x, (*path, names[0]))

    (predict,) = learn(X @ X.T, leaves, TREE, [0.5])
    assert [TREE.leaf_paths[leaf] for leaf in predict(new @ X.T)] == [walk(x) for x in new]


def on_path(path):
    return np.array([bool(node) and path[: len(node)] == node for node in TREE.paths], float)


def against_paths(path):
    return [on_path(path) - on_path(rival) for rival in TREE.leaf_paths if rival != path]


def against_siblings(path):
    unit = dict(zip(TREE.paths, np.eye(TREE.n_nodes), strict=True))
    steps = [path[:end] for end in range(1, len(path) + 1)]
    return [
        unit[own] - unit[rival] for own in steps for rival in TREE.paths[1:] if rival[:-1] == own[:-1] and rival != own
    ]


@pytest.mark.parametrize(
    ("contests", "contrasts"),
    [(structured.path_contests, against_paths), (structured.sibling_contests, against_siblings)],
)
def test_hofsvm_and_hsvm_reach_the_optimum_of_their_quadratic_programs(contests, contrasts):
    n, cost = 18, 2.0
    X, leaves = draw(n, 1)
    margins = [
        np.array([np.outer(x, c).ravel() for c in contrasts(TREE.leaf_paths[leaf])])
        for x, leaf in zip(X, leaves, strict=True)
    ]
    constraints = np.vstack([np.c_[own, np.tile(np.eye(n)[row], (len(own), 1))] for row, own in enumerate(margins)])
    size = margins[0].shape[1]
    best = minimize(
        lambda z: (z[:size] @ z[:size] / 2 + cost * z[size:].sum(), np.r_[z[:size], np.full(n, cost)]),
        np.r_[np.zeros(size), np.ones(n)],
        jac=True,
        bounds=[(None, None)] * size + [(0, None)] * n,
        constraints=LinearConstraint(constraints, lb=1),
        method="SLSQP",
    )
    *_, coefficients = structured.solve(X @ X.T, leaves, *contests(TREE), np.array([0.1, cost]))
    w = (X.T @ coefficients).ravel()
    assert best.success and best.fun < 0.8 * cost * n
    assert w @ w / 2 + cost * sum(max(0, 1 - min(own @ w)) for own in margins) == pytest.approx(best.fun, rel=0.02)
    assert w == pytest.approx(best.x[:size], abs=0.02)


def test_a_solver_that_stops_short_says_so(monkeypatch, caplog):
    monkeypatch.setattr(structured, "MAX_PASSES", 1)
    X, leaves = draw(18, 1)
    list(structured.hsvm(X @ X.T, leaves, TREE, np.array([100.0])))
    assert "stopped short" in caplog.text


def test_hiercost_equals_a_weighted_logistic_regression_for_each_leaf():
    costs = np.array(
        [
            [5, 2, 2, 3, 5, 5],
            [2, 5, 2, 3, 5, 5],
            [2, 2, 5, 3, 5, 5],
            [3, 3, 3, 5, 4, 4],
            [5, 5, 5, 4, 5, 2],
            [5, 5, 5, 4, 2, 5],
        ]
    )
    assert hiercost.tree_costs(TREE).tolist() == costs.tolist()
    (X, leaves), (new, _) = draw(48, 1), draw(100, 2)
    machine = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-9)
    expected = [machine.fit(X, leaves == leaf, costs[leaves, leaf]).decision_function(new) for leaf in range(6)]
    *_, predict = hiercost.hiercost(aslinearoperator(X), leaves, TREE, np.array([0.01, 0.5]))
    assert predict(new).tolist() == np.argmax(expected, axis=0).tolist()
