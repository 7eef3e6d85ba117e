import json
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array, random_array

from pipeline import Embedding, Taxonomy
from pipeline.errors import InputError
from pipeline.settings import PAPER_LOSSES
from pipeline.stage4_hierle.paper.decoding import top_down
from pipeline.stage4_hierle.paper.fit import GRID, PaperFit, Problem
from scripts.experiments.runs import score_paths
from tests.trees import PAPER_TREE, noisy_rows, ragged_tree, steps_and_rivals


def mapped(fit, X):
    return X @ fit.coef.T + fit.intercept


@pytest.mark.parametrize("seed", range(5))
def test_top_down_by_inner_product_is_top_down_by_distance(seed):
    tree = ragged_tree(seed)
    embedding = Embedding(tree)
    points, F = embedding.points.toarray(), np.random.default_rng(seed).normal(size=(100, embedding.dimension))
    nearest = []
    for f in F:
        node = 0
        while tree.n_children[node]:
            children = np.flatnonzero(tree.parent == node)
            node = children[np.linalg.norm(points[children] - f, axis=1).argmin()]
        nearest.append(node)
    assert tree.leaves[top_down(F @ points.T, tree)].tolist() == nearest
    assert tree.leaves[top_down(embedding.along_steps(F.T).T, tree)].tolist() == nearest


@pytest.mark.parametrize("seed", range(5))
def test_ties_go_to_the_first_child_at_every_step(seed):
    tree = ragged_tree(seed)
    scores = np.random.default_rng(seed).integers(2, size=(100, tree.n_nodes)).astype(float)
    for row, leaf in zip(scores, top_down(scores, tree), strict=True):
        node = 0
        while tree.n_children[node]:
            node = max(np.flatnonzero(tree.parent == node), key=row.__getitem__)
        assert tree.leaves[leaf] == node


def test_a_tie_goes_to_the_first_child_and_a_wrong_shape_is_refused():
    assert top_down(np.zeros((1, 10), np.float32), PAPER_TREE).tolist() == [0]
    with pytest.raises(ValueError, match="10 nodes"):
        top_down(np.zeros((1, 9)), PAPER_TREE)


def test_the_hierarchy_margin_is_the_papers_and_is_positive_for_right_answers(monkeypatch):
    monkeypatch.setattr("pipeline.stage4_hierle.paper.decoding.SCORES_PER_BLOCK", 500)
    tree = ragged_tree(3)
    X, leaves = noisy_rows(tree, 150, 12, seed=0)
    fit = Problem(Embedding(tree)).fit(X, leaves)
    products = mapped(fit, X) @ fit.embedding.points.T
    plain = [
        min(g[own] - g[rival] for own, rival in steps_and_rivals(tree, y))
        for g, y in zip(products, leaves, strict=True)
    ]
    margins, right = fit.leaf_scores(X)[np.arange(150), leaves], fit.predict(X) == leaves
    np.testing.assert_allclose(margins, plain, atol=1e-12)
    assert np.array_equal(margins > 0, right) and 0 < right.mean() < 1


def test_the_linear_losss_answers_depend_on_neither_penalty_nor_top_length():
    tree = ragged_tree(0)
    X, leaves = noisy_rows(tree, 300, 12, seed=0)
    usual = Problem(Embedding(tree)).fit(X, leaves)
    other = Problem(Embedding(tree, top_length=7), lam=0.02).fit(X, leaves)
    np.testing.assert_allclose(other.coef, usual.coef * 7 / 0.02, atol=1e-10)
    assert np.array_equal(other.predict(X), usual.predict(X)) and len(set(usual.predict(X))) > 5


@pytest.mark.parametrize("loss", ["linear", "exponential", "deviance"])
def test_differentiable_losses_recover_the_bayes_path(loss):
    # x takes six values, and the rows are its exact joint distribution with y, in hundredths. With a feature for
    # each value the linear maps are all the functions of x, so a vanishing penalty leaves the population's minimiser.
    chances = np.array(
        [
            [30, 10, 15, 20, 15, 10],
            [14, 24, 20, 10, 10, 22],
            [14, 14, 30, 28, 7, 7],
            [20, 20, 5, 25, 15, 15],
            [5, 5, 30, 25, 31, 4],
            [19, 19, 10, 16, 16, 20],
        ]
    )
    values, leaves = np.divmod(np.repeat(np.arange(36), chances.ravel()), 6)
    fit = Problem(Embedding(PAPER_TREE), loss, lam=1e-7, standardise=False, tol=1e-10).fit(np.eye(6)[values], leaves)
    if loss == "linear":  # its penalty never vanishes, and would share the intercept between the values
        fit = PaperFit(fit.embedding, fit.coef, 0 * fit.intercept, {})
    assert fit.predict(np.eye(6)).tolist() == chances.argmax(axis=1).tolist() == list(range(6))


@pytest.mark.parametrize(("loss", "name", "key"), [("weighted", "gamma", "gamma"), ("hinge", "lam", "lambda")])
def test_tuning_takes_the_grids_best_value_on_the_validation_rows(loss, name, key):
    tree = ragged_tree(1, n_paths=6)
    X, leaves = noisy_rows(tree, 260, 10, seed=4)
    embedding, train, held = Embedding(tree), (X[:60], leaves[:60]), (X[60:], leaves[60:])

    def symmetric_loss(fit):
        pairs = ([tree.leaf_paths[leaf] for leaf in side] for side in (held[1], fit.predict(held[0])))
        return score_paths(*pairs, tree.leaf_paths)["symmetric"]

    one_by_one = {value: Problem(embedding, loss, tol=1e-9, **{name: value}).fit(*train) for value in GRID}
    losses = {value: symmetric_loss(fit) for value, fit in one_by_one.items()}
    tuned = Problem(embedding, loss, tol=1e-9).fit(*train, held)
    assert (len(GRID), GRID[0], GRID[20], GRID[-1]) == (41, 0.01, 1, 100)
    assert losses[tuned.chosen[key]] == min(losses.values()) < max(losses.values())
    np.testing.assert_allclose(tuned.coef, one_by_one[tuned.chosen[key]].coef, atol=1e-3)


@pytest.mark.parametrize("loss", PAPER_LOSSES)
def test_without_validation_rows_the_final_fit_uses_every_row(loss):
    tree = ragged_tree(2)
    X, leaves = noisy_rows(tree, 200, 25, seed=0)
    fit = Problem(Embedding(tree), loss).fit(csr_array(X), leaves, seed=1)
    chosen = json.loads(json.dumps(fit.chosen))
    direct = Problem(fit.embedding, loss, chosen["lambda"], chosen.get("gamma")).fit(X, leaves)
    np.testing.assert_allclose(mapped(fit, X), mapped(direct, X), atol=0.05)
    W, b = fit.node_weights()
    assert (W.dtype, W.shape, b.shape) == (np.float32, (25, tree.n_nodes), (tree.n_nodes,))
    assert np.array_equal(top_down(X @ W + b, tree), fit.predict(X))
    assert np.mean(fit.predict(X) == leaves) > 0.7


def test_scores_too_small_for_float32_keep_their_order():
    fit = PaperFit(Embedding(Taxonomy(["a > x", "a > y", "b"])), np.array([[-1], [1e-90]]), np.zeros(2), {})
    W, b = fit.node_weights()
    assert top_down(np.ones((1, 1), np.float32) @ W + b, fit.embedding.taxonomy).tolist() == [1]


@pytest.mark.parametrize("loss", PAPER_LOSSES)
def test_sparse_rows_are_never_made_dense(loss):
    X = random_array((4000, 5000), density=2e-4, format="csr", rng=0)
    problem = Problem(Embedding(PAPER_TREE), loss, lam=1, gamma=1)
    problem.fit(X[:20], np.arange(20) % 6).predict(X[:20])  # compiles
    tracemalloc.start()
    problem.fit(X, np.arange(4000) % 6).predict(X)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 4000 * 5000 / 2


@pytest.mark.parametrize("loss", ["hinge", "deviance"])
def test_a_solver_that_stops_short_says_so(loss, caplog):
    X, leaves = noisy_rows(PAPER_TREE, 100, 10, seed=0)
    Problem(Embedding(PAPER_TREE), loss, lam=0.01).fit(X, leaves)
    assert not caplog.text
    Problem(Embedding(PAPER_TREE), loss, lam=0.01, max_iter=1).fit(X, leaves)
    assert "stopped short" in caplog.text


def test_a_model_too_large_to_hold_is_refused_at_once():
    with pytest.raises(InputError, match="screen down"):
        Problem(Embedding(PAPER_TREE)).fit(csr_array((6, 50_000_000)), np.arange(6))
