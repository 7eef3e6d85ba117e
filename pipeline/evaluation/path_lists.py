"""A list of paths for each row, held as arrays. Labels and answers both take this form, one a row or several."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pipeline.tree.taxonomy import LabelPath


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
