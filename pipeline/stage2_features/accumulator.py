"""Add the counts of many batches up into those of one corpus, in bounded memory."""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.spill import GrowingArray, GrowingRows, csr_of_lengths, release_memory, spilled
from pipeline.stage2_features.class_sums import add_by_class
from pipeline.stage2_features.counted import CountedCorpus, LabelSet
from pipeline.stage2_features.counts import Counts, SeenWords
from pipeline.stage2_features.rest import Rest

MIN_ENTRIES_TO_MERGE = 8_000_000


class Accumulator:
    """Adds up counted batches. It keeps all their rows, or the ``max_rows`` of lowest split hash."""

    def __init__(self, max_rows: int | None) -> None:
        self.class_numbers: dict[LabelSet, int] = {}
        self._terms = KeyIndex()
        self._sizes = np.zeros((0, 2), np.int64)  # all the documents, and those from the taxonomy
        self._seen = SeenWords()
        self._sums: list[tuple[csr_array, np.ndarray]] = []  # each with the classes of its rows
        self._max_rows = max_rows
        self._highest_hash = np.uint64(np.iinfo(np.uint64).max)
        self._rows = _Rows()
        self._texts: list[str] = []
        self._rest: tuple[Rest, ...] = ()

    def add(self, counted: CountedCorpus) -> None:
        """Add the next batch. Terms and classes are numbered as they first appear, however the batches fall."""
        terms = self._terms.add(counted.counts.keys)
        numbers = self.class_numbers
        classes = np.array([numbers.setdefault(labels, len(numbers)) for labels in counted.label_sets], np.int32)
        self._sizes = np.pad(self._sizes, ((0, len(numbers) - len(self._sizes)), (0, 0)))
        np.add.at(self._sizes, classes, np.column_stack((counted.sizes, counted.n_names)))
        self._seen.add(counted.seen)
        self._sums.append((self._renumbered(counted.sums, terms), classes))
        if sum(sums.nnz for sums, _ in self._sums[1:]) > max(MIN_ENTRIES_TO_MERGE, self._sums[0][0].nnz):
            classes_in_order = np.arange(len(numbers), dtype=np.int32)
            self._sums = [(self._total(classes_in_order), classes_in_order)]
        rows = np.flatnonzero(counted.split_hashes <= self._highest_hash)
        matrix = counted.counts.matrix if len(rows) == counted.n_rows else counted.counts.matrix[rows]
        self._rows.append(self._renumbered(matrix, terms), classes[counted.classes[rows]], counted.split_hashes[rows])
        self._texts += counted.texts or []
        self._rest += counted.rest
        if self._max_rows is not None and len(self._rows) > 2 * self._max_rows:
            self._thin(self._max_rows)

    def finish(self) -> CountedCorpus:
        """Return the sum, with its classes sorted."""
        if self._max_rows is not None and len(self._rows) > self._max_rows:
            self._thin(self._max_rows)
        label_sets = sorted(self.class_numbers)
        order = np.array([self.class_numbers[labels] for labels in label_sets], np.int32)
        rank = np.argsort(order).astype(np.int32)
        sums = self._total(rank)
        sums.data, sums.indices = spilled(sums.data), spilled(sums.indices)
        matrix, classes, split_hashes = self._rows.finish(len(self._terms))
        return CountedCorpus(
            label_sets=label_sets,
            sizes=self._sizes[order, 0],
            n_names=self._sizes[order, 1],
            sums=sums,
            seen=self._seen,
            counts=Counts(self._terms.keys, matrix),
            classes=rank[classes],
            split_hashes=split_hashes,
            texts=self._texts or None,
            rest=self._rest,
        )

    def _renumbered(self, matrix: csr_array, terms: np.ndarray) -> csr_array:
        shape = matrix.shape[0], len(self._terms)
        return csr_array((matrix.data, terms.take(matrix.indices), matrix.indptr), shape=shape)

    def _total(self, new_numbers: np.ndarray) -> csr_array:
        """Add up the pieces of the sums, and let go of them."""
        if not self._sums:
            return csr_array((0, 0), dtype=np.int64)
        pieces, self._sums = self._sums, []
        lengths = np.concatenate([np.diff(sums.indptr) for sums, _ in pieces])
        classes = np.concatenate([classes for _, classes in pieces])
        end = int(lengths.sum())
        data, indices = np.empty(end, np.int64), np.empty(end, np.int32)
        while pieces:  # each is freed as soon as it is copied
            sums = pieces.pop()[0]
            start = end - sums.nnz
            data[start:end], indices[start:end], end = sums.data, sums.indices, start
        del sums
        release_memory()
        pieces_as_rows = csr_of_lengths(data, indices, lengths, len(self._terms))
        return add_by_class(pieces_as_rows, new_numbers[classes], len(new_numbers))

    def _thin(self, n: int) -> None:
        matrix, classes, split_hashes = self._rows.finish(len(self._terms))
        rows = np.sort(np.argsort(split_hashes, kind="stable")[:n])
        self._rows, self._highest_hash = _Rows(), split_hashes[rows].max()
        self._rows.append(matrix[rows], classes[rows], split_hashes[rows])


class _Rows:
    """Rows of counts with their classes and split hashes, on disk when they are many."""

    def __init__(self) -> None:
        self._matrix, self._classes, self._split_hashes = GrowingRows(), GrowingArray(np.int32), GrowingArray(np.uint64)

    def __len__(self) -> int:
        return len(self._matrix)

    def append(self, matrix: csr_array, classes: np.ndarray, split_hashes: np.ndarray) -> None:
        self._matrix.append(matrix)
        self._classes.append(classes)
        self._split_hashes.append(split_hashes)

    def finish(self, n_terms: int) -> tuple[csr_array, np.ndarray, np.ndarray]:
        return self._matrix.finish(n_terms), self._classes.finish(), self._split_hashes.finish()
