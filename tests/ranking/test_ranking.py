import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import expit, softmax

from pipeline import Taxonomy
from pipeline.ranking import neighbours
from pipeline.ranking.confidence import Levels
from pipeline.ranking.features import SCORE_FEATURES, Shortlist
from pipeline.ranking.link import Link
from pipeline.ranking.neighbours import Neighbours
from pipeline.ranking.reranker import Reranker, inverse_temperature
from tests.trees import ragged_tree

NAMES = (*SCORE_FEATURES, "leaf_size", "length_gap")


def probabilities_after_fitting(features, is_right, multi_label, others):
    """The features are (n_rows, n_candidates, n_features)."""
    unfitted = Reranker.uncalibrated(Link.of(multi_label), Shortlist())
    return unfitted.fitted(NAMES, features.transpose(2, 0, 1), is_right, 0).probabilities(others.transpose(2, 0, 1))


def drawn(probabilities, random):
    chosen = (probabilities.cumsum(axis=1) < random.random((len(probabilities), 1))).sum(axis=1)
    return chosen[:, None] == np.arange(probabilities.shape[1])


def test_the_inverse_temperature_is_the_factor_that_made_the_labels():
    random = np.random.default_rng(0)
    scores = random.normal(size=(20_000, 6)).astype(np.float32)
    assert abs(inverse_temperature(scores, drawn(softmax(2.5 * scores, axis=1), random))[0] - 2.5) < 0.08


def test_a_few_right_answers_do_not_teach_certainty():
    features = np.zeros((5, 2, len(NAMES)), np.float32)
    features[:, 0, 0] = 1
    assert 0.7 < probabilities_after_fitting(features, features[:, :, 0] > 0, False, features)[0, 0] < 0.97


@pytest.mark.parametrize("is_multi_label", [False, True])
def test_the_network_learns_probabilities_that_the_score_alone_does_not_give(is_multi_label):
    random = np.random.default_rng(1)
    features = random.normal(size=(8000, 5, len(NAMES))).astype(np.float32)
    logits = features[:, :, 0] + 2 * np.abs(features[:, :, 1]) - features[:, :, 2] - 2
    true = expit(logits) if is_multi_label else softmax(logits, axis=1)
    is_right = random.random(true.shape) < true if is_multi_label else drawn(true, random)
    found = probabilities_after_fitting(features[:6000], is_right[:6000], is_multi_label, features[6000:])
    by_score = expit(features[6000:, :, 0]) if is_multi_label else softmax(features[6000:, :, 0], axis=1)
    assert np.abs(found - true[6000:]).mean() < 0.03
    assert np.abs(by_score - true[6000:]).mean() > 0.1


def test_a_levels_confidence_is_the_sum_over_the_paths_that_begin_so():
    for seed in range(20):
        tree, random = ragged_tree(seed), np.random.default_rng(seed)
        n = tree.n_leaves
        listed = np.array([random.permutation(n)[:4] for _ in range(n)], np.int32)
        given = random.dirichlet(np.ones(5), n).astype(np.float32)
        every = np.repeat(given[:, 4:] / (n - 4), n, axis=1)  # the leaves that are not listed share the rest
        np.put_along_axis(every, listed, given[:, :4], axis=1)
        confidences = Levels.of(tree).confidence(Link(), np.arange(n), listed, given[:, :4])
        for path, row, found in zip(tree.leaf_paths, every, confidences, strict=True):
            below = [[other[:end] == path[:end] for other in tree.leaf_paths] for end in range(1, len(path) + 1)]
            np.testing.assert_allclose(found[: len(path)], np.array(below) @ row, atol=1e-6)
            assert np.isnan(found[len(path) :]).all()


def test_an_ancestor_counts_what_lies_below_it_by_any_route():
    tree = Taxonomy(["Food > Hampers", "Food > Nuts", "Gifts > Cards"], other_parents={"Food > Hampers": ["Gifts"]})
    leaves, probabilities = np.array([[2, 0, 1]], np.int32), np.array([[0.5, 0.3, 0.2]], np.float32)
    levels = Levels.of(tree)
    np.testing.assert_allclose(levels.confidence(Link(), leaves[:, 0], leaves, probabilities), [[0.8, 0.5]], atol=1e-6)
    np.testing.assert_allclose(
        levels.confidence(Link(0.5), leaves[:, 0], leaves, probabilities), [[0.65, 0.5]], atol=1e-6
    )


def test_neighbours_are_the_plain_cosines_over_the_rare_terms(monkeypatch):
    random = np.random.default_rng(3)
    X = random.random((80, 50)) * (random.random((80, 50)) < np.linspace(0.6, 0.05, 50))
    X = X[:, np.argsort(-(X[:60] > 0).sum(axis=0))]
    known, texts, leaves = X[:60], X[60:], np.arange(60) % 6
    frequency, to_tf_idf = (known > 0).sum(axis=0), random.uniform(0.5, 2, 50).astype(np.float32)
    monkeypatch.setattr(neighbours, "MAX_POSTINGS", frequency[10:].sum())
    index = Neighbours.of(csr_array(known, dtype=np.float32), np.arange(60), leaves, to_tf_idf, 1.0)
    lists = np.array([random.permutation(6)[:3] for _ in texts], np.int32)
    found = index.measures(csr_array(texts, dtype=np.float32), lists, 6)
    known, texts = (
        (rows * to_tf_idf / np.linalg.norm(rows * to_tf_idf, axis=1, keepdims=True))[:, 10:] for rows in (known, texts)
    )
    for text, listed, measures in zip(texts, lists, found, strict=True):
        for leaf, measured in zip(listed, measures, strict=True):
            own = known[leaves == leaf]
            np.testing.assert_allclose(measured, [*np.sort(own @ text)[:-3:-1], text**2 @ own.any(axis=0)], atol=5e-3)
