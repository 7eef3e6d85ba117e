"""The distances between all embedded leaves, without a leaves x leaves matrix.

The distance between two leaves depends only on the node where their paths part, and on the levels below it at which
each path still has a choice. Call that set of levels a leaf's *shape*; even a ragged tree has few. A *group* is the
leaves of one shape below one node, and the distance matrix is exactly ``members @ between @ members.T``: each node
that two paths share adds what their distance would be if they parted there, and takes back what the node above added.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import leaf_steps


def leaf_distances(embedding: Embedding) -> tuple[csr_array, csr_array]:
    """Factor the matrix of Euclidean distances between the leaves' points.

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
