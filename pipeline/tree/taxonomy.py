"""The category tree as integer arrays, with its codes, descriptions and further parents."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.errors import InputError
from pipeline.limits import MAX_CATEGORIES, MAX_DEPTH

LabelPath = tuple[str, ...]
LabelSet = tuple[LabelPath, ...]  # a row's labels; empty where it has none
Label = str | Sequence[str]  # a path, or its names joined by SEPARATOR
SEPARATOR = " > "


def as_path(label: Label) -> LabelPath:
    """Read a joined label or a sequence of names as a path, without the spaces around each name."""
    names = label.split(SEPARATOR) if isinstance(label, str) else label
    return tuple(map(str.strip, map(str, names)))


def joined(path: Sequence[str]) -> str:
    """Write a path as one label."""
    return SEPARATOR.join(path)


def prefixes(path: LabelPath) -> list[LabelPath]:
    """List the categories along a path, from the top level down to the path itself."""
    return [path[:end] for end in range(1, len(path) + 1)]


class Taxonomy:
    """A tree of categories, in which a node is identified by its whole path.

    Every given path becomes a leaf. One that also has paths below it, such as ``Food`` beside ``Food > Fruit``,
    becomes an unnamed "stops here" child of its own node. A category may have several parents. Its path then follows
    the first, and ``other_parents`` lists the rest.

    Parameters
    ----------
    paths : iterable of sequences of names, or of labels joined by ``" > "``
        The categories that a document may have.
    codes, descriptions : mapping of path to str, optional
        A category's code, and a text that says what belongs in it.
    other_parents : mapping of path to sequence of paths, optional
        A category's parents, apart from the one in its path.
    former : mapping of str to path, optional
        For an old code or an old joined path, the category that has taken its place.

    Attributes
    ----------
    paths : list of tuple of str, length n_nodes
        Nodes in breadth-first order, siblings by name. Node 0 is the root; a "stops here" child repeats its
        parent's path.
    leaf_paths : list of tuple of str, length n_leaves
        The distinct given paths, sorted, so that the leaves below any node are consecutive.
    n_nodes, n_leaves : int
        The lengths of those two lists.
    leaves : int32 array (n_leaves,)
        The node of each leaf.
    parent, depth, n_children : int32 arrays (n_nodes,)
        These follow the first parents. The root has the parent -1 and the depth 0.
    codes, descriptions, other_parents, former : dict
        As given, with every path a tuple. They may mention categories that are not nodes of this tree.

    Raises
    ------
    InputError
        If there is no path, a name is empty, the tree is over a limit, or a category is its own ancestor.

    Examples
    --------
    >>> tree = Taxonomy(["Food > Hampers", "Gifts"], codes={"Gifts": "02"}, other_parents={"Food > Hampers": ["Gifts"]})
    >>> tree.paths, tree.codes
    ([(), ('Food',), ('Gifts',), ('Food', 'Hampers')], {('Gifts',): '02'})
    >>> tree.encode([["Gifts"], "Food > Hampers", "Toys"]).tolist()
    [1, 0, -1]
    >>> sorted(tree.ancestors_of("Food > Hampers"))
    [('Food',), ('Food', 'Hampers'), ('Gifts',)]
    >>> Taxonomy(["Groceries > Fruit"], former={"Food": "Groceries"}).successor("Food > Fruit")
    ('Groceries', 'Fruit')
    """

    def __init__(
        self,
        paths: Iterable[Label],
        *,
        codes: Mapping[Any, str] | None = None,
        descriptions: Mapping[Any, str] | None = None,
        other_parents: Mapping[Any, Iterable[Label]] | None = None,
        former: Mapping[str, Label] | None = None,
    ) -> None:
        self.leaf_paths: list[LabelPath] = sorted({as_path(path) for path in paths})
        _check(self.leaf_paths)
        inner = {path[:end] for path in self.leaf_paths for end in range(len(path))}
        # The empty name marks a "stops here" child, and sorts before its siblings.
        ends = [(*path, "") if path in inner else path for path in self.leaf_paths]
        nodes = sorted(inner.union(ends), key=lambda path: (len(path), path))
        number = {path: node for node, path in enumerate(nodes)}
        self.paths: list[LabelPath] = [path[:-1] if path[-1:] == ("",) else path for path in nodes]
        self.n_nodes, self.n_leaves = len(self.paths), len(self.leaf_paths)
        self.leaves = np.array([number[path] for path in ends], np.int32)
        self.parent = np.array([number[path[:-1]] if path else -1 for path in nodes], np.int32)
        self.depth = np.array([len(path) for path in nodes], np.int32)
        self.n_children = np.bincount(self.parent[1:], minlength=len(nodes)).astype(np.int32)

        self.codes = {as_path(path): str(code) for path, code in (codes or {}).items()}
        self.descriptions = {as_path(path): text for path, text in (descriptions or {}).items()}
        self.other_parents = {as_path(path): _paths(parents) for path, parents in (other_parents or {}).items()}
        self.former = {str(old): as_path(path) for old, path in (former or {}).items()}
        linked = {node for parents in self.other_parents.values() for parent in parents for node in prefixes(parent)}
        top_down({node: self._parents_of(node) for node in sorted(linked)}, lambda node: node[-1])

    def __repr__(self) -> str:
        return f"<Taxonomy of {self.n_leaves} leaves>"

    @cached_property
    def node_numbers(self) -> dict[LabelPath, int]:
        """Each category's node, by its path. The root is there, and the "stops here" children are not."""
        return {path: node for node, path in enumerate(self.paths) if len(path) == self.depth[node]}

    @cached_property
    def path_of_code(self) -> dict[str, LabelPath]:
        """Each category's path, by its code."""
        return {code: path for path, code in self.codes.items()}

    @cached_property
    def ancestor_matrix(self) -> csr_array:
        """The 0/1 CSR matrix (n_leaves, n_nodes) of each leaf's own node and its ancestors by any route.

        The root is left out. ``leaf_probabilities @ ancestor_matrix`` gives each node's probability.
        """
        return self._below[:, : self.n_nodes] if self.other_parents else self._below

    @cached_property
    def branch_numbers(self) -> dict[LabelPath, int]:
        """The number of each category that has a leaf below it by any route.

        A node keeps its own number. Those from n_nodes on are further parents that no leaf's path goes through.
        """
        linked = self.other_parents.keys() & self.node_numbers.keys()
        further = {above for path in linked for above in self.ancestors_of(path)}
        others = sorted(further.difference(self.node_numbers))
        return self.node_numbers | {path: number for number, path in enumerate(others, self.n_nodes)}

    @cached_property
    def branch_leaves(self) -> csr_array:
        """The 0/1 CSR matrix (n_branches, n_leaves) of the leaves below each of ``branch_numbers``, but the root."""
        return self._below.T.tocsr()

    def encode(self, paths: Iterable[Label]) -> np.ndarray:
        """Number some paths or joined labels by their positions in ``leaf_paths``, in int32; -1 if not there."""
        numbers = self._leaf_number  # most paths are tuples that need no tidying
        tidy = (path if isinstance(path, tuple) and path in numbers else as_path(path) for path in paths)
        return np.array([numbers.get(path, -1) for path in tidy], np.int32)

    def with_leaves(self, paths: Iterable[Label]) -> "Taxonomy":
        """Make a tree of other leaves, with this one's codes, descriptions, other parents and former names."""
        tree = Taxonomy(paths)
        tree.codes = self.codes
        tree.descriptions = self.descriptions
        tree.other_parents = self.other_parents
        tree.former = self.former
        return tree

    def ancestors_of(self, path: Label) -> frozenset[LabelPath]:
        """Find a category and all that lie above it by any route, but the root. It need not be in the tree."""
        found: set[LabelPath] = set()
        waiting = [as_path(path)]
        while waiting:
            category = waiting.pop()
            if category and category not in found:
                found.add(category)
                waiting += self._parents_of(category)
        return frozenset(found)

    def successor(self, path: Label, code: str | None = None) -> LabelPath | None:
        """Find what a category of an earlier taxonomy is now: by its old code, or else by its old path.

        A path also follows an ancestor that was renamed or moved. None means that nothing has taken its place.
        """
        if code and (found := self.path_of_code.get(code) or self.former.get(code)):
            return found
        old = as_path(path)
        if old and old in self.node_numbers:
            return old
        if joined(old) in self.former:
            return self.former[joined(old)]
        for above in reversed(prefixes(old[:-1])):
            if joined(above) in self.former:
                moved = self.former[joined(above)] + old[len(above) :]
                if found := moved if moved in self.node_numbers else self.former.get(joined(moved)):
                    return found
        return None

    def _parents_of(self, path: LabelPath) -> list[LabelPath]:
        return [path[:-1], *self.other_parents.get(path, ())] if path else []

    @cached_property
    def _below(self) -> csr_array:
        if not self.other_parents:
            return path_indicator(self)
        numbers = self.branch_numbers
        rows = [
            sorted({own, *(numbers[above] for above in self.ancestors_of(path))})
            for own, path in zip(self.leaves.tolist(), self.leaf_paths, strict=True)
        ]
        starts = np.cumsum([0, *map(len, rows)])
        shape = (self.n_leaves, self.n_nodes + len(numbers) - len(self.node_numbers))
        return csr_array((np.ones(starts[-1]), np.concatenate(rows), starts), shape=shape)

    @cached_property
    def _leaf_number(self) -> dict[LabelPath, int]:
        return {path: leaf for leaf, path in enumerate(self.leaf_paths)}


def to_json(tree: Taxonomy) -> dict[str, Any]:
    """Write a taxonomy as plain lists and strings, in a fixed order. Stored models hold this, so the keys are fixed."""
    return {
        "leaves": [list(path) for path in tree.leaf_paths],
        "codes": [[list(path), code] for path, code in sorted(tree.codes.items())],
        "descriptions": [[list(path), text] for path, text in sorted(tree.descriptions.items())],
        "other_parents": [[list(path), list(map(list, rest))] for path, rest in sorted(tree.other_parents.items())],
        "former": [[old, list(path)] for old, path in sorted(tree.former.items())],
    }


def from_json(data: Mapping[str, Any]) -> Taxonomy:
    return Taxonomy(
        data["leaves"],
        codes={tuple(path): code for path, code in data["codes"]},
        descriptions={tuple(path): text for path, text in data["descriptions"]},
        other_parents={tuple(path): parents for path, parents in data["other_parents"]},
        former=dict(data["former"]),
    )


def first_children(tree: Taxonomy) -> np.ndarray:
    """Return ``first`` (n_nodes + 1,): the children of v are the nodes ``first[v]`` to ``first[v + 1] - 1``."""
    return np.concatenate(([1], 1 + np.cumsum(tree.n_children))).astype(np.int32)


def leaf_steps(tree: Taxonomy) -> np.ndarray:
    """Return the nodes on each leaf's path from the top level down: (n_leaves, greatest depth), padded with -1."""
    steps = np.full((tree.n_leaves, tree.depth.max()), -1, np.int32)
    leaf = np.arange(tree.n_leaves)
    node = tree.leaves
    while len(leaf):
        steps[leaf, tree.depth[node] - 1] = node
        node = tree.parent[node]
        leaf, node = leaf[node > 0], node[node > 0]
    return steps


def path_indicator(tree: Taxonomy) -> csr_array:
    """Return the 0/1 matrix (n_leaves, n_nodes) of the nodes on each leaf's path, the root left out."""
    steps = leaf_steps(tree)
    leaf, level = np.nonzero(steps >= 0)
    return csr_array((np.ones(len(leaf)), (leaf, steps[leaf, level])), shape=(tree.n_leaves, tree.n_nodes))


def top_down(parents: Mapping[Any, Iterable[Any]], name_of: Callable[[Any], str], where: str = "") -> list[Any]:
    """Order categories so that each follows all its parents. A cycle is an InputError, which begins with ``where``."""
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cause = f"a category is its own ancestor, in the cycle {joined(list(map(name_of, error.args[1])))}"
        raise InputError(f"{where}{cause}: remove one of those links") from None


def _paths(labels: Iterable[Label]) -> list[LabelPath]:
    return [as_path(labels)] if isinstance(labels, str) else [as_path(label) for label in labels]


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
