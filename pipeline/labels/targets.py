"""Labels as the scikit-learn estimators take them and give them back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from pipeline.errors import InputError
from pipeline.labels.taxonomy import LabelPath, Taxonomy, as_path, joined

SEQUENCES = (list, tuple, np.ndarray)


@dataclass(frozen=True)
class Targets:
    """A column of labels: joined strings, numbers, sequences of names, or a table with one column a level."""

    given: list[Any] | np.ndarray
    paths: list[LabelPath]  # one for each distinct label
    first_rows: list[int]  # where each of those first occurs
    numbers: np.ndarray  # each row's position in ``paths``

    def leaves(self, tree: Taxonomy) -> np.ndarray:
        """Each row's leaf, or -1 where the tree has no such path."""
        return tree.encode(self.paths)[self.numbers]

    def known_leaves(self, tree: Taxonomy) -> np.ndarray:
        """Each row's leaf; a path that the tree lacks is an error."""
        leaves = self.leaves(tree)
        if (leaves < 0).any():
            row = int(leaves.argmin())
            path = joined(self.paths[self.numbers[row]])
            raise InputError(f"y[{row}]: {path!r} is no leaf of the taxonomy: add it there, or leave the row out")
        return leaves

    def by_leaf(self, tree: Taxonomy) -> np.ndarray:
        """Every leaf's label in the given form, and as it was first written if it was."""
        written: dict[LabelPath, Any] = {}
        for path, row in zip(self.paths, self.first_rows, strict=True):
            written.setdefault(path, self.given[row])
        if isinstance(self.given, np.ndarray) and self.given.ndim == 2:
            width = max(self.given.shape[1], *map(len, tree.leaf_paths))
            rows = [list(written.get(path, path)) for path in tree.leaf_paths]
            return np.array([row + [""] * (width - len(row)) for row in rows], self._dtype())
        if not any(isinstance(label, SEQUENCES) for label in written.values()):
            return np.array([written.get(path, joined(path)) for path in tree.leaf_paths], self._dtype())
        form = tuple if isinstance(self.given[0], tuple) else list
        written = {path: label for path, label in written.items() if isinstance(label, SEQUENCES)}
        return np.fromiter((form(written.get(path, path)) for path in tree.leaf_paths), object)

    def _dtype(self) -> Any:
        # Strings may have to grow, for a declared leaf with a longer name than any that was given.
        dtype = np.asarray(self.given).dtype
        return None if dtype.kind == "U" else dtype


def read_targets(y: Any, n_rows: int) -> Targets:
    """Check the labels ``y`` of ``n_rows`` rows, and read each distinct one as a path."""
    given = _as_column(y)
    if len(given) != n_rows:
        raise InputError(f"X has {n_rows} rows and y has {len(given)}: give one label a row")
    first_rows: dict[Any, int] = {}
    labels = given.tolist() if isinstance(given, np.ndarray) else given
    firsts = [
        first_rows.setdefault(tuple(label) if isinstance(label, SEQUENCES) else label, row)
        for row, label in enumerate(labels)
    ]
    rows = list(first_rows.values())
    paths = [_path(label, row) for label, row in first_rows.items()]
    return Targets(given, paths, rows, np.searchsorted(rows, firsts))


def _as_column(y: Any) -> list[Any] | np.ndarray:
    if y is None:  # scikit-learn's wording, which its checks look for
        raise InputError("this estimator requires y to be passed, but the target y is None")
    if isinstance(y, list | tuple) and any(isinstance(label, SEQUENCES) for label in y):
        return list(y)
    if isinstance(y, list | tuple) and any(isinstance(label, str) for label in y):
        y = np.array(y, object)  # or NumPy would turn a missing label into the string "nan"
    y = np.asarray(y)
    if y.ndim != 2 or y.shape[1] == 1:
        y = column_or_1d(y, warn=True)
    if y.dtype.kind not in "OU":
        check_classification_targets(y.ravel())
    return y


def _path(label: Any, row: int) -> LabelPath:
    """Read one label. A table pads a short path with empty cells, so those are dropped from the end."""
    names: Sequence[Any] = as_path(label) if isinstance(label, str) else label if isinstance(label, tuple) else [label]
    path = ["" if _is_missing(name) else str(name).strip() for name in names]
    while path and not path[-1]:
        path.pop()
    if not path or "" in path:
        raise InputError(f"y[{row}]: the label {label!r} has a missing name: name every level, or leave the row out")
    return tuple(path)


def _is_missing(name: Any) -> bool:
    """None, NaN or pandas' NA: the last two are not equal to themselves."""
    return name is None or not isinstance(same := name == name, bool | np.bool_) or not same
