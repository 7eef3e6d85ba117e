import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse import csr_array

from pipeline import Embedding, Taxonomy
from pipeline.stage4_hierle.paper.design import make_design
from pipeline.stage4_hierle.paper.fit import MAX_ITER, TOL
from pipeline.stage4_hierle.paper.objective import parents
from pipeline.stage4_hierle.paper.solvers import regularisation_path
from tests.trees import margin_matrix, noisy_rows, standardised

TREE = Taxonomy(["a", "a > x", "a > y", "b > only > x", "b > only > y", "c"])
LOSSES = {
    "hinge": lambda u: np.maximum(1 - u, 0),
    "exponential": lambda u: np.exp(-u),
    "deviance": lambda u: np.logaddexp(0, -u),
}


def objective(a, G, n, loss, lam):
    """The paper's objective for A = a, flattened; ``G @ a`` lists every margin."""
    return LOSSES[loss](G @ a).sum() / n + lam * a @ a


def path(design, leaves, embedding, loss, lams, tol=TOL, max_iter=MAX_ITER):
    shape = embedding.dimension, design.width
    return regularisation_path(parents(design, leaves, embedding, "l2"), shape, loss, lams, tol, max_iter)


def general_optimum(G, n, loss, lam):
    m, size = G.shape
    if loss != "hinge":
        return minimize(objective, np.zeros(size), (G, n, loss, lam), "BFGS", "3-point", options={"gtol": 1e-9}).x
    # The primal quadratic programme, with one slack for each margin.
    return minimize(
        lambda v: (v[size:].sum() / n + lam * v[:size] @ v[:size], np.r_[2 * lam * v[:size], np.full(m, 1 / n)]),
        np.r_[np.zeros(size), np.ones(m)],
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * size + [(0, None)] * m,
        constraints=LinearConstraint(np.hstack((G, np.eye(m))), lb=1),
        options={"ftol": 1e-13, "maxiter": 1000},
    ).x[:size]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("lam", [0.01, 0.3, 100])
def test_each_loss_reaches_a_general_optimisers_minimum(loss, lam):
    embedding = Embedding(TREE, delta=[2.3, 3])
    X, leaves = noisy_rows(TREE, 24, 3, seed=1)
    G = margin_matrix(standardised(X), leaves, embedding)
    best = general_optimum(G, 24, loss, lam)
    assert objective(best, G, 24, loss, lam) < objective(0 * best, G, 24, loss, lam) - 1e-3
    for form in (np.array, csr_array):
        A, _ = next(path(make_design(form(X)), leaves, embedding, loss, [lam], 1e-12))
        assert objective(A.ravel(), G, 24, loss, lam) == pytest.approx(objective(best, G, 24, loss, lam), rel=1e-8)
        np.testing.assert_allclose(A.ravel(), best, atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_warm_starts_in_either_direction_keep_the_promised_tolerance(loss):
    embedding = Embedding(TREE)
    X, leaves = noisy_rows(TREE, 150, 20, seed=2)
    G, design = margin_matrix(standardised(X), leaves, embedding), make_design(csr_array(X))
    lams = (100, 1, 0.1, 0.01, 0.5, 0.5)
    for lam, (A, n_iter) in zip(lams, path(design, leaves, embedding, loss, lams), strict=True):
        exact, _ = next(path(design, leaves, embedding, loss, [lam], 1e-10, 10 * MAX_ITER))
        reached, least = (objective(a.ravel(), G, 150, loss, lam) for a in (A, exact))
        assert reached == pytest.approx(least, rel=TOL) and n_iter <= MAX_ITER
    assert n_iter == 0


@pytest.mark.parametrize("loss", LOSSES)
def test_parents_with_no_rows_or_no_signal_get_zero_weights(loss):
    leaves = TREE.encode(["a", "a > x", "a > y"])
    A, n_iter = next(path(make_design(np.ones((3, 2))), leaves, Embedding(TREE), loss, [1]))
    assert n_iter <= MAX_ITER and A[:2, 0].all()
    np.testing.assert_allclose(A[2:], 0, atol=1e-9)


def test_the_exponential_loss_survives_an_outlier():
    X, leaves = noisy_rows(TREE, 60, 4, seed=3)
    X[0] = 1e4
    with np.errstate(over="raise", invalid="raise"):
        A, n_iter = next(path(make_design(X, standardise=False), leaves, Embedding(TREE), "exponential", [0.01]))
    assert np.isfinite(A).all() and n_iter <= MAX_ITER
