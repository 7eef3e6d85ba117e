"""The category tree as integer arrays."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pipeline.errors import InputError
from pipeline.limits import MAX_CATEGORIES, MAX_DEPTH

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LabelPath = tuple[str, ...]
SEPARATOR = " > "


def as_path(label: str | Sequence[str]) -> LabelPath:
    """Read a joined label or a sequence of names as a path, without the spaces around each name."""
    names = label.split(SEPARATOR) if isinstance(label, str) else label
    return tuple(str(name).strip() for name in names)


def joined(path: Sequence[str]) -> str:
    """Write a path as one label."""
    return SEPARATOR.join(path)


class Taxonomy:
    """A tree of categories, in which a node is identified by its whole path.

    Every given path becomes a leaf. One that also has paths below it, such as ``Food`` beside ``Food > Fruit``,
    becomes an unnamed "stops here" child of its own node.

    Parameters
    ----------
    paths : iterable of sequences of names, or of labels joined by ``" > "``

    Attributes
    ----------
    paths : list of tuple of str, length n_nodes
        Nodes in breadth-first order, siblings by name. Node 0 is the root; a "stops here" child repeats its
        parent's path.
    leaf_paths : list of tuple of str, length n_leaves
        The distinct given paths, sorted, so that the leaves below any node are consecutive.
    leaves : int32 array (n_leaves,)
        The node of each leaf.
    parent, depth, n_children : int32 arrays (n_nodes,)
        The root has the parent -1 and the depth 0.

    Examples
    --------
    >>> tree = Taxonomy(["Food > Fruit", "Food > Nuts", "Gifts"])
    >>> tree.paths
    [(), ('Food',), ('Gifts',), ('Food', 'Fruit'), ('Food', 'Nuts')]
    >>> tree.encode([["Gifts"], ["Food", "Nuts"]]).tolist()
    [2, 1]
    """

    def __init__(self, paths: Iterable[str | Sequence[str]]) -> None:
        self.leaf_paths: list[LabelPath] = sorted({as_path(path) for path in paths})
        _check(self.leaf_paths)
        inner = {path[:end] for path in self.leaf_paths for end in range(len(path))}
        # The empty name marks a "stops here" child, and sorts before its siblings.
        ends = [(*path, "") if path in inner else path for path in self.leaf_paths]
        nodes = sorted(inner.union(ends), key=lambda path: (len(path), path))
        number = {path: node for node, path in enumerate(nodes)}
        self.paths: list[LabelPath] = [path[:-1] if path[-1:] == ("",) else path for path in nodes]
        self.leaves = np.array([number[path] for path in ends], np.int32)
        self.parent = np.array([number[path[:-1]] if path else -1 for path in nodes], np.int32)
        self.depth = np.array([len(path) for path in nodes], np.int32)
        self.n_children = np.bincount(self.parent[1:], minlength=len(nodes)).astype(np.int32)

    def __repr__(self) -> str:
        return f"<Taxonomy of {self.n_leaves} leaves>"

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with the root and the "stops here" children."""
        return len(self.paths)

    @property
    def n_leaves(self) -> int:
        """The number of distinct paths that a document may have."""
        return len(self.leaf_paths)

    def encode(self, paths: Iterable[str | Sequence[str]]) -> np.ndarray:
        """Return each path's position in ``leaf_paths``, or -1 where it is no leaf of this tree."""
        return np.array([self._leaf_number.get(as_path(path), -1) for path in paths], np.int32)

    @cached_property
    def _leaf_number(self) -> dict[LabelPath, int]:
        return {path: leaf for leaf, path in enumerate(self.leaf_paths)}


def first_children(tree: Taxonomy) -> np.ndarray:
    """Return ``first`` (n_nodes + 1,): the children of v are the nodes ``first[v]`` to ``first[v + 1] - 1``."""
    return np.concatenate(([1], 1 + np.cumsum(tree.n_children))).astype(np.int32)


def leaf_steps(tree: Taxonomy) -> np.ndarray:
    """Return the nodes on each leaf's path from the top level down: (n_leaves, greatest depth), padded with -1."""
    steps = np.full((tree.n_leaves, tree.depth.max()), -1, np.int32)
    leaf, node = np.arange(tree.n_leaves), tree.leaves
    while len(leaf):
        steps[leaf, tree.depth[node] - 1] = node
        node = tree.parent[node]
        leaf, node = leaf[node > 0], node[node > 0]
    return steps


def path_indicator(tree: Taxonomy) -> "csr_array":
    """Return the 0/1 matrix (n_leaves, n_nodes) of the nodes on each leaf's path, the root left out."""
    from scipy.sparse import csr_array

    steps = leaf_steps(tree)
    leaf, level = np.nonzero(steps >= 0)
    return csr_array((np.ones(len(leaf)), (leaf, steps[leaf, level])), shape=(tree.n_leaves, tree.n_nodes))


def _check(paths: list[LabelPath]) -> None:
    if not paths:
        raise InputError("there are no categories: give at least one labelled row")
    if len(paths) > MAX_CATEGORIES:
        raise InputError(f"{len(paths):,} categories are over the limit of {MAX_CATEGORIES:,}: check the label column")
    for path in paths:
        if not path or "" in path:
            raise InputError(f"the label {list(path)} has an empty name: name every level, or leave the row out")
        if len(path) > MAX_DEPTH:
            raise InputError(f"the label {joined(path[:3])} > … is over the limit of {MAX_DEPTH} levels: shorten it")
