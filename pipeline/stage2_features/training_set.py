"""A counted corpus with what its labels mean: the tree of answers, and where each label stands in it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.counts import Counts
from pipeline.tree.taxonomy import Taxonomy


@dataclass(frozen=True)
class TrainingSet:
    """What one fit learns from: a counted corpus, less the rows that it holds out.

    A *partial* label is at an inner node and means "somewhere below". It is no answer, and so no leaf of ``tree``.
    Without partial labels, the two taxonomies are the same.
    """

    counted: CountedCorpus
    labels: Taxonomy  # every distinct label is a leaf here
    members: csr_array  # (n_classes, n_labels) of 0 and 1
    tree: Taxonomy  # the answers
    nodes: np.ndarray  # each label's node in ``tree``
    leaves: np.ndarray  # each label's leaf in ``tree``, or -1 if it is partial
    held: np.ndarray | None = None  # rows of the counted corpus
    names: Counts | None = None  # a row for each leaf's name and then, if any leaf has one, for each description
    has_guesses: bool = False  # whether self-training has added rows

    @classmethod
    def of(cls, counted: CountedCorpus, inner_is_partial: bool, declared: Taxonomy | None = None) -> "TrainingSet":
        """Take every row. The trees get the codes and further parents of the ``declared`` one."""
        make_tree, label_sets = declared.with_leaves if declared else Taxonomy, counted.label_sets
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
        return cls(counted, labels, members, tree, nodes, leaves)

    @property
    def is_whole(self) -> np.ndarray:
        """Mark the labels that are not partial."""
        return self.leaves >= 0

    @property
    def has_partial(self) -> np.ndarray:
        """Mark the classes that have a partial label."""
        return self.members @ (~self.is_whole).astype(np.int32) > 0

    @property
    def whole_members(self) -> csr_array:
        """The 0/1 matrix (n_classes, n_leaves) of each class's whole labels."""
        return self.members[:, np.flatnonzero(self.is_whole)]

    def by_leaf(self, by_class: np.ndarray) -> np.ndarray:
        """Add up a number for each class into one for each leaf."""
        return (self.members.T @ by_class)[self.is_whole]

    @property
    def rows(self) -> np.ndarray:
        """The rows that are learnt from."""
        rows = np.arange(self.counted.n_rows)
        return rows if self.held is None else np.delete(rows, self.held)

    @property
    def class_sizes(self) -> np.ndarray:
        """Each class's labelled rows, held out or not. Categories' names and guessed rows do not count."""
        return self.counted.sizes - self.counted.n_names

    @property
    def leaf_sizes(self) -> np.ndarray:
        """The same for each leaf."""
        return self.by_leaf(self.class_sizes).astype(np.int64)

    @property
    def has_long_tail(self) -> bool:
        """Whether more leaves have one row than have two, though most rows belong to larger leaves."""
        sizes = self.leaf_sizes
        return bool(np.sum(sizes == 2) < np.sum(sizes == 1) < sizes.sum() / 2)

    def labels_of(self, rows: np.ndarray) -> csr_array:
        """Return the 0/1 matrix (len(rows), n_leaves) of these rows' whole labels."""
        return self.whole_members[self.counted.classes[rows]]
