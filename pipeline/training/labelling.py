"""What a corpus's labels mean: the tree of answers, and where each label stands in it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage2_features.counted import LabelSet
from pipeline.tree.taxonomy import Taxonomy


@dataclass(frozen=True)
class Labelling:
    """The labels of the classes of a counted corpus.

    A *partial* label is at an inner node and means "somewhere below". It is no answer, and so no leaf of ``tree``.
    Without partial labels, the two taxonomies are the same.
    """

    labels: Taxonomy  # every distinct label is a leaf here
    members: csr_array  # (n_classes, n_labels) of 0 and 1
    tree: Taxonomy  # the answers
    nodes: np.ndarray  # each label's node in ``tree``
    leaves: np.ndarray  # each label's leaf in ``tree``, or -1 if it is partial

    @classmethod
    def of(cls, label_sets: list[LabelSet], inner_is_partial: bool, declared: Taxonomy | None = None) -> "Labelling":
        """Build the trees, with the codes and further parents of the ``declared`` one."""
        make_tree = declared.with_leaves if declared else Taxonomy
        paths = [path for label_set in label_sets for path in label_set]
        labels = tree = make_tree(set(paths))
        starts = np.cumsum([0, *map(len, label_sets)], dtype=np.int32)
        entries = np.ones(len(paths), np.int32), labels.encode(paths), starts
        members = csr_array(entries, shape=(len(label_sets), labels.n_leaves))
        leaves, nodes = np.arange(labels.n_leaves), labels.leaves
        if inner_is_partial:
            inner = {path[:end] for path in labels.leaf_paths for end in range(len(path))}
            tree = make_tree(path for path in labels.leaf_paths if path not in inner)
            leaves = tree.encode(labels.leaf_paths)
            nodes = np.array([tree.node_numbers[path] for path in labels.leaf_paths])
        return cls(labels, members, tree, nodes, leaves)

    @property
    def is_whole(self) -> np.ndarray:
        """Mark the labels that are not partial."""
        return self.leaves >= 0

    @property
    def has_partial(self) -> np.ndarray:
        """Mark the classes that have a partial label."""
        return self.members @ (~self.is_whole).astype(np.int32) > 0

    def leaves_of(self, classes: np.ndarray) -> csr_array:
        """Return the 0/1 matrix (len(classes), n_leaves) of the whole labels of these classes."""
        return self.members[:, np.flatnonzero(self.is_whole)][classes]

    def by_leaf(self, by_class: np.ndarray) -> np.ndarray:
        """Add up a number for each class into one for each leaf."""
        return (self.members.T @ by_class)[self.is_whole]
