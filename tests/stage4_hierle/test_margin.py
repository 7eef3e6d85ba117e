import copy

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from pipeline import Embedding, Taxonomy
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.stage4_hierle.margin import passes, solver, working_weights
from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import scoring_tree
from pipeline.stage4_hierle.margin.shards import Shards
from pipeline.stage4_hierle.margin.solver import Shard, Solver
from pipeline.stage4_hierle.weights import layout, matrix
from pipeline.tree.embedding import spread
from tests.trees import forking_tree, noisy_rows, ragged_tree

WIDE = Taxonomy([(f"a{i % 7}", f"b{i}") for i in range(90)])
TREES = [forking_tree(1), ragged_tree(2), ragged_tree(3), Taxonomy(["a", "b"]), Taxonomy(["x > a", "x > b"]), WIDE]


def points_and_tree(taxonomy, delta=5**0.5):
    """The leaves' points by the paper's algorithm, at the solver's scale, and the solver's form of them."""
    embedding = Embedding(taxonomy, delta)
    points = embedding.points[taxonomy.leaves].toarray()
    fork = taxonomy.parent[taxonomy.leaves]
    for _ in range(taxonomy.depth.max()):
        fork = np.where(taxonomy.n_children[fork] > 1, fork, taxonomy.parent[fork])
    return points / np.sqrt(np.median(embedding.spread[fork])), scoring_tree(taxonomy, embedding.spread)


def rows(tree, seed, n=60, n_features=25):
    X, leaves = noisy_rows(tree, n, n_features, seed)
    X *= np.random.default_rng(seed).random(X.shape) < np.linspace(0.02, 1, n_features)
    return csr_array(X / np.linalg.norm(X, axis=1, keepdims=True).clip(1e-9), dtype=np.float32), leaves


def one_each(leaves):
    return Labels(np.arange(len(leaves) + 1), leaves.astype(np.int32))


def solve(X, labels, tree, start=None, **options):
    """Return the solution, and the weights that its averaged duals give."""
    shard = Shard(X, labels, np.arange(X.shape[0]))
    solution = Solver(tree, **options).solve(shard, start)
    return solution, weights_of(shard, tree, solution.averaged)


def weights_of(shard, tree, duals):
    return matrix.Weights.from_csr(Solver(tree).product(shard, duals), None, tree.parent)


def exact(tree, C=0.5):
    return {"C": C, "tol": 1e-5, "max_iter": 5000, "n_negatives": tree.n_leaves}


def optimum(X, is_label, points, C):
    """The leaves' scores at the minimum, by L-BFGS on A in the embedding's own coordinates."""
    is_pair = is_label[:, :, None] & ~is_label[:, None, :]

    def objective(flat):
        A = flat.reshape(points.shape[1], -1)
        scores = X @ A.T @ points.T
        short = (1 - scores[:, :, None] + scores[:, None, :]).clip(0) * is_pair
        slopes = 2 * C * (short.sum(axis=1) - short.sum(axis=2))
        return (A**2).sum() / 2 + C * (short**2).sum(), (A + points.T @ slopes.T @ X).ravel()

    start = np.zeros(points.shape[1] * X.shape[1])
    flat = minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-8}).x
    return X @ flat.reshape(points.shape[1], -1).T @ points.T


def assert_same_gaps(scores, expected, atol):
    """A shift that all leaves share changes no answer."""
    assert np.ptp(expected, axis=1).max() > 0.1
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], atol=atol)


@pytest.mark.parametrize("taxonomy", TREES)
def test_the_shares_give_the_embeddings_distances(taxonomy):
    points, tree = points_and_tree(taxonomy)
    on_path = (tree.steps[: tree.n_leaves, :, None] == np.arange(len(tree.parent))).any(axis=1)
    squares = (on_path[:, None] ^ on_path[None]) @ tree.shares
    np.testing.assert_allclose(squares, ((points[:, None] - points[None]) ** 2).sum(axis=2), atol=1e-9)


@pytest.mark.parametrize("taxonomy", TREES)
@pytest.mark.parametrize("C", [0.1, 1.0])
def test_it_reaches_the_optimum_of_a_general_optimiser(taxonomy, C):
    (X, leaves), (points, tree) = rows(taxonomy, 0), points_and_tree(taxonomy)
    solution, formed = solve(X, one_each(leaves), tree, **exact(tree, C))
    expected = optimum(X.toarray(), np.eye(tree.n_leaves, dtype=bool)[leaves], points, C)
    assert solution.converged
    for weights in (formed, solution.weights):
        assert_same_gaps(weights.scores(X)[:, : tree.n_leaves], expected, 3e-3)


def test_several_labels_reach_the_optimum_too():
    taxonomy = ragged_tree(2)
    (X, _), (points, tree) = rows(taxonomy, 0), points_and_tree(taxonomy)
    is_label = np.random.default_rng(0).random((X.shape[0], tree.n_leaves)) < 0.15
    listed = csr_array(is_label)
    _, weights = solve(X, Labels(listed.indptr.astype(np.int64), listed.indices), tree, **exact(tree))
    expected = optimum(X.toarray(), is_label, points, 0.5)
    assert_same_gaps(weights.scores(X)[:, : tree.n_leaves], expected, 3e-3)


@pytest.mark.parametrize("taxonomy", TREES)
def test_the_weights_are_b_written_out_as_a_plain_sum(taxonomy):
    (X, leaves), (points, tree) = rows(taxonomy, 1), points_and_tree(taxonomy)
    solution, weights = solve(X, one_each(leaves), tree, max_iter=2)
    B = np.zeros((points.shape[1], X.shape[1]))
    for x, leaf, negatives, duals in zip(X.toarray(), leaves, *solution.averaged, strict=True):
        for negative, dual in zip(negatives, duals, strict=True):
            B += dual * np.outer(points[negative] - points[leaf], x)
    queries = csr_array(np.eye(X.shape[1], dtype=np.float32))
    assert_same_gaps(weights.scores(queries)[:, : tree.n_leaves], -B.T @ points.T, 1e-4)


def test_the_solution_is_the_mean_of_the_last_passes_steps(monkeypatch):
    (X, leaves), (_, tree) = rows(WIDE, 4), points_and_tree(WIDE)
    update, steps = passes.Passes.update, []

    def row_by_row(self, order, advance):
        for row in order[:, None]:
            update(self, row, advance)
            steps.append(copy.deepcopy(self._fixed[0].duals))

    monkeypatch.setattr(passes.Passes, "update", row_by_row)
    _, weights = solve(X, one_each(leaves), tree, tol=0, max_iter=2)
    assert len(steps) == 2 * 60
    shard = Shard(X, one_each(leaves), np.arange(60))
    scores = [weights_of(shard, tree, duals).scores(X) for duals in steps[60:]]
    mean = np.average(scores, axis=0, weights=np.arange(60) + 0.5)
    np.testing.assert_allclose(weights.scores(X), mean, atol=1e-4)
    assert np.abs(scores[-1] - mean).max() > 0.01


def test_a_partial_label_teaches_nothing_below_its_node():
    taxonomy = Taxonomy(["a > x", "a > y", "b > x", "b > y"])
    tree = scoring_tree(taxonomy, spread(taxonomy, np.ones(taxonomy.n_nodes)))
    X = csr_array(np.ones((1, 1), np.float32))
    solution, weights = solve(X, one_each(tree.numbers[[taxonomy.node_numbers["a",]]]), tree, **exact(tree))
    scores = weights.scores(X)[0, :4]
    assert set(solution.duals.negatives[0]) == {2, 3, -1}
    assert scores[0] == scores[1] > 0 > scores[2] == pytest.approx(scores[3], abs=1e-3)


def test_a_warm_start_needs_fewer_passes_and_ends_at_the_same_optimum():
    (X, leaves), (_, tree) = rows(WIDE, 3, n=200), points_and_tree(WIDE)
    options = {"tol": 1e-3, "max_iter": 500, "n_negatives": 89}
    cold, cold_weights = solve(X, one_each(leaves), tree, **options)
    early, _ = solve(X[:199], one_each(leaves[:199]), tree, **options)
    warm, warm_weights = solve(X, one_each(leaves), tree, early.duals, **options)
    assert warm.n_iter < cold.n_iter
    assert_same_gaps(warm_weights.scores(X), cold_weights.scores(X), 0.03)


@pytest.mark.parametrize("is_large", [False, True])
def test_the_number_of_threads_changes_no_bit(monkeypatch, is_large):
    monkeypatch.setattr(passes, "MIN_WORK_PER_THREAD", 1)
    if is_large:
        monkeypatch.setattr(layout, "MAX_DENSE_NODES", 50)
        monkeypatch.setattr(working_weights, "MAX_LIST_LENGTH", 12)
    random, (_, tree) = np.random.default_rng(0), points_and_tree(WIDE)
    leaves = random.integers(90, size=1500)
    X = csr_array((random.random((1500, 900)) < 0.01) / 3 + np.eye(90, 900)[leaves] / 2, dtype=np.float32)
    options = {"max_iter": 3, "min_weight": 0.008}
    first, *others = (solve(X, one_each(leaves), tree, **options, workers=workers)[0] for workers in (1, 2, 5))
    assert first.weights.shortlists == is_large
    assert (first.weights.best_leaves(X, 90, 1)[0][:, 0] == leaves).mean() > 0.95
    for solution in others:
        np.testing.assert_equal(solution.duals, first.duals)
        np.testing.assert_equal(solution.weights.buffer, first.weights.buffer)


def test_rows_that_are_all_alike_do_not_overshoot_together():
    random, (_, tree) = np.random.default_rng(0), points_and_tree(Taxonomy("ab"))
    leaves = random.integers(2, size=4000)
    X = csr_array((1 + 0.1 * random.random((4000, 6)) + 0.2 * np.eye(2, 6)[leaves]) / 2.5, dtype=np.float32)
    solution, weights = solve(X, one_each(leaves), tree)
    assert solution.converged and (weights.scores(X).argmax(axis=1) == leaves).all()


def test_the_seed_decides_the_weights_and_stopping_short_is_told():
    (X, leaves), (_, tree) = rows(WIDE, 1), points_and_tree(WIDE)
    first, again, other = (solve(X, one_each(leaves), tree, tol=1e-6, max_iter=2, seed=seed)[0] for seed in (1, 1, 2))
    assert first.duals.values.tobytes() == again.duals.values.tobytes() != other.duals.values.tobytes()
    assert (first.converged, first.n_iter) == (False, 2)


def test_pruning_drops_the_small_weights_and_no_others_however_the_product_is_split(monkeypatch):
    (X, leaves), (_, tree) = rows(WIDE, 2), points_and_tree(WIDE)
    shard, duals = Shard(X, one_each(leaves), np.arange(60)), solve(X, one_each(leaves), tree)[0].duals
    full, pruned = (Solver(tree).product(shard, duals, min_weight).toarray() for min_weight in (0, 0.02))
    assert np.count_nonzero(pruned) < 0.9 * np.count_nonzero(full)
    np.testing.assert_array_equal(pruned, full * (np.abs(full) > 0.02))
    monkeypatch.setattr(solver, "ENTRIES_PER_PRODUCT", 100)
    np.testing.assert_allclose(Solver(tree, workers=2).product(shard, duals).toarray(), full, atol=1e-6)


@pytest.mark.parametrize("failing", [0, 1])
def test_a_fault_in_one_thread_ends_the_others(monkeypatch, failing):
    monkeypatch.setattr(passes, "MIN_WORK_PER_THREAD", 1)
    (X, leaves), (_, tree) = rows(WIDE, 1), points_and_tree(WIDE)
    run_blocks = passes._run_blocks

    def faulty(*arguments):
        if arguments[-2].writer.share[0] == failing:
            raise KeyboardInterrupt
        return run_blocks(*arguments)

    monkeypatch.setattr(passes, "_run_blocks", faulty)
    with pytest.raises(KeyboardInterrupt):
        solve(X, one_each(leaves), tree, workers=2)


@pytest.mark.parametrize("is_large", [False, True])
def test_shards_reach_the_optimum_of_all_their_rows(monkeypatch, is_large):
    monkeypatch.setattr(layout, "MAX_DENSE_NODES", 1 if is_large else 1000)
    taxonomy = ragged_tree(2)
    (X, leaves), (points, tree) = rows(taxonomy, 0), points_and_tree(taxonomy, delta=1.01)
    parts = [Shard(X[k::4], one_each(leaves[k::4]), np.arange(15)) for k in range(4)]
    each = Solver(tree, 0.1, max_iter=20, n_negatives=tree.n_leaves, min_weight=1e-4)
    _, weights = Shards(parts, each, Runner(1), Clock()).fit(None, None, 0)
    expected = optimum(X.toarray(), np.eye(tree.n_leaves, dtype=bool)[leaves], points, 0.1)
    assert weights.shortlists == is_large
    assert_same_gaps(weights.scores(X)[:, : tree.n_leaves], expected, 0.15 if is_large else 0.03)  # its lists overflow
