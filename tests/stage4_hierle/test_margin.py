import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from pipeline import Taxonomy
from pipeline.stage4_hierle.margin.solver import fit_margin
from tests.trees import forking_tree, noisy_rows, ragged_tree


def optimum(X, leaves, tree, C):
    """The leaves' weights at the minimum of the objective in margin.py, by L-BFGS."""
    shares = np.zeros((tree.n_nodes, tree.n_leaves))
    for leaf, node in enumerate(tree.leaves):
        shares[node, leaf] = 1
        while (node := tree.parent[node]) > 0:
            shares[node, leaf] = 0.5 * (tree.n_children[node] > 1)
    truth = np.eye(tree.n_leaves)[leaves]

    def objective(flat):
        W = flat.reshape(X.shape[1], -1)
        scores = X @ W @ shares
        short = (1 - (scores * truth).sum(axis=1, keepdims=True) + scores).clip(0) * (1 - truth)
        slopes = 2 * C * (short - truth * short.sum(axis=1, keepdims=True))
        return (W**2).sum() / 2 + C * (short**2).sum(), (W + X.T @ slopes @ shares.T).ravel()

    start, options = np.zeros(X.shape[1] * tree.n_nodes), {"ftol": 0, "gtol": 1e-9}
    return minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x.reshape(X.shape[1], -1) @ shares


def problem(tree, seed):
    X, leaves = noisy_rows(tree, 60, 25, seed)
    X *= np.random.default_rng(seed).random(X.shape) < np.linspace(0.02, 1, 25)
    return X / np.linalg.norm(X, axis=1, keepdims=True).clip(1e-9), leaves


WIDE = Taxonomy([(f"a{i % 7}", f"b{i}") for i in range(90)])


@pytest.mark.parametrize("tree", [forking_tree(1), ragged_tree(2), ragged_tree(3), Taxonomy(["a", "b"]), WIDE])
@pytest.mark.parametrize("C", [0.1, 1.0])
def test_it_reaches_the_optimum_of_a_general_optimiser(tree, C):
    X, leaves = problem(tree, 0)
    fit = fit_margin(X, leaves, tree, C, tol=1e-5, max_iter=5000, n_rivals=tree.n_leaves)
    expected = optimum(X, leaves, tree, C)
    assert fit.converged and np.abs(expected).max() > 0.1
    np.testing.assert_allclose(fit.leaf_weights().toarray(), expected, atol=1e-3)
    scores = fit.weights.scores(csr_array(X, dtype=np.float32))[:, : tree.n_leaves]
    np.testing.assert_allclose(scores, X @ expected, atol=2e-3)


def test_the_seed_decides_the_weights_and_stopping_short_is_told():
    X, leaves = problem(WIDE, 1)
    first, again, other = (fit_margin(X, leaves, WIDE, tol=1e-6, max_iter=2, seed=seed) for seed in (1, 1, 2))
    assert first.weights.pool.tobytes() == again.weights.pool.tobytes() != other.weights.pool.tobytes()
    assert (first.converged, first.n_iter) == (False, 2)


def test_small_weights_are_never_stored():
    X, leaves = problem(WIDE, 2)
    full, sparse = (fit_margin(X, leaves, WIDE, least_weight=least).weights.to_csr() for least in (0, 0.02))
    assert sparse.nnz < 0.7 * full.nnz
    assert np.abs(sparse.data).min() > 0.02
