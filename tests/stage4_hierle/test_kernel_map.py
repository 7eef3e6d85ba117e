import pickle
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import KernelCenterer

from pipeline import HierLEClassifier
from pipeline.stage4_hierle.estimator.classifier import LOSSES
from pipeline.stage4_hierle.estimator.kernel_map import KERNELS
from tests.trees import PAPER_TREE, noisy_rows, steps_and_rivals


def rings(n, seed):
    """An inner and an outer ring, each split into two pairs of opposite arcs. Every leaf is symmetric about 0."""
    random = np.random.default_rng(seed)
    ring, arc = random.integers(2, size=n), random.integers(4, size=n)
    angle, radius = (arc + random.uniform(0.1, 0.9, n)) * np.pi / 2, random.normal(1 + 2 * ring, 0.15)
    X = radius[:, None] * np.column_stack((np.cos(angle), np.sin(angle)))
    return X, np.array([f"ring {r} > arcs {a % 2}" for r, a in zip(ring, arc, strict=True)])


@pytest.mark.parametrize("loss", LOSSES)
def test_a_kernel_solves_a_tree_that_no_linear_model_can(loss):
    train, test = rings(150, seed=0), rings(400, seed=1)
    assert HierLEClassifier(loss, kernel="rbf").fit(*train).score(*test) > 0.97
    assert HierLEClassifier(loss).fit(*train).score(*test) < 0.5


def test_the_fit_is_the_optimum_over_all_the_kernels_functions():
    """By the representer theorem f = Kβ + b, and a general optimiser finds β and b from the kernel matrix alone."""
    n, lam, kernel = 16, 0.05, partial(rbf_kernel, gamma=0.1)
    X, leaves = noisy_rows(PAPER_TREE, n + 10, 3, seed=0)
    paths = [PAPER_TREE.leaf_paths[leaf] for leaf in leaves]
    options = {"kernel": kernel, "taxonomy": PAPER_TREE, "lam": lam, "standardise": False, "tol": 1e-12}
    model = HierLEClassifier("deviance", **options).fit(X[:n], paths[:n])
    K = KernelCenterer().fit(kernel(X[:n])).transform(kernel(X, X[:n]))
    K *= n / np.diag(K).mean()
    points = model.embedding_.points.toarray()
    terms = [
        (i, points[own] - points[rival]) for i, y in enumerate(leaves) for own, rival in steps_and_rivals(PAPER_TREE, y)
    ]
    rows, contrasts = map(np.array, zip(*terms, strict=True))

    def margins(v):
        return np.sum((K @ v[5:].reshape(n, 5) + v[:5])[rows] * contrasts, axis=1)

    def objective(v):
        beta = v[5:].reshape(n, 5)
        return np.logaddexp(0, -margins(v)[rows < n]).sum() / n + lam * (np.vdot(beta, K[:n] @ beta) + v[:5] @ v[:5])

    best = margins(minimize(objective, np.zeros(5 * n + 5), method="BFGS", options={"gtol": 1e-6}).x)
    np.testing.assert_allclose(
        model.hierarchy_margin(X, paths), [best[rows == i].min() for i in range(len(X))], atol=2e-3
    )


def test_a_sample_of_landmarks_serves_for_many_rows(monkeypatch):
    monkeypatch.setattr("pipeline.stage4_hierle.estimator.kernel_map.MAX_LANDMARKS", 60)
    monkeypatch.setattr("pipeline.stage4_hierle.paper.decoding.SCORES_PER_BLOCK", 6000)
    model = pickle.loads(pickle.dumps(HierLEClassifier(kernel="rbf", penalty="group").fit(*rings(500, seed=0))))
    assert model.coef_.shape[1] <= 60 and model.n_features_in_ == 2 and model.score(*rings(400, seed=1)) > 0.95


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("form", [np.array, csr_array])
def test_a_rows_scores_depend_on_neither_its_form_nor_its_batch(kernel, form):
    X, leaves = noisy_rows(PAPER_TREE, 90, 12, seed=0)
    model = HierLEClassifier(kernel=kernel).fit(form(X[:60]), leaves[:60])
    np.testing.assert_allclose(model.decision_function(csr_array(X[70:])), model.decision_function(X)[70:], atol=1e-7)
    assert model.score(X[60:], leaves[60:]) > 0.6


def test_gamma_is_not_taken_for_the_kernels_width():
    with pytest.warns(UserWarning, match="ignores gamma.*kernel's width"):
        HierLEClassifier(kernel="rbf", gamma=2).fit(*rings(20, seed=0))
