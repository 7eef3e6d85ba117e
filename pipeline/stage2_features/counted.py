"""All that training keeps of the labelled documents. The censuses of batches merge into that of the corpus."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import LabelPath
from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.spill import GrowingArray
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.class_sums import add_by_leaf, tally_of
from pipeline.stage2_features.counts import Counts, count_terms
from pipeline.stage2_features.terms import word_terms

NEVER_HELD_OUT = np.iinfo(np.uint64).max
LONGEST_SPELLING = 40
MIN_ENTRIES_TO_MERGE = 8_000_000


@dataclass(frozen=True)
class CountedCorpus:
    """Counts and sums over every document, and the rows of all the documents or of a sample."""

    paths: list[LabelPath]  # the leaves
    sizes: np.ndarray  # int64: each leaf's documents
    tally: csr_array  # (n_leaves, n_terms), as tally.py describes
    spellings: dict[int, str]  # the first spelling met of each word's term
    counts: Counts  # every term's key, and the rows
    leaves: np.ndarray  # int32: each row's leaf
    draws: np.ndarray  # uint64: a seeded hash of each row's text; the lowest are sampled and held out first

    def of_rows(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census with the sizes and tally of these rows alone."""
        leaves, n_leaves = self.leaves[rows], len(self.paths)
        sizes = np.bincount(leaves, minlength=n_leaves)
        return replace(self, sizes=sizes, tally=tally_of(self.counts, rows, leaves, n_leaves))

    def sample(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census of a corpus that has only these rows, and only their leaves and terms."""
        present, leaves = np.unique(self.leaves[rows], return_inverse=True)
        matrix, index = self.counts.matrix[rows], KeyIndex()
        terms = index.add(matrix.indices.astype(np.uint64))
        counts = Counts(self.counts.keys[index.keys], _csr(matrix.data, terms, np.diff(matrix.indptr), len(index)))
        paths, leaves = [self.paths[leaf] for leaf in present], leaves.astype(np.int32)
        tally = tally_of(counts, None, leaves, len(paths))
        return CountedCorpus(paths, np.bincount(leaves), tally, {}, counts, leaves, self.draws[rows])

    def without(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the census with these rows taken out of its sizes and tally."""
        leaving, leaves = self.of_rows(rows), np.arange(len(self.paths), dtype=np.int32)
        tally = _add_up([(self.tally, leaves), (-leaving.tally, leaves)], *self.tally.shape)
        return replace(self, sizes=self.sizes - leaving.sizes, tally=tally)


def count_batch(tokens: Tokens, paths: list[LabelPath], draws: np.ndarray, words_only: bool) -> CountedCorpus:
    """Return the census of one batch."""
    numbers: dict[LabelPath, int] = {}
    leaves = np.array([numbers.setdefault(path, len(numbers)) for path in paths], np.int32)
    counts = count_terms(tokens, words_only)
    spellings = dict(zip(word_terms(tokens)[::-1].tolist(), reversed(tokens.words), strict=True))
    tally = tally_of(counts, None, leaves, len(numbers))
    return CountedCorpus(list(numbers), np.bincount(leaves).astype(np.int64), tally, spellings, counts, leaves, draws)


class Accumulator:
    """Adds censuses up in bounded memory, keeping all their rows or the ``most_rows`` of the lowest draws."""

    def __init__(self, most_rows: int | None) -> None:
        self.numbers: dict[LabelPath, int] = {}
        self._index = KeyIndex()
        self._sizes = np.zeros(0, np.int64)
        self._spellings: dict[int, str] = {}
        self._tallies: list[tuple[csr_array, np.ndarray]] = []
        self._most_rows, self._highest_draw = most_rows, np.uint64(NEVER_HELD_OUT)
        self._rows = _Rows()

    def add(self, census: CountedCorpus) -> None:
        """Add the next census. Terms and leaves are numbered as they first appear, however the batches fall."""
        terms = self._index.add(census.counts.keys)
        leaves = np.array([self.numbers.setdefault(path, len(self.numbers)) for path in census.paths], np.int32)
        self._sizes = np.pad(self._sizes, (0, len(self.numbers) - len(self._sizes)))
        self._sizes[leaves] += census.sizes
        for key in set(census.spellings).difference(self._spellings):
            self._spellings[key] = census.spellings[key][:LONGEST_SPELLING]
        self._tallies.append((_renumbered(census.tally, terms, len(self._index)), leaves))
        if sum(tally.nnz for tally, _ in self._tallies[1:]) > max(MIN_ENTRIES_TO_MERGE, self._tallies[0][0].nnz // 2):
            self._tallies = [(self._total(None), np.arange(len(self.numbers), dtype=np.int32))]
        rows = np.flatnonzero(census.draws <= self._highest_draw)
        matrix = census.counts.matrix if len(rows) == len(census.draws) else census.counts.matrix[rows]
        self._rows.append(_renumbered(matrix, terms, len(self._index)), leaves[census.leaves[rows]], census.draws[rows])
        if self._most_rows is not None and len(self._rows) > 2 * self._most_rows:
            self._thin(self._most_rows)

    def finish(self) -> CountedCorpus:
        """Return the sum, with its leaves sorted as a Taxonomy has them."""
        if self._most_rows is not None and len(self._rows) > self._most_rows:
            self._thin(self._most_rows)
        paths = sorted(self.numbers)
        order = np.array([self.numbers[path] for path in paths], np.int32)
        rank = np.argsort(order).astype(np.int32)
        matrix, leaves, draws = self._rows.finish(len(self._index))
        counts = Counts(self._index.keys, matrix)
        return CountedCorpus(paths, self._sizes[order], self._total(rank), self._spellings, counts, rank[leaves], draws)

    def _total(self, rank: np.ndarray | None) -> csr_array:
        if rank is not None:
            self._tallies = [(tally, rank[leaves]) for tally, leaves in self._tallies]
        return _add_up(self._tallies, len(self.numbers), len(self._index))

    def _thin(self, n: int) -> None:
        matrix, leaves, draws = self._rows.finish(len(self._index))
        rows = np.sort(np.argsort(draws, kind="stable")[:n])
        self._rows, self._highest_draw = _Rows(), draws[rows].max()
        self._rows.append(matrix[rows], leaves[rows], draws[rows])


def merged(censuses: Iterable[CountedCorpus], most_rows: int | None) -> CountedCorpus:
    """Return the sum of the censuses."""
    merger = Accumulator(most_rows)
    for census in censuses:
        merger.add(census)
    return merger.finish()


class _Rows:
    """Rows of counts with their leaves and draws, on disk when they are many."""

    def __init__(self) -> None:
        self._arrays = [GrowingArray(dtype) for dtype in (np.float32, np.int32, np.int64, np.int32, np.uint64)]
        self._n = 0

    def __len__(self) -> int:
        return self._n

    def append(self, matrix: csr_array, leaves: np.ndarray, draws: np.ndarray) -> None:
        pieces = matrix.data, matrix.indices, np.diff(matrix.indptr), leaves, draws
        for array, piece in zip(self._arrays, pieces, strict=True):
            array.append(piece)
        self._n += len(leaves)

    def finish(self, n_terms: int) -> tuple[csr_array, np.ndarray, np.ndarray]:
        data, indices, lengths, leaves, draws = (array.finish() for array in self._arrays)
        return _csr(data, indices, lengths, n_terms), leaves, draws


def _renumbered(matrix: csr_array, terms: np.ndarray, n_terms: int) -> csr_array:
    return csr_array((matrix.data, terms.take(matrix.indices), matrix.indptr), shape=(matrix.shape[0], n_terms))


def _csr(data: np.ndarray, indices: np.ndarray, lengths: np.ndarray, n_terms: int) -> csr_array:
    indptr = np.cumsum(np.append(0, lengths), dtype=np.int32 if len(data) < 2**31 else np.int64)
    return csr_array((data, indices, indptr), shape=(len(lengths), n_terms))


def _add_up(tallies: list[tuple[csr_array, np.ndarray]], n_leaves: int, n_terms: int) -> csr_array:
    """Add tallies, each given with the leaves of its rows. The list is emptied, to free them early."""
    if not tallies:
        return csr_array((n_leaves, n_terms), dtype=np.int64)
    pieces = [(tally.data, tally.indices, np.diff(tally.indptr), leaves) for tally, leaves in tallies]
    tallies.clear()
    data, indices, lengths, leaves = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    return add_by_leaf(_csr(data, indices, lengths, n_terms), leaves, n_leaves)
