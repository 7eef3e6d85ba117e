from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from pipeline import Embedding, Taxonomy
from pipeline.errors import InputError
from pipeline.tree.embedding import MIN_DELTA
from tests.trees import PAPER_TREE, forking_tree, ragged_tree

r5, r15 = 5**0.5, 15**0.5


def algorithm_1(q, length):
    """The paper's construction, step by step, with the signs of its printed matrices."""
    points = np.array([[-0.5], [0.5]])
    for _ in range(2, q):
        centre = points.mean(axis=0)
        height = np.sqrt(1 - np.sum((centre - points[-1]) ** 2))
        points = np.vstack((np.pad(points, ((0, 0), (0, 1))), [*centre, height]))
    return (points - points.mean(axis=0)) * length / np.sqrt((q - 1) / (2 * q))


def algorithm_2(tree, lengths):
    points, used = np.zeros((tree.n_nodes, tree.n_leaves - 1)), 0
    for parent in range(tree.n_nodes):
        children = np.flatnonzero(tree.parent == parent)
        points[children] = points[parent]
        if len(children) > 1:
            points[children, used : used + len(children) - 1] = algorithm_1(len(children), lengths[tree.depth[parent]])
            used += len(children) - 1
    return points


def common_depths(tree):
    """The depth of the latest common ancestor of every two nodes."""
    above = np.array([[path[: len(node)] == node for node in tree.paths[1:]] for path in tree.paths[1:]], int)
    return above @ above.T


def keeps_the_hierarchy(embedding):
    distances = pdist(embedding.points[1:].toarray())
    common = common_depths(embedding.taxonomy)[np.triu_indices(embedding.taxonomy.n_nodes - 1, 1)]
    return all(distances[common == c].min() > distances[common > c].max(initial=0) for c in np.unique(common))


def test_the_printed_embedding_of_figure_1():
    printed = [
        [-1, 1, -1, -1, 1, 1, 1, -1, -1],
        [0, 0, -r5 / 5, r5 / 5, 0, 0, 0, -r5 / 5, -r5 / 5],
        [0, 0, 0, 0, -r15 / 10, r15 / 10, 0, 0, 0],
        [0, 0, 0, 0, -r5 / 10, -r5 / 10, r5 / 5, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, -1 / 5, 1 / 5],
    ]
    np.testing.assert_allclose(Embedding(PAPER_TREE).points[1:].toarray().T, printed, atol=1e-15)


def test_the_printed_simplex_of_six_classes():
    r10, r6 = 10**0.5, 6**0.5
    printed = [
        [-r15 / 5, r15 / 5, 0, 0, 0, 0],
        [-r5 / 5, -r5 / 5, 2 * r5 / 5, 0, 0, 0],
        [-r10 / 10] * 3 + [3 * r10 / 10, 0, 0],
        [-r6 / 10] * 4 + [2 * r6 / 5, 0],
        [-1 / 5] * 5 + [1],
    ]
    np.testing.assert_allclose(Embedding(Taxonomy("abcdef")).points[1:].toarray().T, printed, atol=1e-15)


def test_the_printed_distance_matrix():
    upper_rows = [
        [100, 5, 5, 105, 105, 105, 6, 6],
        [105, 105, 5, 5, 5, 106, 106],
        [20, 110, 110, 110, 1, 1],
        [110, 110, 110, 21, 21],
        [15, 15, 111, 111],
        [15, 111, 111],
        [111, 111],
        [4],
    ]
    printed = np.sqrt(np.concatenate(upper_rows)) / 5
    embedding = Embedding(PAPER_TREE)
    np.testing.assert_allclose(pdist(embedding.points[1:].toarray()), printed)
    np.testing.assert_allclose(
        [embedding.dissimilarity(*two) for two in combinations(PAPER_TREE.paths[1:], 2)], printed
    )


@pytest.mark.parametrize("seed", range(8))
def test_any_tree_gets_the_points_of_the_two_algorithms(seed):
    tree = ragged_tree(seed, n_paths=25)
    embedding = Embedding(tree, delta=[2.5, 4], top_length=3)
    points = algorithm_2(tree, [3, 3 / 2.5, 3 / 10, 3 / 40])
    steps = points - points[np.maximum(tree.parent, 0)]
    np.testing.assert_allclose(embedding.points.toarray(), points, atol=1e-14)
    np.testing.assert_allclose(embedding.along_steps(np.eye(embedding.dimension)), steps, atol=1e-14)
    np.testing.assert_allclose(embedding.sum_steps(np.eye(tree.n_nodes)), steps.T, atol=1e-14)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("delta", [MIN_DELTA, r5, (4, 2.2, 3)])
def test_isometry_and_both_hs_properties(seed, delta):
    tree = forking_tree(seed)
    embedding = Embedding(tree, delta)
    points = embedding.points[1:].toarray()
    distances, common, depth = cdist(points, points), common_depths(tree), tree.depth[1:]
    assert points.shape[1] == tree.n_leaves - 1
    for i, j in np.random.default_rng(seed).integers(len(points), size=(100, 2)):
        assert embedding.dissimilarity(tree.paths[i + 1], tree.paths[j + 1]) == pytest.approx(distances[i, j])
        np.testing.assert_allclose(distances[i, (depth == depth[j]) & (common[i] == common[i, j])], distances[i, j])
    assert keeps_the_hierarchy(embedding)


def test_a_small_delta_warns_and_can_lose_the_hierarchy(caplog):
    Embedding(PAPER_TREE, MIN_DELTA)
    assert not caplog.text
    assert not keeps_the_hierarchy(Embedding(Taxonomy(["a > x", "a > y", "b", "c"]), [1.1, 3]))
    assert "delta 1.1 is below the paper's bound of 2.1974" in caplog.text


def test_an_only_child_sits_on_its_parent_and_still_shortens_the_steps():
    embedding = Embedding(Taxonomy(["Home > Lamps > Desk", "Home > Lamps > Floor", "Toys"]))
    assert embedding.point("Home").tolist() == embedding.point("Home > Lamps").tolist() == [-1, 0]
    assert embedding.point(["Home", "Lamps", "Desk"]) == pytest.approx([-1, -1 / 5])
    assert embedding.dissimilarity("Toys", "Home > Lamps > Desk") == pytest.approx(np.hypot(2, 1 / 5))


def test_a_path_names_the_node_and_not_its_stops_here_child():
    embedding = Embedding(Taxonomy(["Food", "Food > Fruit", "Toys"]))
    assert embedding.point("Food").tolist() == [-1, 0]
    with pytest.raises(InputError, match="'Fruit' is not in the tree"):
        embedding.point("Fruit")


def test_a_very_wide_tree_needs_no_matrix_of_points():
    embedding = Embedding(Taxonomy([f"{i:05}" for i in range(30_000)]))
    assert embedding.point("00000") @ embedding.point("17000") == pytest.approx(-1 / 29_999)


@pytest.mark.parametrize("options", [{"delta": d} for d in (1, [], [3, np.nan], "3", None)] + [{"top_length": 0}])
def test_unusable_lengths_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Embedding(PAPER_TREE, **options)
