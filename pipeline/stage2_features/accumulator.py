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
        self._sums, self._classes_of_sums = GrowingRows(np.int64), [np.zeros(0, np.int32)]  # a row a class and batch
        self._max_entries = MIN_ENTRIES_TO_MERGE
        self._rows, self._classes, self._hashes = GrowingRows(), [np.zeros(0, np.int32)], [np.zeros(0, np.uint64)]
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
        self._sums.append(self._renumbered(counted.sums, terms))
        self._classes_of_sums.append(classes)
        if self._sums.nnz > self._max_entries:
            self._merge_sums(np.arange(len(numbers), dtype=np.int32))
        rows = counted.take(counted.split_hashes <= self._highest_hash)
        self._rows.append(self._renumbered(rows.matrix, terms))
        self._classes.append(classes[rows.classes])
        self._hashes.append(rows.split_hashes)
        self._texts += counted.texts or []
        self._rest += counted.rest
        if self._max_rows is not None and len(self._rows) > 2 * self._max_rows:
            matrix, classes, hashes = self._sample()
            self._rows, self._classes, self._hashes = GrowingRows(), [classes], [hashes]
            self._rows.append(matrix)
            self._highest_hash = hashes.max()

    def finish(self) -> CountedCorpus:
        """Return the sum, with its classes sorted."""
        label_sets = sorted(self.class_numbers)
        order = np.array([self.class_numbers[labels] for labels in label_sets], np.int32)
        rank = np.argsort(order).astype(np.int32)
        self._merge_sums(rank)
        matrix, classes, split_hashes = self._sample()
        rows = self._terms.keys, matrix, label_sets, rank[classes], split_hashes
        (sizes, n_names), sums = self._sizes[order].T.copy(), self._sums.finish(len(self._terms))
        return CountedCorpus(*rows, sizes, n_names, sums, self._seen, self._texts or None, self._rest)

    def _renumbered(self, matrix: csr_array, terms: np.ndarray) -> csr_array:
        shape = matrix.shape[0], len(self._terms)
        return csr_array((matrix.data, terms.take(matrix.indices), matrix.indptr), shape=shape)

    def _merge_sums(self, new_numbers: np.ndarray) -> None:
        """Add up the rows of each class into one, at the class's new number."""
        classes = new_numbers[np.concatenate(self._classes_of_sums)]
        total = add_by_class(self._sums.finish(len(self._terms)), classes, len(new_numbers))
        release_memory()
        self._sums, self._classes_of_sums = GrowingRows(np.int64), [np.arange(len(new_numbers), dtype=np.int32)]
        self._sums.append(total)
        self._max_entries = total.nnz + max(MIN_ENTRIES_TO_MERGE, total.nnz)

    def _sample(self) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """Return the rows that are kept, their classes and their split hashes."""
        matrix = self._rows.finish(len(self._terms))
        classes, hashes = np.concatenate(self._classes), np.concatenate(self._hashes)
        if self._max_rows is None:
            return matrix, classes, hashes
        rows = np.sort(np.argsort(hashes, kind="stable")[: self._max_rows])
        return matrix[rows], classes[rows], hashes[rows]
