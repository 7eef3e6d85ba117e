"""What passes from the readers to the stages: batches of documents, and the parts of the input that yield them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.runtime.arrow import joined_lists, text_digests

PATH_TYPE = pa.list_(pa.string())
LABEL_SET_TYPE = pa.list_(PATH_TYPE)


def label_set_array(sets: Sequence[Sequence[Sequence[str]]]) -> pa.Array:
    """Pack each row's paths; a row without any becomes null."""
    return pa.array([paths or None for paths in sets], LABEL_SET_TYPE)


def distinct_paths(paths: pa.Array) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """Return the different paths, and each one's position among them. Only those become Python objects."""
    positions = joined_lists(paths, "\0").dictionary_encode().indices.to_numpy()
    return [tuple(paths[at].as_py()) for at in np.unique(positions, return_index=True)[1].tolist()], positions


def path_keys(paths: pa.Array) -> np.ndarray:
    """Return a uint64 hash of each path. Models store sums of these, so they never change."""
    encoded = joined_lists(paths, "\x1f").dictionary_encode()
    return text_digests(encoded.dictionary)[encoded.indices.to_numpy()]


@dataclass(frozen=True)
class Documents:
    """Consecutive documents of one input file."""

    source: str  # the file's name, relative to the input
    rows: np.ndarray  # int64: each document's data row in that file, from 1
    ids: pa.Array  # string, never null
    texts: pa.Array  # string, never null
    labels: pa.Array  # LABEL_SET_TYPE: each row's paths, however many a row may have; null where it has none
    kept: dict[str, pa.Array] = field(default_factory=dict)  # the columns of --keep-columns
    n_cut: int = 0  # texts cut at the length limit
    within: pa.Array | None = None  # string: a category that the row is known to lie in; null for no limit

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def paths(self) -> pa.Array:
        """Each row's first label, or null."""
        return pc.list_element(self.labels, 0)

    def select(self, mask: np.ndarray) -> "Documents":
        return self if mask.all() else self._narrowed(self.rows[mask], lambda column: column.filter(mask))

    def slice(self, rows: slice) -> "Documents":
        """Keep a run of rows, without copying them."""
        return self._narrowed(self.rows[rows], lambda column: column[rows])

    def labelled(self) -> "Documents":
        return self.select(~unlabelled(self))

    def _narrowed(self, rows: np.ndarray, narrow: Callable[[pa.Array], pa.Array]) -> "Documents":
        return replace(
            self,
            rows=rows,
            ids=narrow(self.ids),
            texts=narrow(self.texts),
            labels=narrow(self.labels),
            kept={name: narrow(column) for name, column in self.kept.items()},
            within=None if self.within is None else narrow(self.within),
        )


def unlabelled(batch: Documents) -> np.ndarray:
    return batch.labels.is_null().to_numpy(zero_copy_only=False)


class Part(Protocol):
    """A piece of the input that can be read on its own, any number of times, here or on a cluster's worker."""

    def batches(self) -> Iterator[Documents]: ...
