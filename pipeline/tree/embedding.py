"""The paper's exact label embedding (Algorithms 1 and 2) for any tree, and the distances between its points."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array

from pipeline.errors import InputError
from pipeline.runtime.jit import kernel
from pipeline.tree.taxonomy import Taxonomy, as_path, first_children, joined, leaf_steps, prefixes

logger = logging.getLogger(__name__)

DELTA = 5**0.5
MIN_DELTA = (2 * 2**0.5 + 2) ** 0.5  # Theorem 1: the H.S. properties hold from here up


class Embedding:
    """A point for every node of a tree, in ``n_leaves - 1`` dimensions, at distances that keep the hierarchy.

    A node's point is its parent's point plus a step. The steps to the children of one parent are the vertices of
    a regular simplex, in coordinates that no other parent uses. An only child sits on its parent's point.

    Parameters
    ----------
    taxonomy : Taxonomy
    delta : float or sequence of float, default √5
        How many times shorter the steps get from one level to the next. A sequence starts with the ratio of
        level 1 to level 2, and its last value serves all deeper levels.
    top_length : float, default 1
        The length of the steps from the root.

    Attributes
    ----------
    dimension : int
    points : csr_array (n_nodes, dimension)
        In the order of ``taxonomy.paths``. Built on first use, with about N²/2 numbers for a parent of N children;
        fitting and predicting never need it.

    Examples
    --------
    >>> embedding = Embedding(Taxonomy(["Food > Fruit", "Food > Nuts", "Gifts"]))
    >>> embedding.point("Food > Nuts").round(3).tolist()
    [-1.0, 0.447]
    >>> embedding.dissimilarity("Food", "Gifts")
    2.0
    """

    def __init__(self, taxonomy: Taxonomy, delta: float | Sequence[float] = DELTA, top_length: float = 1.0) -> None:
        self.taxonomy = taxonomy
        self.dimension = taxonomy.n_leaves - 1
        # lengths[d] is the paper's T for the steps down from a node of depth d.
        self.lengths = _level_lengths(delta, top_length, int(taxonomy.depth.max()))
        self.spread = spread(taxonomy, self.lengths[taxonomy.depth])
        self._first = first_children(taxonomy)

    @cached_property
    def points(self) -> csr_array:
        from scipy.linalg import helmert

        tree = self.taxonomy
        # Algorithm 1's simplex is a Helmert matrix, scaled.
        blocks = [-np.sqrt(self.spread[node]) * helmert(n).T for node, n in enumerate(tree.n_children) if n]
        steps = csr_array(block_diag([np.empty((1, 0)), *blocks]))
        points, above = csr_array(steps.shape), np.arange(tree.n_nodes)
        while above.any():
            points += steps[above]
            above = np.maximum(tree.parent[above], 0)
        return points

    def point(self, path: str | Sequence[str]) -> np.ndarray:
        """Find the point (dimension,) of a path or a joined label. One that is not in the tree is an InputError."""
        on_path = np.zeros((self.taxonomy.n_nodes, 1))
        on_path[self._nodes_to(path)] = 1
        return self.sum_steps(on_path)[:, 0]

    def dissimilarity(self, one: str | Sequence[str], other: str | Sequence[str]) -> float:
        """Return the paper's dissimilarity of two nodes (Proposition 1), from the tree alone.

        It is the root of the summed squared edges on the shortest way between them, where siblings share an edge.
        They are given as for ``point``.
        """
        tree = self.taxonomy
        ours, theirs = self._nodes_to(one), self._nodes_to(other)
        shared = len(set(ours) & set(theirs))
        ours, theirs, across = ours[shared:], theirs[shared:], 0.0
        if ours and theirs:
            ours, theirs, across = ours[1:], theirs[1:], 2 * self.spread[tree.parent[ours[0]]]
        parents = tree.parent[ours + theirs]
        return float(np.sqrt(across + np.sum(self.lengths[tree.depth[parents]] ** 2, where=self.spread[parents] > 0)))

    def sum_steps(self, weights: np.ndarray) -> np.ndarray:
        """Sum the nodes' steps by each column of ``weights`` (n_nodes, m), without building them: (dimension, m)."""
        sums = np.empty((self.dimension, weights.shape[1]))
        _sum_steps(self._first, self.spread, _columns(weights, self.taxonomy.n_nodes), sums)
        return sums

    def along_steps(self, vectors: np.ndarray) -> np.ndarray:
        """Compute the inner products (n_nodes, m) of every node's step with some ``vectors`` (dimension, m)."""
        products = np.zeros((self.taxonomy.n_nodes, vectors.shape[1]))
        _along_steps(self._first, self.spread, _columns(vectors, self.dimension), products)
        return products

    def _nodes_to(self, label: str | Sequence[str]) -> list[int]:
        """The nodes from the top level down to the one named."""
        path = as_path(label)
        if path not in self.taxonomy.node_numbers:
            raise InputError(f"the category {joined(path)!r} is not in the tree: give its whole path from the top")
        return [self.taxonomy.node_numbers[node] for node in prefixes(path)]


def spread(tree: Taxonomy, lengths: np.ndarray) -> np.ndarray:
    """Return half the squared distance between two children of each node, whose steps have the given ``lengths``.

    For N children and steps of length T it is T²·N/(N - 1). It is 0 for a node with fewer than two children.
    """
    n = tree.n_children
    return np.where(n > 1, lengths**2 * n / np.maximum(n - 1, 1), 0.0)


def _level_lengths(delta: float | Sequence[float], top_length: float, depth: int) -> np.ndarray:
    deltas = np.atleast_1d(delta)
    if deltas.dtype.kind not in "iuf" or deltas.ndim > 1 or not deltas.size or not all(1 < d < np.inf for d in deltas):
        raise InputError(f"delta takes a number above 1, or one such number a level, not {delta!r}")
    if not 0 < top_length < np.inf:
        raise InputError(f"top_length takes a positive number, not {top_length!r}")
    if deltas.min() < MIN_DELTA - 1e-12:
        cause = f"delta {deltas.min():g} is below the paper's bound of {MIN_DELTA:.4f}"
        logger.warning("%s, so distances may not keep the hierarchy", cause)
    ratios = deltas[np.minimum(np.arange(depth), len(deltas) - 1)]
    return top_length / np.cumprod(np.concatenate(([1.0], ratios)))


def _columns(matrix: np.ndarray, n_rows: int) -> np.ndarray:
    if len(matrix) != n_rows:
        raise ValueError(f"expected {n_rows} rows, not {len(matrix)}")
    return np.ascontiguousarray(matrix, np.float64)


# Algorithm 1 in closed form: in a parent's m-th coordinate, its children 0 to m - 1 have -u, child m has m·u and
# the rest have 0, with u² = spread / (m·(m + 1)). (The signs are those of the paper's printed matrices.) Running
# sums therefore multiply by the steps in time linear in the number of children.


@kernel
def _sum_steps(first: np.ndarray, spread: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    coordinate = 0
    earlier = np.empty(weights.shape[1])
    for parent in range(len(spread)):
        earlier[:] = 0.0
        for m in range(1, first[parent + 1] - first[parent]):
            child, u = first[parent] + m, np.sqrt(spread[parent] / (m * (m + 1.0)))
            for j in range(len(earlier)):
                earlier[j] += weights[child - 1, j]
                sums[coordinate, j] = u * (m * weights[child, j] - earlier[j])
            coordinate += 1


@kernel
def _along_steps(first: np.ndarray, spread: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    coordinate = len(vectors)
    for parent in range(len(spread) - 1, -1, -1):
        eldest = first[parent]  # its row gathers the running sum, which is its own product in the end
        for m in range(first[parent + 1] - eldest - 1, 0, -1):
            coordinate -= 1
            u = np.sqrt(spread[parent] / (m * (m + 1.0)))
            for j in range(vectors.shape[1]):
                products[eldest + m, j] = products[eldest, j] + m * u * vectors[coordinate, j]
                products[eldest, j] -= u * vectors[coordinate, j]


def leaf_distances(embedding: Embedding) -> tuple[csr_array, csr_array]:
    """Factor the matrix of Euclidean distances between the leaves' points, without forming it.

    The distance between two leaves depends only on the node where their paths part, and on the levels below it at which
    each path still has a choice. Call that set of levels a leaf's *shape*; even a ragged tree has few. A *group* is the
    leaves of one shape below one node, and the distance matrix is exactly ``members @ between @ members.T``: each node
    that two paths share adds what their distance would be if they parted there, and takes back what the node above
    added.

    ``members`` (n_leaves, n_groups) is of 0 and 1, with at most one group a level for each leaf. ``between``
    (n_groups, n_groups) has one small dense block for each node.
    """
    tree = embedding.taxonomy
    nodes = np.column_stack((np.zeros(tree.n_leaves, np.int64), leaf_steps(tree)))  # by depth, from the root
    forks = (nodes >= 0) & (tree.n_children[nodes] > 1)
    _, example, shape = np.unique(forks @ (1 << np.arange(nodes.shape[1])), return_index=True, return_inverse=True)
    squares = forks[example] * embedding.lengths**2
    below = np.zeros_like(squares)  # [shape, depth]: the squared steps taken from the nodes below that depth
    below[:, :-1] = np.cumsum(squares[:, :0:-1], axis=1)[:, ::-1]

    # An only child adds nothing, so the groups belong to the forks and the leaves.
    leaf, depth = np.nonzero(forks | (nodes == tree.leaves[:, None]))
    node = nodes[leaf, depth]
    fork_above = np.where(np.diff(leaf, prepend=-1) > 0, -1, np.roll(node, 1))
    _, seen, group = np.unique(node * len(example) + shape[leaf], return_index=True, return_inverse=True)
    members = csr_array((np.ones(len(leaf)), (leaf, group)), shape=(tree.n_leaves, len(seen)))

    owner = csr_array((np.ones(len(seen)), (np.arange(len(seen)), node[seen])))
    one, other = (seen[side] for side in (owner @ owner.T).nonzero())

    def parting_at(at: np.ndarray) -> np.ndarray:
        tails = below[shape[leaf[one]], tree.depth[at]] + below[shape[leaf[other]], tree.depth[at]]
        return np.where(at >= 0, np.sqrt(2 * embedding.spread[at] + tails), 0.0)

    added = parting_at(node[one]) - parting_at(fork_above[one])
    return members, csr_array((added, (group[one], group[other])), shape=(len(seen), len(seen)))
