import numpy as np
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression

from pipeline.encoder import leaf_vectors, sampling
from pipeline.encoder.leaf_vectors import VECTOR_SCALE, LeafVectors, Whitening


def clusters(n=300, n_leaves=5, width=96):
    random = np.random.default_rng(0)
    leaves = np.arange(n) % n_leaves
    vectors = random.normal(size=(n_leaves, width))[leaves] * 0.3 + random.normal(size=(n, width))
    return vectors, leaves, csr_array(np.eye(n_leaves)[leaves])


def fitted(vectors, labels):
    whitening = Whitening.fit(vectors, labels)
    return LeafVectors.fit(whitening, whitening(vectors), labels)


def test_without_a_prior_the_classifier_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(leaf_vectors, "PRIOR_LENGTH", 0.0)
    vectors, leaves, labels = clusters()
    found = fitted(vectors, labels)
    X = found.rows / VECTOR_SCALE
    oracle = LogisticRegression(C=1 / leaf_vectors.PENALTY, fit_intercept=False, tol=1e-8).fit(X, leaves)
    np.testing.assert_allclose(found.scores(vectors), oracle.decision_function(X), atol=0.03)


def test_a_large_tree_gets_nearest_centroids(monkeypatch):
    monkeypatch.setattr(leaf_vectors, "MAX_TRAINED_PAIRS", 100)
    vectors, leaves, labels = clusters()
    rows = fitted(vectors, labels).rows
    means = np.array([rows[leaves == leaf].mean(axis=0) for leaf in range(5)])
    cosines = rows / VECTOR_SCALE @ (means.T / np.linalg.norm(means, axis=1))
    scores = fitted(vectors, labels).scores(vectors)
    np.testing.assert_allclose(scores, leaf_vectors.PRIOR_LENGTH * cosines, atol=0.02)


def test_the_nearest_row_is_found_with_shared_rows_and_empty_leaves():
    vectors, _, _ = clusters(40)
    labels = np.random.default_rng(1).random((40, 6)) < [0, 0.3, 0.3, 0, 0.3, 0]
    found = fitted(vectors, csr_array(labels * 1.0))
    cosines = found.rows[:7].astype(float) @ found.rows.T / VECTOR_SCALE**2
    expected = [cosines[:, members].max(axis=1) if members.any() else np.zeros(7) for members in labels.T]
    np.testing.assert_array_equal(found.nearest(vectors[:7]).T, expected)


def test_whitening_shrinks_a_direction_that_says_nothing_of_the_leaf():
    vectors, leaves, labels = clusters()
    vectors[:, :3] *= 15

    def n_right(rows):
        cosines = rows @ rows.T / np.linalg.norm(rows, axis=1) - 1e9 * np.eye(len(rows))
        return np.sum(leaves[cosines.argmax(axis=1)] == leaves)

    assert n_right(Whitening.fit(vectors, labels)(vectors).astype(float)) > 1.2 * n_right(vectors)


def test_a_leaf_gains_the_mean_of_its_guessed_texts_weighted_by_confidence(monkeypatch):
    monkeypatch.setattr(Whitening, "fit", lambda vectors, labels, centres: np.asarray)
    monkeypatch.setattr(LeafVectors, "fit", lambda whitening, rows, labels: (rows, labels.toarray()))
    names = np.array([[2.0, 0, 0], [0, 1, 0]])
    unlabelled = np.array([[0, 0, 5.0], [0, 0, 1]])
    guesses = csr_array([[0.5, 0], [0.25, 0]])
    encoded = sampling.Encoded(None, [], csr_array(np.eye(2)), np.arange(2), names, unlabelled, centres=True)
    vectors, labels = encoded.learn((), guesses)
    # The first leaf's mean is (1, 0, 0) + (0.5 + 0.25) (0, 0, 1), of length 1.25. The second has only its name.
    np.testing.assert_allclose(vectors, [*names, [0.8, 0, 0.6], [0, 1, 0]])
    np.testing.assert_array_equal(labels, [[1, 0], [0, 1], [1, 0], [0, 1]])
