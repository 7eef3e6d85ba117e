from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import TILE
from pipeline.stage4_hierle.weights import scoring
from pipeline.stage4_hierle.weights.layout import DENSE, MAX_DENSE_NODES, MAX_LIST_LENGTH
from pipeline.stage4_hierle.weights.matrix import Weights


def sparse(values):
    return csr_array(values, dtype=np.float32)


@pytest.mark.parametrize("scale", [None, 1 / 64])
@pytest.mark.parametrize("n_nodes", [2, TILE - 1, TILE, TILE + 1, 500, 2000])
def test_scores_are_the_matrix_product_at_any_width(n_nodes, scale):
    random = np.random.default_rng(n_nodes)
    filled = random.random((90, n_nodes)) < random.choice([0, 0.03, 0.1, 0.9], (90, 1))
    W = random.integers(-99, 99, filled.shape) * filled / 64
    X = random.random((40, 90)) * (random.random((40, 90)) < np.linspace(0, 1, 40)[:, None])
    weights = Weights.from_csr(sparse(W), scale)
    assert weights.fits(90)
    np.testing.assert_allclose(weights.scores(sparse(X)), X @ W, atol=1e-4)


def test_weights_come_back_as_packed_or_rounded_and_clipped():
    random = np.random.default_rng(0)
    W = random.normal(size=(70, 200)) * (random.random((70, 200)) < np.linspace(0, 0.5, 70)[:, None])
    weights, rounded = (Weights.from_csr(sparse(W), scale) for scale in (None, 1e-4))
    assert 0 < np.sum(weights.row_index[:, 1] == DENSE) < 60
    assert rounded.buffer.nbytes == weights.buffer.nbytes / 2
    np.testing.assert_allclose(weights.to_csr().toarray(), W, rtol=1e-6)
    np.testing.assert_allclose(rounded.to_csr().toarray(), W.clip(-3.2767, 3.2767), atol=0.51e-4)


@pytest.mark.parametrize("n_values", [1, 6, 10_000])
@pytest.mark.parametrize("n_leaves", [2, 30, 32, 33, 700])
def test_the_best_leaves_are_those_of_a_stable_sort(n_leaves, n_values):
    scores = np.random.default_rng(2).integers(0, n_values, (50, n_leaves)) - 3
    for k in (1, 10, 32, 99):
        leaves, _ = Weights.from_csr(sparse(scores)).best_leaves(sparse(np.eye(50)), n_leaves, k)
        np.testing.assert_array_equal(leaves, np.argsort(-scores, axis=1, kind="stable")[:, :k])


def test_on_a_large_tree_a_term_keeps_its_strongest_weights_and_only_a_shortlist_is_scored():
    random, n_nodes = np.random.default_rng(0), MAX_DENSE_NODES + 1
    W = np.zeros((30, n_nodes))
    W[:29] = [random.permutation(n_nodes) / n_nodes for _ in range(29)]
    W[29, [9000, 9001]] = 7, 8  # the one rare term
    weights = Weights.from_csr(sparse(W), 1 / 2048)
    kept = weights.to_csr().toarray()
    assert (np.count_nonzero(kept[:29], axis=1) == MAX_LIST_LENGTH).all() and kept[kept > 0].min() > 0.97

    X = sparse([np.ones(30), np.zeros(30), np.eye(30)[29]])
    leaves, scores = weights.best_leaves(X, n_nodes, 20)
    assert leaves[0, :2].tolist() == leaves[2, :2].tolist() == [9001, 9000]
    assert all(len(set(row)) == 20 for row in leaves.tolist())
    np.testing.assert_allclose(scores, np.take_along_axis(X @ kept, leaves, axis=1), atol=1e-4)
    assert np.isin(leaves[0], np.nonzero(kept[[*range(scoring.SHORTLIST_ENTRIES // MAX_LIST_LENGTH + 1), 29]])[1]).all()


def test_weights_that_would_be_read_out_of_bounds_do_not_fit():
    dense = Weights.from_csr(sparse(np.ones((3, 5))))
    assert dense.fits(3) and not replace(dense, buffer=dense.buffer[:15]).fits(3)  # no room for the last tile
    listed = Weights.from_csr(sparse(np.eye(3, 200)), scale=1)
    assert listed.fits(3)
    listed.buffer[0] = 200  # a node that is not there
    assert not listed.fits(3)
