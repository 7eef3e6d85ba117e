"""Add the counts of many batches up into those of one corpus, in bounded memory."""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.spill import GrowingRows, release_memory
from pipeline.stage2_features.counted import NOT_A_ROW, CountedCorpus, SeenWords, add_by_class
from pipeline.stage2_features.rest import Rest
from pipeline.tree.taxonomy import LabelSet

MIN_ENTRIES_TO_MERGE = 8_000_000


class Accumulator:
    """Adds up counted batches. It keeps all their rows, or the ``max_rows`` of lowest split hash."""

    def __init__(self, max_rows: int | None) -> None:
        self.class_numbers: dict[LabelSet, int] = {}
        self._terms = KeyIndex()
        self._sizes = np.zeros((0, 2), np.int64)  # all the documents, and those from the taxonomy
        self._seen = SeenWords()
        self._sums = GrowingRows(np.int64, np.int32)  # a row for each class of each batch, and that class
        self._max_entries = MIN_ENTRIES_TO_MERGE
        self._rows = GrowingRows(np.float32, np.int32, np.uint64)  # with their classes and split hashes
        self._max_rows, self._highest_hash = max_rows, NOT_A_ROW
        self._texts: list[str] = []
        self._rest: tuple[Rest, ...] = ()

    def add(self, counted: CountedCorpus) -> None:
        """Add the next batch. Terms and classes are numbered as they first appear, however the batches fall."""
        terms = self._terms.add(counted.keys)
        numbers = self.class_numbers
        classes = np.array([numbers.setdefault(labels, len(numbers)) for labels in counted.label_sets], np.int32)
        self._sizes = np.pad(self._sizes, ((0, len(numbers) - len(self._sizes)), (0, 0)))
        np.add.at(self._sizes, classes, np.column_stack((counted.sizes, counted.n_names)))
        self._seen.add(counted.seen)
        self._sums.append(self._renumbered(counted.sums, terms), classes)
        if self._sums.nnz > self._max_entries:
            self._merge_sums(np.arange(len(numbers), dtype=np.int32))
        rows = counted.take(counted.split_hashes <= self._highest_hash)
        self._rows.append(self._renumbered(rows.matrix, terms), classes[rows.classes], rows.split_hashes)
        self._texts += counted.texts or []
        self._rest += counted.rest
        if self._max_rows is not None and self._rows.n_rows > 2 * self._max_rows:
            matrix, classes, hashes = self._sample()
            self._rows, self._highest_hash = GrowingRows(np.float32, np.int32, np.uint64), hashes.max()
            self._rows.append(matrix, classes, hashes)

    def finish(self) -> CountedCorpus:
        """Return the sum, with its classes sorted."""
        label_sets = sorted(self.class_numbers)
        order = np.array([self.class_numbers[labels] for labels in label_sets], np.int32)
        rank = np.argsort(order).astype(np.int32)
        self._merge_sums(rank)
        matrix, classes, split_hashes = self._sample()
        rows = self._terms.keys, matrix, label_sets, rank[classes], split_hashes
        (sizes, n_names), (sums, _) = self._sizes[order].T.copy(), self._sums.finish(len(self._terms))
        return CountedCorpus(*rows, sizes, n_names, sums, self._seen, self._texts or None, self._rest)

    def _renumbered(self, matrix: csr_array, terms: np.ndarray) -> csr_array:
        shape = matrix.shape[0], len(self._terms)
        return csr_array((matrix.data, terms.take(matrix.indices), matrix.indptr), shape=shape)

    def _merge_sums(self, new_numbers: np.ndarray) -> None:
        """Add up the rows of each class into one, at the class's new number."""
        sums, classes = self._sums.finish(len(self._terms))
        sums = add_by_class(sums, new_numbers[classes], len(new_numbers))
        release_memory()
        self._sums = GrowingRows(np.int64, np.int32)
        self._sums.append(sums, np.arange(len(new_numbers)))
        self._max_entries = sums.nnz + max(MIN_ENTRIES_TO_MERGE, sums.nnz)

    def _sample(self) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """Return the rows that are kept, their classes and their split hashes."""
        matrix, classes, hashes = self._rows.finish(len(self._terms))
        if self._max_rows is None:
            return matrix, classes, hashes
        rows = np.sort(np.argsort(hashes, kind="stable")[: self._max_rows])
        return matrix[rows], classes[rows], hashes[rows]
