"""Labels and answers as 0/1 matrices over one taxonomy. Every measure, table and plot is computed from these."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.tree.taxonomy import LabelPath, LabelSet, Taxonomy


@dataclass(frozen=True)
class Outcomes:
    """The labels of n rows and the m answers to them, as leaves of one tree."""

    tree: Taxonomy
    labels: csr_array  # 0/1 (n, n_leaves)
    rows: np.ndarray  # (m,): the row of each answer, ascending
    given: np.ndarray  # (m,): each answer
    partial: bool  # a label means "here or somewhere below"

    @classmethod
    def of(cls, labels: Sequence[LabelSet], answers: Sequence[LabelSet], tree: Taxonomy, partial: bool = False) -> Self:
        """Put labels and answers on ``tree``, which is extended by any path that it lacks."""
        if not labels:
            raise InputError("there is nothing to score: give at least one labelled row")
        tree = extended(tree, chain.from_iterable({*labels, *answers}))
        matrix = _indicator(*_numbered(labels, tree), (len(labels), tree.n_leaves))
        return cls(tree, matrix, *_numbered(answers, tree), partial)

    def answered(self, answers: Sequence[LabelSet]) -> Self:
        """Put other answers, which are leaves of the tree, beside the same labels."""
        rows, given = _numbered(answers, self.tree)
        return replace(self, rows=rows, given=given)

    def __len__(self) -> int:
        return self.labels.shape[0]

    @property
    def ranks(self) -> np.ndarray:
        """The position of each answer in its row, from 0."""
        return np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)

    @cached_property
    def leaves(self) -> np.ndarray:
        """What each answer counts as. One that lies below a partial label of its row counts as that label."""
        if not self.partial:
            return self.given
        own_nodes = [self.tree.node_numbers[path] for path in self.tree.leaf_paths]
        at_or_above = self.ancestors[:, own_nodes]  # (n_leaves, n_leaves)
        answers, labels = (at_or_above[self.given] * self.labels[self.rows]).nonzero()
        covering = np.full(len(self.given), -1)
        np.maximum.at(covering, answers, labels)  # paths are sorted, so the last of nested labels is the deepest
        return np.where((covering >= 0) & ~contains(self.labels, self.rows, self.given), covering, self.given)

    @cached_property
    def answers(self) -> csr_array:
        """The answers as a 0/1 matrix (n, n_leaves)."""
        return _indicator(self.rows, self.leaves, self.labels.shape)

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
        named = np.zeros(self.tree.n_nodes, bool)
        named[list(self.tree.node_numbers.values())] = True
        named[0] = False
        return named

    @cached_property
    def ancestors(self) -> csr_array:
        """The 0/1 matrix (n_leaves, n_nodes) of the categories at or above each leaf, by any route."""
        leaves, nodes = self.tree.ancestor_matrix.nonzero()
        named = self.named[nodes]
        return _indicator(leaves[named], nodes[named], self.tree.ancestor_matrix.shape)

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


def extended(tree: Taxonomy, paths: Iterable[LabelPath]) -> Taxonomy:
    """Return a tree in which each of ``paths`` is a leaf, as well as every leaf of ``tree``.

    A second parent that ``tree`` mentions but lacks is added too, so that it counts as an ancestor.
    """
    if missing := set(paths).difference(tree.leaf_paths):
        tree = tree.with_leaves([*tree.leaf_paths, *missing])
    children = (child for child in tree.other_parents if child in tree.node_numbers)
    ancestors = {above for child in children for above in tree.ancestors_of(child)}
    absent = ancestors.difference(tree.node_numbers)
    return tree.with_leaves([*tree.leaf_paths, *absent]) if absent else tree


def _numbered(sets: Sequence[LabelSet], tree: Taxonomy) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the leaf of each path."""
    return np.repeat(np.arange(len(sets)), list(map(len, sets))), tree.encode(chain.from_iterable(sets))


def _indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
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
