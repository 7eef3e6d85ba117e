"""The competitors made of LIBSVM's linear machines: MSVM, SHSVM and SBSVM."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.svm import SVC

from pipeline.stage4_hierle.paper.decoding import top_down
from pipeline.tree.taxonomy import Taxonomy, leaf_steps

from .protocol import Matrix, Predictor

# Takes the inner products (n, rows of one parent) and scores that parent's children (n, children).
Scorer = Callable[[np.ndarray], np.ndarray]


def msvm(
    train: Matrix, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray, kernel: str = "precomputed"
) -> Iterator[Predictor]:
    """One machine for each pair of leaves, and a vote."""
    for cost in grid:
        yield SVC(C=cost, kernel=kernel).fit(train, leaves).predict


def shsvm(gram: np.ndarray, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """At each parent, one machine for each pair of children, and a vote."""
    return _by_parent(gram, leaves, tree, grid, _pairwise)


def sbsvm(gram: np.ndarray, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """One machine for each node against its siblings; the greatest decision value wins."""
    return _by_parent(gram, leaves, tree, grid, _one_against_rest)


def _pairwise(gram: np.ndarray, children: np.ndarray, cost: float) -> Scorer:
    machine = SVC(C=cost, kernel="precomputed").fit(gram, children)
    return lambda rows: machine.predict(rows)[:, None] == machine.classes_


def _one_against_rest(gram: np.ndarray, children: np.ndarray, cost: float) -> Scorer:
    machines = [SVC(C=cost, kernel="precomputed").fit(gram, children == child) for child in np.unique(children)]
    coefficients = np.zeros((len(gram), len(machines)))
    for column, machine in enumerate(machines):
        coefficients[machine.support_, column] = machine.dual_coef_[0]
    intercepts = np.array([machine.intercept_[0] for machine in machines])
    return lambda rows: rows @ coefficients + intercepts


def _by_parent(
    gram: np.ndarray,
    leaves: np.ndarray,
    tree: Taxonomy,
    grid: np.ndarray,
    fit: Callable[[np.ndarray, np.ndarray, float], Scorer],
) -> Iterator[Predictor]:
    """Fit every parent that has a choice to the rows below it, with one cost for the whole tree."""
    steps = leaf_steps(tree)[leaves]
    problems = []
    for parent in np.flatnonzero(tree.n_children > 1):
        children = np.flatnonzero(tree.parent == parent)
        step = steps[:, tree.depth[parent]]
        rows = np.flatnonzero(np.isin(step, children))
        problems.append((children, rows, gram[np.ix_(rows, rows)], step[rows]))
    for cost in grid:
        yield partial(_descend, tree, [(children, rows, fit(own, y, cost)) for children, rows, own, y in problems])


def _descend(tree: Taxonomy, parents: list[tuple[np.ndarray, np.ndarray, Scorer]], gram: np.ndarray) -> np.ndarray:
    scores = np.zeros((len(gram), tree.n_nodes))
    for children, rows, score in parents:
        scores[:, children] = score(gram.take(rows, axis=1))
    return top_down(scores, tree)
