"""The peers that give several labels a row: the best one, and every other whose score passes a tuned cut."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers.features import Features, is_chinese
from benchmarks.peers.one_label import xr_linear

Scorer = Callable[[Any], np.ndarray]  # features -> dense scores (n, n_labels)
N_CANDIDATES = 20


def linear_svcs(X: Any, Y: Any, cores: int, scratch: Path) -> Scorer:
    """One LinearSVC for each label."""
    from sklearn.svm import LinearSVC

    X = X.astype(np.float64)  # or else every fit pays for converting it
    weights = np.zeros((Y.shape[1], X.shape[1]), np.float32)
    intercepts = np.zeros(Y.shape[1], np.float32)
    for label, column in enumerate(Y.T.tocsr()):
        y = column.toarray().ravel()
        if y.all():
            intercepts[label] = 1
        else:
            model = LinearSVC(dual=True, random_state=0).fit(X, y)
            weights[label] = model.coef_[0]
            intercepts[label] = model.intercept_[0]
    return lambda X: X @ weights.T + intercepts


def pecos(X: Any, Y: Any, cores: int, scratch: Path) -> Scorer:
    """XR-Linear. A label outside its best few scores 0."""
    model = xr_linear(X, Y, cores, scratch)
    return lambda X: model.predict(X, only_topk=N_CANDIDATES, threads=cores).toarray()


LEARNERS = {"rich": linear_svcs, "pecos": pecos}


def given(scores: np.ndarray, cut: float) -> np.ndarray:
    """Return whether each label is given to each row."""
    chosen = scores > cut
    chosen[np.arange(len(scores)), scores.argmax(axis=1)] = True
    return chosen


def best_cut(scores: np.ndarray, truth: np.ndarray, n_true: int) -> float:
    """Return the cut with the highest micro F1. ``n_true`` also counts the labels that have no column."""
    rows, best = np.arange(len(scores)), scores.argmax(axis=1)
    others = np.ones(scores.shape, bool)
    others[rows, best] = False
    order = np.argsort(-scores[others], kind="stable")
    falling = scores[others][order]
    n_right = truth[rows, best].sum() + np.concatenate(([0], np.cumsum(truth[others][order])))
    f1 = 2 * n_right[:-1] / (n_true + len(rows) + np.arange(len(falling)))
    starts_a_score = np.concatenate(([True], falling[1:] < falling[:-1]))
    return float(falling[np.argmax(f1 * starts_a_score)])


def whole_run(peer: str, corpus: Path, cores: int, out: Path) -> None:
    """Tune the cut on a fifth of the training rows, train again on all of them, and predict the test rows."""
    from sklearn.preprocessing import MultiLabelBinarizer

    train, test = pq.read_table(corpus / "train.parquet"), pq.read_table(corpus / "test.parquet")
    texts = train["text"].to_pylist()
    features = Features("rich", is_chinese(texts), cores)
    X = features(texts, fit=True)
    binariser = MultiLabelBinarizer(sparse_output=True)
    Y = binariser.fit_transform(map(tuple, paths) for paths in train["paths"].to_pylist()).astype(np.float32)
    Y.sort_indices()

    held = np.random.default_rng(0).random(len(texts)) < 0.2
    learnt = np.flatnonzero(Y[~held].getnnz(axis=0))
    scores = LEARNERS[peer](X[~held], Y[~held][:, learnt].sorted_indices(), cores, out)(X[held])
    cut = best_cut(scores, Y[held][:, learnt].toarray() > 0, Y[held].nnz)

    chosen = given(LEARNERS[peer](X, Y, cores, out)(features(test["text"].to_pylist())), cut)
    paths = [binariser.classes_[row].tolist() for row in chosen]
    pq.write_table(pa.table({"id": test["id"].cast(pa.string()), "paths": paths}), out / "predictions.parquet")
