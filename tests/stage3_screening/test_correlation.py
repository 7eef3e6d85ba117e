import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.utils.estimator_checks import check_estimator

from pipeline import DistanceCorrelationScreener, Embedding, Taxonomy
from pipeline.errors import InputError
from pipeline.stage3_screening.correlation import column_correlations, presence_correlations
from pipeline.stage3_screening.screens import strongest
from pipeline.tree.embedding import leaf_distances
from tests.trees import PAPER_TREE, label_points, noisy_rows, ragged_tree


def by_definition(X, points):
    """Székely's sample distance correlation of each column, from whole distance matrices."""

    def centred(rows):
        distances = cdist(rows, rows)
        return distances - distances.mean(axis=0) - distances.mean(axis=1)[:, None] + distances.mean()

    b = centred(points)
    return [np.sqrt(np.vdot(a, b) / np.sqrt(np.vdot(a, a) * np.vdot(b, b))) for a in map(centred, X.T[:, :, None])]


@pytest.mark.parametrize("seed", range(10))
def test_the_factors_multiply_to_the_leaves_distances(seed):
    tree = ragged_tree(seed, n_paths=4 * seed)
    (members, between), points = leaf_distances(Embedding(tree)), label_points(tree, np.arange(tree.n_leaves))
    np.testing.assert_allclose((members @ between @ members.T).toarray(), cdist(points, points), atol=1e-14)


@pytest.mark.parametrize("seed", range(10))
def test_any_values_on_any_tree(seed):
    tree = ragged_tree(seed)
    X, leaves = noisy_rows(tree, 60, 6, seed)
    noise = np.random.default_rng(seed).normal(size=60)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = noise, -X[:, 1], X[:, 2] * np.sign(noise), X[:, 3] + 1e9
    expected = by_definition(X, label_points(tree, leaves))
    np.testing.assert_allclose(column_correlations(X, leaves, tree), expected, atol=1e-12)


@pytest.mark.parametrize(("dtype", "workers"), [(np.int32, 1), (np.float32, 2)])
def test_presence_needs_only_counts_by_leaf(dtype, workers, monkeypatch):
    monkeypatch.setattr("pipeline.runtime.parallel.MIN_RUN_SIZE", 7)
    tree = ragged_tree(0)
    X, leaves = noisy_rows(tree, 90, 30, seed=0)
    membership = np.eye(tree.n_leaves, dtype=int)[leaves]
    scores = presence_correlations(
        csr_array((X > 0).T @ membership, dtype=dtype), membership.sum(axis=0), tree, workers
    )
    np.testing.assert_allclose(scores, by_definition(X > 0, label_points(tree, leaves)), atol=1e-12)


def test_a_large_tree_with_counts_past_32_bits():
    tree = Taxonomy((f"{i % 2}", f"{i:05}")[: 1 + i % 2] for i in range(40_000))
    sizes = np.full(tree.n_leaves, 10**6)
    counts = csr_array([sizes * (np.arange(tree.n_leaves) == 0), sizes * (np.arange(tree.n_leaves) > 0), sizes])
    present, absent, everywhere = presence_correlations(counts, sizes, tree)
    assert present == pytest.approx(absent, rel=1e-3) and present > 0 == everywhere
    assert leaf_distances(Embedding(tree))[1].nnz < 2 * tree.n_nodes


def test_constant_columns_and_constant_labels_score_zero():
    X = np.array([[0, 5, -2, 1], [0, 5, -2, 0]])
    assert column_correlations(X, np.array([0, 3]), PAPER_TREE) == pytest.approx([0, 0, 0, 1])
    assert not column_correlations(X, np.array([3, 3]), PAPER_TREE).any()


def test_repeated_entries_and_stored_zeros_are_read_as_scipy_reads_them():
    X = csr_array(([1.0, 2.0, 0.0, 1.0, 1.0, -1.0], [0] * 6, [0, 2, 3, 4, 6]), shape=(4, 1))
    leaves = np.array([0, 1, 3, 4])
    expected = by_definition(np.array([[3], [0], [1], [0]]), label_points(PAPER_TREE, leaves))
    assert column_correlations(X, leaves, PAPER_TREE) == pytest.approx(expected) and X.nnz == 6


@pytest.mark.parametrize("n", [0, 1, 7, 39, 40, 99])
def test_the_strongest_are_those_of_a_stable_sort(n):
    scores = np.random.default_rng(n).integers(5, size=40) / 4
    assert strongest(scores, n).tolist() == sorted(np.argsort(-scores, kind="stable")[:n])


def test_the_screener_prefers_a_feature_that_splits_the_top_level():
    paths = ["a > x", "a > y", "b > x", "b > y"] * 2
    X = csr_array([[1, 1, 7], [0, 1, 7], [1, 0, 7], [0, 0, 7]] * 2)
    assert DistanceCorrelationScreener(k=1).fit(X, paths).get_support().tolist() == [False, True, False]
    assert DistanceCorrelationScreener(k="all").fit_transform(X, paths).shape == (8, 3)
    with pytest.raises(InputError, match="k takes"):
        DistanceCorrelationScreener(k=0).fit(X, paths)


def test_the_screener_passes_scikit_learns_estimator_checks():
    results = check_estimator(DistanceCorrelationScreener(k=2), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
