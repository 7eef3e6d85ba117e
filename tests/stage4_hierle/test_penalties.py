import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from pipeline import Embedding, HierLEClassifier, Taxonomy
from pipeline.stage4_hierle.paper.fit import first_nearly_best
from scripts.experiments.data import example_1
from tests.trees import PAPER_TREE, margin_matrix, noisy_rows, standardised, steps_and_rivals

TREE = Taxonomy(["a", "a > x", "a > y", "b > only > x", "b > only > y", "c"])
PARENTS = [slice(0, 2), slice(2, 4), slice(4, 5)]  # the coordinates of the root, of a and of b > only
LOSSES = {
    "linear": lambda u: -u,
    "hinge": lambda u: np.maximum(1 - u, 0),
    "exponential": lambda u: np.exp(-u),
    "deviance": lambda u: np.logaddexp(0, -u),
}


def groups_and_weights(penalty, leaves, width):
    """The entries of A.ravel() that share a norm, and their weights, from the contrasts written out."""
    points = Embedding(TREE).points.toarray()
    C = np.array([sum(points[rival] - points[own] for own, rival in steps_and_rivals(TREE, y)) for y in leaves])
    entries = np.arange(5 * width).reshape(5, width)
    for rows in PARENTS:
        for group in entries[rows].T if penalty == "group" else entries[rows].reshape(-1, 1):
            yield group, np.sqrt(np.mean(C[:, rows] ** 2) * len(group))


def general_optimum(G, row_weights, loss, lam, groups):
    """SLSQP, with a bound t on each group's norm and, for the hinge loss, a slack for each margin."""
    m, size = G.shape
    n_slacks = m if loss == "hinge" else 0
    weights = np.array([weight for _, weight in groups])

    def objective(v):
        a, t, slacks = np.split(v, [size, size + len(groups)])
        return row_weights @ (slacks if n_slacks else LOSSES[loss](G @ a)) + lam * (a @ a + weights @ t)

    def constraints(v):
        a, t, slacks = np.split(v, [size, size + len(groups)])
        norms = np.array([np.sqrt(a[group] @ a[group] + 1e-12) for group, _ in groups])
        return np.concatenate((t - norms, slacks, slacks - 1 + (G @ a)[:n_slacks]))

    start = np.r_[np.zeros(size), np.ones(len(groups) + n_slacks)]
    options = {"ftol": 1e-11, "maxiter": 500}
    bounded = {"type": "ineq", "fun": constraints}
    return minimize(objective, start, method="SLSQP", constraints=bounded, options=options).x[:size]


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize("loss", [*LOSSES, "weighted"])
def test_each_loss_and_penalty_reaches_a_general_optimisers_minimum(loss, penalty):
    n, lam = 14, 0.15
    X, leaves = noisy_rows(TREE, n, 3, seed=1)
    Z, paths = standardised(X), [TREE.leaf_paths[leaf] for leaf in leaves]
    G, groups = margin_matrix(Z, leaves, Embedding(TREE)), list(groups_and_weights(penalty, leaves, 4))
    by_row, options, plain = np.ones(n), {}, "linear" if loss == "weighted" else loss
    if loss == "weighted":
        by_row = 1 / (1 + np.linalg.norm(Z @ G.sum(axis=0).reshape(5, 4).T / (2 * n), axis=1) ** 2)
        options = {"gamma": 2}
    elif loss != "linear":
        options = {"tol": 1e-10}
    row_weights = np.repeat(by_row / by_row.sum(), [len(list(steps_and_rivals(TREE, y))) for y in leaves])

    def objective(a):
        norm = sum(weight * np.linalg.norm(a[group]) for group, weight in groups)
        return row_weights @ LOSSES[plain](G @ a) + lam * (a @ a + norm)

    best = general_optimum(G, row_weights, plain, lam, groups)
    for form in (np.array, csr_array):
        model = HierLEClassifier(loss, penalty=penalty, taxonomy=TREE, lam=lam, **options).fit(form(X), paths)
        a = np.column_stack((model.intercept_ + model.coef_ @ X.mean(axis=0), model.coef_ * X.std(axis=0))).ravel()
        assert 0 < np.mean(model.coef_ == 0) < 1
        assert objective(a) <= objective(best) + 1e-9
        np.testing.assert_allclose(a, best, atol=2e-3)


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize("loss", ["linear", "deviance"])
def test_the_true_features_of_example_1_are_found_among_noise(loss, penalty):
    split = example_1(np.random.default_rng(0), k=3, p=112, n=400)  # only the first 12 columns have a signal
    rows = split.train.X, split.train.paths, split.validation.X, split.validation.paths
    sparse, dense = (HierLEClassifier(loss, penalty=each).fit(*rows) for each in (penalty, "l2"))
    used = sparse.coef_.any(axis=0)
    assert used[:12].all() and used[12:].sum() <= 20
    assert sparse.score(split.test.X, split.test.paths) > dense.score(split.test.X, split.test.paths) + 0.08


@pytest.mark.parametrize(("penalty", "is_invariant"), [("group", True), ("l1", False)])
def test_only_the_group_penalty_is_blind_to_the_order_of_siblings(penalty, is_invariant):
    X, leaves = noisy_rows(Taxonomy("abcd"), 80, 6, seed=0)
    margins = [
        HierLEClassifier("deviance", penalty=penalty, lam=0.1, tol=1e-12).fit(X, y).hierarchy_margin(X, y)
        for y in (np.array([*"abcd"])[leaves], np.array([*"dacb"])[leaves])
    ]
    assert np.allclose(*margins, atol=1e-4) == is_invariant


def test_tuning_does_not_depend_on_the_scale_of_the_features():
    X, leaves = noisy_rows(PAPER_TREE, 200, 30, seed=0)
    X -= X.mean(axis=0)
    small, large = (HierLEClassifier(penalty="group", standardise=False).fit(X * k, leaves) for k in (1e3, 1e6))
    assert large.lam_ == pytest.approx(1000 * small.lam_) and small.score(X * 1e3, leaves) > 0.7


@pytest.mark.parametrize("loss", ["weighted", "hinge", "exponential"])
def test_few_rows_and_leaves_without_rows_are_enough(loss, caplog):
    paths = ["a", "a > x", "c"]
    model = HierLEClassifier(loss, penalty="group", taxonomy=TREE).fit(np.eye(3), paths)
    assert model.predict(np.eye(3)).tolist() == paths and not caplog.text


@pytest.mark.parametrize("loss", ["hinge", "deviance"])
def test_a_solver_that_stops_short_says_so(loss, caplog):
    HierLEClassifier(loss, penalty="l1", lam=1e-3, max_iter=1).fit(*noisy_rows(PAPER_TREE, 100, 10, seed=0))
    assert "stopped short" in caplog.text


def test_the_first_fit_within_a_standard_error_of_the_best_is_chosen():
    best = np.array([0, 0, 0, 1])
    # The excess has the mean 0.75 and the error 0.22; then the mean 0.25 and the error 0.41.
    assert first_nearly_best([np.array([1, 1, 1, 1]), np.array([1, 1, 0, 0]), best]) == 1
