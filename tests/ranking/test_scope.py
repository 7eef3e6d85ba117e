import numpy as np
import pytest

from pipeline.ranking.scope import Scope
from pipeline.stage4_hierle.leaf_models import Candidates

SIZES = np.array([10, 1000, 50])


def candidates(scores, leaves=(0, 1, 2)):
    return Candidates(np.tile(leaves, (len(scores), 1)), np.array(scores, np.float32))


def drawn(seed):
    return candidates(-np.sort(np.random.default_rng(seed).normal(size=(4000, 3))))


@pytest.fixture
def scope():
    return Scope.of(drawn(0), SIZES, np.ones(4000, bool), None)


@pytest.mark.parametrize("rate", [0.05, 0.3])
def test_a_cut_loses_its_share_of_rows_like_the_validation_rows(scope, rate):
    assert np.mean(scope.scores(drawn(1), SIZES, None) < rate) == pytest.approx(rate, abs=0.02)


def test_a_low_score_strong_rivals_and_a_large_leaf_each_look_less_in_scope(scope):
    plain, low, with_rivals = scope.scores(candidates([[1, 0, 0], [0.5, 0, 0], [1, 0.9, 0.8]]), SIZES, None)
    (in_large_leaf,) = scope.scores(candidates([[1, 0, 0]], (1, 0, 2)), SIZES, None)
    assert max(low, with_rivals, in_large_leaf) < plain


def test_an_update_that_doubles_every_leaf_leaves_the_scores_alone(scope):
    np.testing.assert_allclose(scope.scores(drawn(1), 2 * SIZES, None), scope.scores(drawn(1), SIZES, None), atol=0.01)
