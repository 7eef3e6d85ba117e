"""Labels and answers as 0/1 matrices over one taxonomy. Every measure, table and plot is computed from these."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.tree.taxonomy import LabelPath, Taxonomy, path_indicator


@dataclass(frozen=True)
class PathLists:
    """The m paths of n rows, row after row.

    Examples
    --------
    >>> lists = PathLists.of([[("Food",), ("Toys",)], [], [("Food",)]])
    >>> lists.rows.tolist(), lists.items.tolist()
    ([0, 0, 2], [0, 1, 0])
    """

    paths: Sequence[LabelPath]
    items: np.ndarray  # int32 (m,): positions in ``paths``
    counts: np.ndarray  # int32 (n,): how many paths each row has

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def rows(self) -> np.ndarray:
        """The row of each item."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def ranks(self) -> np.ndarray:
        """The position of each item in its row, from 0."""
        starts = np.cumsum(self.counts) - self.counts
        return np.arange(len(self.items)) - np.repeat(starts, self.counts)

    def renamed(self, rename: Callable[[LabelPath], LabelPath]) -> "PathLists":
        """Return the same lists with each path replaced."""
        return replace(self, paths=[rename(path) for path in self.paths])

    @classmethod
    def of(cls, rows: Iterable[Iterable[Sequence[str]]]) -> "PathLists":
        """Take the paths of each row. An empty path stands for no answer, and is left out."""
        positions: dict[LabelPath, int] = {}
        items, counts = [], []
        for row in rows:
            found = [positions.setdefault(tuple(path), len(positions)) for path in row if path]
            items += found
            counts.append(len(found))
        return cls(list(positions), np.array(items, np.int32), np.array(counts, np.int32))

    @classmethod
    def of_leaves(cls, leaf_paths: Sequence[LabelPath], leaves: np.ndarray) -> "PathLists":
        """Take an array (n, k) of positions in ``leaf_paths``, padded with -1."""
        given = leaves >= 0
        distinct, items = np.unique(leaves[given], return_inverse=True)
        paths = [leaf_paths[leaf] for leaf in distinct.tolist()]
        return cls(paths, items.astype(np.int32), given.sum(axis=1, dtype=np.int32))

    @classmethod
    def concatenate(cls, pieces: Sequence["PathLists"]) -> "PathLists":
        """Put the rows of several pieces one after another."""
        positions: dict[LabelPath, int] = {}
        items = []
        for piece in pieces:
            renumbered = np.array([positions.setdefault(path, len(positions)) for path in piece.paths], np.int32)
            items.append(renumbered[piece.items])
        return cls(list(positions), np.concatenate(items), np.concatenate([piece.counts for piece in pieces]))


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
    def of(cls, labels: PathLists, answers: PathLists, tree: Taxonomy | None = None, partial: bool = False) -> Self:
        """Put labels and answers on ``tree``, which is extended by any path that it lacks.

        With ``partial``, a label means "here or somewhere below", and an answer below it counts as that label.
        """
        if not len(labels):
            raise InputError("there is nothing to score: give at least one labelled row")
        tree = extended(tree, [*labels.paths, *answers.paths])
        matrix = indicator(labels.rows, tree.encode(labels.paths)[labels.items], (len(labels), tree.n_leaves))
        outcomes = cls(tree, matrix, answers.rows, tree.encode(answers.paths)[answers.items])
        return outcomes._cut_to_labels() if partial else outcomes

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
    def answer_found(self) -> np.ndarray:
        """Whether each answer is the first of its row to find one of the labels. Two can find one partial label."""
        is_first = np.zeros(len(self.rows), bool)
        is_first[np.unique(self.rows * self.tree.n_leaves + self.leaves, return_index=True)[1]] = True
        return is_first & self.answer_right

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
        return self._categories_only(self.tree.ancestor_matrix)

    @cached_property
    def steps(self) -> csr_array:
        """The same along the first parents only, so with one category a level."""
        return self._categories_only(path_indicator(self.tree)) if self.tree.other_parents else self.ancestors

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

    def _cut_to_labels(self) -> Self:
        """Replace each answer that lies below one of its row's labels with that label."""
        tree = self.tree
        own_nodes = [tree.node_numbers[path] for path in tree.leaf_paths]
        at_or_above = self.ancestors[:, own_nodes]  # (n_leaves, n_leaves)
        answers, labels = (at_or_above[self.leaves] * self.labels[self.rows]).nonzero()
        covering = np.full(len(self.leaves), -1)
        np.maximum.at(covering, answers, labels)  # paths are sorted, so the last of nested labels is the deepest
        return replace(self, leaves=np.where((covering >= 0) & ~self.answer_right, covering, self.leaves))

    def _categories_only(self, matrix: csr_array) -> csr_array:
        leaves, nodes = matrix.nonzero()
        named = self.named[nodes]
        return indicator(leaves[named], nodes[named], matrix.shape)


def extended(tree: Taxonomy | None, paths: Iterable[LabelPath]) -> Taxonomy:
    """Return a tree in which each of ``paths`` is a leaf, as well as every leaf of ``tree``.

    A second parent that ``tree`` mentions but lacks is added too, so that it counts as an ancestor.
    """
    if tree is None:
        return Taxonomy(paths)
    missing = set(paths).difference(tree.leaf_paths)
    if missing:
        tree = tree.with_leaves([*tree.leaf_paths, *missing])
    children = (child for child in tree.other_parents if child in tree.node_numbers)
    ancestors = {above for child in children for above in tree.ancestors_of(child)}
    absent = ancestors.difference(tree.node_numbers)
    return tree.with_leaves([*tree.leaf_paths, *absent]) if absent else tree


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
