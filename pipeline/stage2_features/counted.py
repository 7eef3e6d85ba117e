"""All that training keeps of the labelled documents. The censuses of batches merge into that of the corpus."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import LabelPath
from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.spill import GrowingArray
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.class_sums import add_by_leaf, class_term_sums
from pipeline.stage2_features.counts import Counts, count_terms
from pipeline.stage2_features.terms import word_terms

MAX_SURFACE_FORM = 40
MIN_ENTRIES_TO_MERGE = 8_000_000


@dataclass(frozen=True)
class CountedCorpus:
    """Counts and sums over every document, and the rows of all the documents or of a sample."""

    paths: list[LabelPath]  # the leaves
    sizes: np.ndarray  # int64: each leaf's documents
    sums: csr_array  # (n_leaves, n_terms), as sums.py describes
    surface_forms: dict[int, str]  # the first spelling met of each word's term
    counts: Counts  # every term's key, and the rows
    leaves: np.ndarray  # int32: each row's leaf
    split_hashes: np.ndarray  # uint64: a seeded hash of each row's text; the lowest are sampled and held out first

    @property
    def n_rows(self) -> int:
        """The number of rows that are kept."""
        return len(self.leaves)

    def of_rows(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census with the sizes and tally of these rows alone."""
        leaves, n_leaves = self.leaves[rows], len(self.paths)
        sizes = np.bincount(leaves, minlength=n_leaves)
        return replace(self, sizes=sizes, sums=class_term_sums(self.counts, rows, leaves, n_leaves))

    def sample(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census of a corpus that has only these rows, and only their leaves and terms."""
        present, leaves = np.unique(self.leaves[rows], return_inverse=True)
        matrix, index = self.counts.matrix[rows], KeyIndex()
        terms = index.add(matrix.indices.astype(np.uint64))
        counts = Counts(self.counts.keys[index.keys], _csr(matrix.data, terms, np.diff(matrix.indptr), len(index)))
        paths, leaves = [self.paths[leaf] for leaf in present], leaves.astype(np.int32)
        sums = class_term_sums(counts, None, leaves, len(paths))
        return CountedCorpus(paths, np.bincount(leaves), sums, {}, counts, leaves, self.split_hashes[rows])

    def without(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census with these rows taken out of its sizes and sums."""
        leaving, leaves = self.of_rows(rows), np.arange(len(self.paths), dtype=np.int32)
        sums = _add_up([(self.sums, leaves), (-leaving.sums, leaves)], *self.sums.shape)
        return replace(self, sizes=self.sizes - leaving.sizes, sums=sums)


def count_batch(tokens: Tokens, paths: list[LabelPath], split_hashes: np.ndarray, words_only: bool) -> CountedCorpus:
    """Return the census of one batch."""
    numbers: dict[LabelPath, int] = {}
    leaves = np.array([numbers.setdefault(path, len(numbers)) for path in paths], np.int32)
    counts = count_terms(tokens, words_only)
    surface_forms = dict(zip(word_terms(tokens)[::-1].tolist(), reversed(tokens.words), strict=True))
    sums = class_term_sums(counts, None, leaves, len(numbers))
    return CountedCorpus(
        list(numbers), np.bincount(leaves).astype(np.int64), sums, surface_forms, counts, leaves, split_hashes
    )


class Accumulator:
    """Adds censuses up in bounded memory, keeping all their rows or the ``max_rows`` of the lowest split_hashes."""

    def __init__(self, max_rows: int | None) -> None:
        self.numbers: dict[LabelPath, int] = {}
        self._index = KeyIndex()
        self._sizes = np.zeros(0, np.int64)
        self._surface_forms: dict[int, str] = {}
        self._sums: list[tuple[csr_array, np.ndarray]] = []
        self._max_rows, self._highest_hash = max_rows, np.uint64(np.iinfo(np.uint64).max)
        self._rows = _Rows()

    def add(self, counted: CountedCorpus) -> None:
        """Add the next counted. Terms and leaves are numbered as they first appear, however the batches fall."""
        terms = self._index.add(counted.counts.keys)
        leaves = np.array([self.numbers.setdefault(path, len(self.numbers)) for path in counted.paths], np.int32)
        self._sizes = np.pad(self._sizes, (0, len(self.numbers) - len(self._sizes)))
        self._sizes[leaves] += counted.sizes
        for key in set(counted.surface_forms).difference(self._surface_forms):
            self._surface_forms[key] = counted.surface_forms[key][:MAX_SURFACE_FORM]
        self._sums.append((_renumbered(counted.sums, terms, len(self._index)), leaves))
        if sum(sums.nnz for sums, _ in self._sums[1:]) > max(MIN_ENTRIES_TO_MERGE, self._sums[0][0].nnz // 2):
            self._sums = [(self._total(None), np.arange(len(self.numbers), dtype=np.int32))]
        rows = np.flatnonzero(counted.split_hashes <= self._highest_hash)
        matrix = counted.counts.matrix if len(rows) == len(counted.split_hashes) else counted.counts.matrix[rows]
        self._rows.append(
            _renumbered(matrix, terms, len(self._index)), leaves[counted.leaves[rows]], counted.split_hashes[rows]
        )
        if self._max_rows is not None and len(self._rows) > 2 * self._max_rows:
            self._thin(self._max_rows)

    def finish(self) -> CountedCorpus:
        """Return the sum, with its leaves sorted as a Taxonomy has them."""
        if self._max_rows is not None and len(self._rows) > self._max_rows:
            self._thin(self._max_rows)
        paths = sorted(self.numbers)
        order = np.array([self.numbers[path] for path in paths], np.int32)
        rank = np.argsort(order).astype(np.int32)
        matrix, leaves, split_hashes = self._rows.finish(len(self._index))
        counts = Counts(self._index.keys, matrix)
        return CountedCorpus(
            paths, self._sizes[order], self._total(rank), self._surface_forms, counts, rank[leaves], split_hashes
        )

    def _total(self, rank: np.ndarray | None) -> csr_array:
        if rank is not None:
            self._sums = [(sums, rank[leaves]) for sums, leaves in self._sums]
        return _add_up(self._sums, len(self.numbers), len(self._index))

    def _thin(self, n: int) -> None:
        matrix, leaves, split_hashes = self._rows.finish(len(self._index))
        rows = np.sort(np.argsort(split_hashes, kind="stable")[:n])
        self._rows, self._highest_hash = _Rows(), split_hashes[rows].max()
        self._rows.append(matrix[rows], leaves[rows], split_hashes[rows])


class _Rows:
    """Rows of counts with their leaves and split_hashes, on disk when they are many."""

    def __init__(self) -> None:
        self._arrays = [GrowingArray(dtype) for dtype in (np.float32, np.int32, np.int64, np.int32, np.uint64)]
        self._n = 0

    def __len__(self) -> int:
        return self._n

    def append(self, matrix: csr_array, leaves: np.ndarray, split_hashes: np.ndarray) -> None:
        pieces = matrix.data, matrix.indices, np.diff(matrix.indptr), leaves, split_hashes
        for array, piece in zip(self._arrays, pieces, strict=True):
            array.append(piece)
        self._n += len(leaves)

    def finish(self, n_terms: int) -> tuple[csr_array, np.ndarray, np.ndarray]:
        data, indices, lengths, leaves, split_hashes = (array.finish() for array in self._arrays)
        return _csr(data, indices, lengths, n_terms), leaves, split_hashes


def _renumbered(matrix: csr_array, terms: np.ndarray, n_terms: int) -> csr_array:
    return csr_array((matrix.data, terms.take(matrix.indices), matrix.indptr), shape=(matrix.shape[0], n_terms))


def _csr(data: np.ndarray, indices: np.ndarray, lengths: np.ndarray, n_terms: int) -> csr_array:
    indptr = np.cumsum(np.append(0, lengths), dtype=np.int32 if len(data) < 2**31 else np.int64)
    return csr_array((data, indices, indptr), shape=(len(lengths), n_terms))


def _add_up(pieces_of_sums: list[tuple[csr_array, np.ndarray]], n_leaves: int, n_terms: int) -> csr_array:
    """Add pieces_of_sums, each given with the leaves of its rows. The list is emptied, to free them early."""
    if not pieces_of_sums:
        return csr_array((n_leaves, n_terms), dtype=np.int64)
    pieces = [(sums.data, sums.indices, np.diff(sums.indptr), leaves) for sums, leaves in pieces_of_sums]
    pieces_of_sums.clear()
    data, indices, lengths, leaves = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    return add_by_leaf(_csr(data, indices, lengths, n_terms), leaves, n_leaves)
