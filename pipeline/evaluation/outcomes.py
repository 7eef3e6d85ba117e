"""Labels and answers as 0/1 matrices over one taxonomy. Every measure, table and plot is computed from these."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.evaluation.path_lists import PathLists
from pipeline.labels.taxonomy import LabelPath, Taxonomy, path_indicator


@dataclass(frozen=True)
class Outcomes:
    """The labels of n rows and the m answers to them, as leaves of a tree that has every path of either kind.

    Examples
    --------
    >>> labels = PathLists.of([[("Food", "Fruit")], [("Toys",)]])
    >>> answers = PathLists.of([[("Food", "Nuts")], [("Toys",)]])
    >>> Outcomes.of(labels, answers).right.tolist()
    [False, True]
    """

    tree: Taxonomy
    labels: csr_array  # 0/1 (n, n_leaves)
    rows: np.ndarray  # (m,): the row of each answer, ascending
    leaves: np.ndarray  # (m,): each answer

    @classmethod
    def of(cls, labels: PathLists, answers: PathLists, tree: Taxonomy | None = None) -> "Outcomes":
        """Put labels and answers on ``tree``, which is extended by any path that it lacks."""
        if not len(labels):
            raise InputError("there is nothing to score: give at least one labelled row")
        tree = extended(tree, [*labels.paths, *answers.paths])
        matrix = indicator(labels.rows, tree.encode(labels.paths)[labels.items], (len(labels), tree.n_leaves))
        return cls(tree, matrix, answers.rows, tree.encode(answers.paths)[answers.items])

    def __len__(self) -> int:
        return self.labels.shape[0]

    @cached_property
    def answers(self) -> csr_array:
        """The answers as a 0/1 matrix (n, n_leaves)."""
        return indicator(self.rows, self.leaves, self.labels.shape)

    @cached_property
    def hits(self) -> csr_array:
        """The 0/1 matrix (n, n_leaves) of the labels that were answered."""
        return self.labels * self.answers

    @cached_property
    def right(self) -> np.ndarray:
        """Whether each row's answers are exactly its labels."""
        return row_counts(self.labels != self.answers) == 0

    @cached_property
    def answer_right(self) -> np.ndarray:
        """Whether each answer is one of its row's labels."""
        return contains(self.labels, self.rows, self.leaves)

    @cached_property
    def named(self) -> np.ndarray:
        """Whether each node is a category. The root and the "stops here" children are not."""
        lengths = np.array([len(path) for path in self.tree.paths])
        return (lengths == self.tree.depth) & (lengths > 0)

    @cached_property
    def ancestors(self) -> csr_array:
        """The 0/1 matrix (n_leaves, n_nodes) of the categories at or above each leaf."""
        leaves, nodes = path_indicator(self.tree).nonzero()
        named = self.named[nodes]
        return indicator(leaves[named], nodes[named], (self.tree.n_leaves, self.tree.n_nodes))

    @cached_property
    def true_nodes(self) -> csr_array:
        """The 0/1 matrix (n, n_nodes) of the categories at or above each row's labels."""
        return (self.labels @ self.ancestors).sign()

    @cached_property
    def predicted_nodes(self) -> csr_array:
        """The same for the answers."""
        return (self.answers @ self.ancestors).sign()

    @cached_property
    def shared_nodes(self) -> csr_array:
        """The categories that are in both."""
        return self.true_nodes * self.predicted_nodes


def extended(tree: Taxonomy | None, paths: Iterable[LabelPath]) -> Taxonomy:
    """Return a tree in which each of ``paths`` is a leaf, as well as every leaf of ``tree``."""
    if tree is None:
        return Taxonomy(paths)
    missing = set(paths).difference(tree.leaf_paths)
    return Taxonomy([*tree.leaf_paths, *missing]) if missing else tree


def indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Return the matrix with a 1 at each (row, column), however often it is listed."""
    return csr_array((np.ones(len(rows), np.int32), (rows, columns)), shape=shape).sign()


def contains(matrix: csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return whether the matrix is non-zero at each (row, column)."""
    return matrix[rows, columns] != 0 if len(rows) else np.zeros(0, bool)


def row_counts(matrix: csr_array) -> np.ndarray:
    """Return the number of non-zeros in each row."""
    return np.diff(matrix.indptr).astype(np.int64)


def column_counts(matrix: csr_array) -> np.ndarray:
    """Return the number of non-zeros in each column."""
    return np.bincount(matrix.indices, minlength=matrix.shape[1])
