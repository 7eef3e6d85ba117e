import numpy as np
import pytest
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import TILE
from pipeline.stage4_hierle.weights.kernels import DENSE
from pipeline.stage4_hierle.weights.matrix import Weights


@pytest.mark.parametrize("unit", [None, 1 / 64])
@pytest.mark.parametrize("n_nodes", [2, TILE - 1, TILE, TILE + 1, 500, 2000])
def test_scores_are_the_matrix_product_at_any_width(n_nodes, unit):
    random = np.random.default_rng(n_nodes)
    filled = random.random((90, n_nodes)) < random.choice([0, 0.03, 0.1, 0.9], (90, 1))
    W = random.integers(-99, 99, filled.shape) * filled / 64
    X = random.random((40, 90)) * (random.random((40, 90)) < np.linspace(0, 1, 40)[:, None])
    weights = Weights.from_csr(csr_array(W, dtype=np.float32), unit)
    for packed in (weights, weights.compacted(0)):
        assert packed.fits(90)
        np.testing.assert_allclose(packed.scores(csr_array(X, dtype=np.float32)), X @ W, atol=1e-4)


def test_weights_come_back_as_packed_or_rounded_and_clipped():
    random = np.random.default_rng(0)
    W = random.normal(size=(70, 200)) * (random.random((70, 200)) < np.linspace(0, 0.5, 70)[:, None])
    weights, rounded = (Weights.from_csr(csr_array(W, dtype=np.float32), unit) for unit in (None, 1e-4))
    assert 0 < np.sum(weights.heads[:, 1] == DENSE) < 60
    assert rounded.pool.nbytes == weights.pool.nbytes / 2
    np.testing.assert_allclose(weights.to_csr().toarray(), W, rtol=1e-6)
    np.testing.assert_allclose(rounded.to_csr().toarray(), W.clip(-3.2767, 3.2767), atol=0.51e-4)


def test_weights_that_would_be_read_out_of_bounds_do_not_fit():
    dense = Weights.from_csr(csr_array(np.ones((3, 5), np.float32)))
    assert not Weights(dense.heads, dense.pool[:15], dense.unit, dense.parent).fits(3)  # no room for the last strip
    listed = Weights.from_csr(csr_array(np.eye(3, 200, dtype=np.float32)), unit=1)
    assert listed.fits(3)
    listed.pool[0] = 200  # a node that is not there
    assert not listed.fits(3)
