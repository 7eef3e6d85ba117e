import numpy as np
import pytest
from scipy.sparse import csr_array

from pipeline import Embedding
from pipeline.stage4_hierle.centroids import centroid_weights
from pipeline.stage4_hierle.paper.closed_form import paper_b, weighted_bs
from pipeline.stage4_hierle.paper.design import make_design
from pipeline.tree.taxonomy import path_indicator
from tests.trees import noisy_rows, ragged_tree, standardised, steps_and_rivals


def triple_sum(Z, leaves, embedding, weights):
    """The paper's B: a sum over rows, levels and rivals."""
    points = embedding.points.toarray()
    B = np.zeros((embedding.dimension, Z.shape[1]))
    for z, leaf, weight in zip(Z, leaves, weights, strict=True):
        for node, rival in steps_and_rivals(embedding.taxonomy, leaf):
            B += weight * np.outer(points[rival] - points[node], z)
    return B / len(Z)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [np.array, csr_array])
def test_b_is_the_papers_triple_sum(seed, form):
    embedding = Embedding(ragged_tree(seed))
    X, leaves = noisy_rows(embedding.taxonomy, 60, 7, seed)
    for standardise, Z in ((True, standardised(X)), (False, np.column_stack((np.ones(60), X)))):
        B = paper_b(make_design(form(X), standardise), leaves, embedding)
        np.testing.assert_allclose(B, triple_sum(Z, leaves, embedding, np.ones(60)), atol=1e-13)


@pytest.mark.parametrize("gamma", [0.01, 1, 100])
def test_both_linear_losses_follow_the_papers_formulas(gamma):
    embedding = Embedding(ragged_tree(1, n_paths=200))
    X, leaves = noisy_rows(embedding.taxonomy, 80, 9, 0)
    Z, design = standardised(X), make_design(csr_array(X))
    A = -triple_sum(Z, leaves, embedding, np.ones(80)) / 2
    weights = 1 / (1 + np.linalg.norm(Z @ A.T, axis=1) ** gamma)
    (weighted,) = weighted_bs(design, leaves, embedding, [gamma])
    np.testing.assert_allclose(paper_b(design, leaves, embedding), -2 * A, atol=1e-13)
    np.testing.assert_allclose(weighted, triple_sum(Z, leaves, embedding, weights / weights.mean()), atol=1e-11)


def test_huge_rows_do_not_drive_every_weight_to_zero():
    embedding = Embedding(ragged_tree(0))
    X, leaves = noisy_rows(embedding.taxonomy, 40, 5, 0)
    (A,) = weighted_bs(make_design((X + 1) * 1e6, standardise=False), leaves, embedding, [100])
    assert np.isfinite(A).all() and A.any()


@pytest.mark.parametrize("form", [np.array, csr_array])
def test_constant_features_get_no_weight_and_the_input_is_left_alone(form):
    embedding = Embedding(ragged_tree(0))
    X, leaves = noisy_rows(embedding.taxonomy, 70, 4, 0)
    X[:, 1], X[:, 2] = 0.1, 0
    given = form(X)
    design = make_design(given)
    coef, _ = design.unfold(paper_b(design, leaves, embedding))
    assert coef.any(axis=0).tolist() == [True, False, False, True]
    assert np.array_equal(csr_array(given).toarray(), X)


@pytest.mark.parametrize("seed", range(5))
def test_the_stored_leaf_sums_are_the_weighted_b_scored_along_whole_paths(seed):
    tree, random = ragged_tree(seed), np.random.default_rng(seed)
    embedding, on_path = Embedding(tree), path_indicator(tree).toarray()
    X, leaves = noisy_rows(tree, 400, 15, seed)
    membership, scales = np.eye(tree.n_leaves)[leaves], random.uniform(0.2, 1, 15)
    stored = centroid_weights(csr_array(X.T @ membership), scales, np.ones(15), damping=1).toarray()

    a = np.ones(tree.n_nodes)  # the product of 1/N down to each node
    for node in range(1, tree.n_nodes):
        a[node] = a[tree.parent[node]] / tree.n_children[tree.parent[node]]
    weights = a[tree.leaves] / np.linalg.norm(membership.T @ (X * scales), axis=1)
    B = paper_b(make_design(X * scales, standardise=False), leaves, embedding, weights[leaves])
    A = -B[:, 1:] / 2  # these recipes have no intercept
    unit = (a * embedding.spread)[tree.parent, None]  # 0 above an only child, whose step is zero too
    by_step = np.divide(embedding.along_steps(A), unit, out=np.zeros((tree.n_nodes, 15)), where=unit > 0)

    queries = random.normal(size=(20, 15))
    along_paths, from_sums = queries @ (on_path @ by_step).T, queries @ stored
    shift = from_sums @ a[tree.leaves]
    np.testing.assert_allclose(2 * len(X) * along_paths, from_sums - shift[:, None], atol=1e-12)
