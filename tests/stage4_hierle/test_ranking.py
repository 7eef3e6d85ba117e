import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax

from pipeline.stage4_hierle.confidence import level_confidence, level_ranges
from pipeline.stage4_hierle.reranking import neighbours
from pipeline.stage4_hierle.reranking.neighbours import Neighbours
from pipeline.stage4_hierle.reranking.reranker import fit_reranker, sharpness
from pipeline.stage4_hierle.scorer import SIZES, best_leaves
from tests.trees import ragged_tree


def draw(chances, random):
    return (chances.cumsum(axis=1) < random.random((len(chances), 1))).sum(axis=1)


def test_sharpness_recovers_the_factor_that_made_the_labels():
    random = np.random.default_rng(0)
    scores = random.normal(size=(20_000, 6)).astype(np.float32)
    assert abs(sharpness(scores, draw(softmax(2.5 * scores, axis=1), random))[0] - 2.5) < 0.08


def test_a_few_right_answers_do_not_teach_certainty():
    clues = np.zeros((5, 2, SIZES), np.float32)
    clues[:, 0, 0] = 1
    assert 0.7 < fit_reranker(clues, np.zeros(5, int), 0).probabilities(clues)[0, 0] < 0.97


def test_the_network_learns_probabilities_that_no_softmax_of_the_score_gives():
    random = np.random.default_rng(1)
    clues = random.normal(size=(8000, 5, SIZES)).astype(np.float32)
    true = softmax(clues[:, :, 0] + 2 * np.abs(clues[:, :, 1]) - clues[:, :, 2], axis=1)
    ranker = fit_reranker(clues[:6000], draw(true, random)[:6000], 0)
    plain = softmax(ranker.sharpness * clues[6000:, :, 0], axis=1)
    assert (
        np.abs(ranker.probabilities(clues[6000:]) - true[6000:]).mean()
        < 0.03
        < 0.1
        < np.abs(plain - true[6000:]).mean()
    )


@pytest.mark.parametrize("n_values", [1, 6, 10_000])
@pytest.mark.parametrize("n_leaves", [2, 30, 32, 33, 700])
def test_best_leaves_is_a_stable_sort(n_leaves, n_values):
    scores = np.random.default_rng(2).integers(0, n_values, (50, n_leaves)).astype(np.float32) - 3
    for k in (1, 10, 32, 99):
        np.testing.assert_array_equal(best_leaves(scores, k), np.argsort(-scores, axis=1, kind="stable")[:, :k])


def test_a_levels_confidence_is_the_sum_over_the_paths_that_begin_so():
    for seed in range(20):
        tree = ragged_tree(seed)
        chances = np.random.default_rng(seed).dirichlet(np.ones(tree.n_leaves), tree.n_leaves).astype(np.float32)
        for path, row, found in zip(
            tree.leaf_paths, chances, level_confidence(chances, level_ranges(tree)), strict=True
        ):
            below = [[other[:end] == path[:end] for other in tree.leaf_paths] for end in range(1, len(path) + 1)]
            np.testing.assert_allclose(found[: len(path)], np.array(below) @ row, atol=1e-6)
            assert np.isnan(found[len(path) :]).all()


def test_neighbours_are_the_plain_cosines_over_the_rare_terms(monkeypatch):
    random = np.random.default_rng(3)
    X = random.random((80, 50)) * (random.random((80, 50)) < np.linspace(0.6, 0.05, 50))
    X = X[:, np.argsort(-(X[:60] > 0).sum(axis=0))]
    known, texts, leaves = X[:60], X[60:], np.arange(60) % 6
    frequency, lift = (known > 0).sum(axis=0), random.uniform(0.5, 2, 50).astype(np.float32)
    monkeypatch.setattr(neighbours, "MAX_ENTRIES", frequency[10:].sum())
    index = Neighbours.of(csr_array(known, dtype=np.float32), leaves, frequency, lift)
    lists = np.array([random.permutation(6)[:3] for _ in texts], np.int32)
    found = index.measures(csr_array(texts, dtype=np.float32), lists, 6)
    known, texts = (
        (rows * lift / np.linalg.norm(rows * lift, axis=1, keepdims=True))[:, 10:] for rows in (known, texts)
    )
    for text, listed, measures in zip(texts, lists, found, strict=True):
        for leaf, measured in zip(listed, measures, strict=True):
            own = known[leaves == leaf]
            np.testing.assert_allclose(measured, [*np.sort(own @ text)[:-3:-1], text**2 @ own.any(axis=0)], atol=5e-3)
