"""Labels and answers as 0/1 matrices over one taxonomy. Every measure, table and plot is computed from these."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.tree.taxonomy import LabelPath, LabelSet, Taxonomy


class Outcomes:
    """The labels of n rows and the m answers to them, as leaves of one tree.

    With ``partial``, a label means "here or somewhere below", and an answer below it counts as that label.
    """

    def __init__(self, tree: Taxonomy, labels: csr_array, answers: Sequence[LabelSet], partial: bool) -> None:
        self.tree, self.partial = tree, partial
        self.named = np.zeros(tree.n_nodes, bool)  # the categories: not the root, nor the "stops here" children
        self.named[[node for path, node in tree.node_numbers.items() if path]] = True
        # 0/1 (n_leaves, n_nodes): the categories at or above each leaf, by any route.
        leaves, nodes = tree.ancestor_matrix.nonzero()
        self.ancestors = _indicator(leaves[self.named[nodes]], nodes[self.named[nodes]], (tree.n_leaves, tree.n_nodes))

        self.labels = labels  # 0/1 (n, n_leaves), as are the answers and the hits
        self.rows, self.given = _numbered(answers, tree)  # (m,): each answer's row, ascending, and its leaf
        self.leaves = self._cut_to_labels() if partial else self.given  # (m,): what it counts as
        self.answer_right = contains(labels, self.rows, self.leaves)  # (m,): it is one of its row's labels
        self.answers = _indicator(self.rows, self.leaves, labels.shape)
        self.hits = labels * self.answers
        self.right = (labels != self.answers).sum(axis=1) == 0  # (n,): the answers are exactly the labels

        # 0/1 (n, n_nodes): the categories at or above each row's labels, its answers, and both.
        self.true_nodes = (labels @ self.ancestors).sign()
        self.predicted_nodes = (self.answers @ self.ancestors).sign()
        self.shared_nodes = self.true_nodes * self.predicted_nodes

    @classmethod
    def of(cls, labels: Sequence[LabelSet], answers: Sequence[LabelSet], tree: Taxonomy, partial: bool = False) -> Self:
        """Put labels and answers on ``tree``, which is extended by any path that it lacks."""
        if not labels:
            raise InputError("there is nothing to score: give at least one labelled row")
        tree = extended(tree, chain.from_iterable({*labels, *answers}))
        return cls(tree, _indicator(*_numbered(labels, tree), (len(labels), tree.n_leaves)), answers, partial)

    def answered(self, answers: Sequence[LabelSet]) -> "Outcomes":
        """Put other answers, which are leaves of the tree, beside the same labels."""
        return Outcomes(self.tree, self.labels, answers, self.partial)

    def __len__(self) -> int:
        return self.labels.shape[0]

    @property
    def ranks(self) -> np.ndarray:
        """The position of each answer in its row, from 0."""
        return np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)

    def _cut_to_labels(self) -> np.ndarray:
        """Replace each answer that lies below one of its row's labels with that label."""
        own_nodes = [self.tree.node_numbers[path] for path in self.tree.leaf_paths]
        at_or_above = self.ancestors[:, own_nodes]  # (n_leaves, n_leaves)
        answers, labels = (at_or_above[self.given] * self.labels[self.rows]).nonzero()
        covering = np.full(len(self.given), -1)
        np.maximum.at(covering, answers, labels)  # paths are sorted, so the last of nested labels is the deepest
        return np.where((covering >= 0) & ~contains(self.labels, self.rows, self.given), covering, self.given)


def extended(tree: Taxonomy, paths: Iterable[LabelPath]) -> Taxonomy:
    """Return a tree in which each of ``paths`` is a leaf, as well as every leaf of ``tree``.

    A second parent that ``tree`` mentions but lacks is added too, so that it counts as an ancestor.
    """
    if missing := set(paths).difference(tree.leaf_paths):
        tree = tree.with_leaves([*tree.leaf_paths, *missing])
    absent = tree.branch_numbers.keys() - tree.node_numbers.keys()
    return tree.with_leaves([*tree.leaf_paths, *absent]) if absent else tree


def _numbered(sets: Sequence[LabelSet], tree: Taxonomy) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the leaf of each path."""
    numbers = {path: leaf for leaf, path in enumerate(tree.leaf_paths)}  # several times as fast as ``tree.encode``
    leaves = np.fromiter(map(numbers.get, chain.from_iterable(sets)), np.int32)
    return np.repeat(np.arange(len(sets)), list(map(len, sets))), leaves


def _indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Return the matrix with a 1 at each (row, column), however often it is listed."""
    return csr_array((np.ones(len(rows), np.int32), (rows, columns)), shape=shape).sign()


def contains(matrix: csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return whether the matrix is non-zero at each (row, column)."""
    return matrix[rows, columns] != 0 if len(rows) else np.zeros(0, bool)
