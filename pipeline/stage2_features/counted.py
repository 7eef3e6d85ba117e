"""All that training keeps of the labelled documents, added up batch by batch in bounded memory.

The class-term sums are all that the centroids and the screening need. An entry packs two numbers: in its low bits the
class's documents that hold the term, and above them the sum of their features in fixed point. Whole numbers add up
alike in any order, so batches, threads and clusters all agree, and rows can be taken out again exactly.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import kernel
from pipeline.runtime.spill import GrowingRows, release_memory
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.counts import CountedRows
from pipeline.stage2_features.rest import Rest
from pipeline.stage2_features.terms import MIN_ROWS_OF_PERSONAL, PERSONAL, WORD, exact_terms, term_kinds, word_terms
from pipeline.stage2_features.weighting import weigh
from pipeline.tree.taxonomy import LabelSet

COUNT_BITS = 28
COUNT_MASK = (1 << COUNT_BITS) - 1
UNIT = 1024  # leaves room for 33 million documents in one class
NOT_A_ROW = np.uint64(2**64 - 1)  # the split hash of a document that comes from the taxonomy, such as a name
MIN_ROWS_TO_SPELL = 3
MAX_SPELLING = 40  # characters
MIN_ENTRIES_TO_MERGE = 8_000_000


class SeenWords:
    """The distinct words of some rows, each with a lower bound on the different rows that hold it.

    A row sets one of a word's 64 bits, chosen by its split hash. Copies of a row share that hash, so they count once.
    """

    def __init__(self, spellings: dict[int, str] | None = None) -> None:
        """Terms that are given here, with their spellings, count as common."""
        self._keys, self._spellings = np.fromiter(spellings or (), np.uint64), list((spellings or {}).values())
        self._terms, self._rows = self._keys.copy(), np.full(len(self._keys), NOT_A_ROW)
        self._index: KeyIndex | None = None

    @classmethod
    def of(cls, tokens: Tokens, split_hashes: np.ndarray) -> "SeenWords":
        """Record one batch. A document from the taxonomy, whose hash has every bit set, makes its words common."""
        bits = np.where(split_hashes == NOT_A_ROW, NOT_A_ROW, np.uint64(1) << (split_hashes & np.uint64(63)))
        seen = cls()
        seen._keys, seen._spellings, seen._rows = tokens.exact_keys, tokens.words, _rows_of_words(tokens, bits)
        seen._terms = np.where(tokens.personal > 0, exact_terms(tokens), word_terms(tokens))
        return seen

    def add(self, other: "SeenWords") -> None:
        """Take in the words of more rows."""
        self._index = self._index or KeyIndex(self._keys)
        numbers = self._index.add(other._keys)
        new = np.flatnonzero(numbers >= len(self._keys))
        self._keys = self._index.keys
        if len(self._keys) > len(self._rows):  # both arrays have room to spare, and its zeros mean no rows
            self._terms, self._rows = (np.pad(each, (0, len(self._keys))) for each in (self._terms, self._rows))
        self._terms[numbers[new]] = other._terms[new]
        self._spellings += [other._spellings[word] for word in new.tolist()]
        self._rows[numbers] |= other._rows[: len(numbers)]

    @property
    def common_personal(self) -> np.ndarray:
        """The personal terms that enough different rows hold for them to be learnt."""
        is_common = np.bitwise_count(self._rows) >= MIN_ROWS_OF_PERSONAL
        return self._terms[is_common & (term_kinds(self._terms) == PERSONAL)]

    def common_spellings(self, terms: np.ndarray) -> dict[int, str]:
        """Return the commonest spelling of each word among ``terms``, if enough different rows hold it."""
        n_rows = np.bitwise_count(self._rows)
        is_chosen = (n_rows >= MIN_ROWS_TO_SPELL) & (term_kinds(self._terms) == WORD)
        words = np.flatnonzero(is_chosen & np.isin(self._terms, terms))
        words = words[np.lexsort((self._keys[words], n_rows[words]))].tolist()
        return {int(self._terms[word]): self._spellings[word][:MAX_SPELLING] for word in words}


@dataclass(frozen=True)
class CountedCorpus(CountedRows):
    """Sizes and sums over every document, and the rows of all the documents or of a sample."""

    sizes: np.ndarray  # int64: each class's documents
    n_names: np.ndarray  # int64: those of them that come from the taxonomy
    sums: csr_array  # int64 (n_classes, n_terms)
    seen: SeenWords
    texts: list[str] | None = None  # each row's, if an encoder will need them
    rest: tuple[Rest, ...] = ()  # the rows that a sample leaves out, where the solver will need them

    @classmethod
    def of(cls, rows: CountedRows, seen: SeenWords | None = None) -> "CountedCorpus":
        """Return the corpus of these rows alone."""
        n_classes, n_terms = len(rows.label_sets), len(rows.keys)
        packed = weigh(rows, np.arange(n_terms, dtype=np.int32), np.ones(n_terms, np.float32))
        packed.data = np.rint(packed.data * np.float32(UNIT)).astype(np.int64)
        packed.data <<= COUNT_BITS
        packed.data += 1
        sizes = np.bincount(rows.classes, minlength=n_classes).astype(np.int64)
        n_names = np.bincount(rows.classes[rows.split_hashes == NOT_A_ROW], minlength=n_classes).astype(np.int64)
        sums = add_by_class(packed, rows.classes, n_classes)
        return cls(**vars(rows), sizes=sizes, n_names=n_names, sums=sums, seen=seen or SeenWords())

    def sample(self, rows: np.ndarray) -> "CountedCorpus":
        """Return a corpus that has only these rows, and only their classes and terms."""
        present, classes = np.unique(self.classes[rows], return_inverse=True)
        matrix, index = self.matrix[rows], KeyIndex()
        terms = index.add(matrix.indices.astype(np.uint64))
        matrix = csr_array((matrix.data, terms, matrix.indptr.astype(np.int32)), shape=(len(rows), len(index)))
        keys, label_sets = self.keys[index.keys], [self.label_sets[number] for number in present]
        sample = CountedRows(keys, matrix, label_sets, classes.astype(np.int32), self.split_hashes[rows])
        return self.of(sample, self.seen)

    def without(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the corpus with these rows taken out of its sizes and sums."""
        held = self.of(self.take(rows))
        return replace(self, sizes=self.sizes - held.sizes, sums=self.sums - held.sums)


def add_by_class(matrix: csr_array, classes: np.ndarray, n_classes: int) -> csr_array:
    """Add up the int64 rows of each class."""
    rows = np.arange(len(classes), dtype=np.int32)
    return csr_array((np.ones(len(rows), np.int64), (classes, rows)), (n_classes, len(rows))) @ matrix


@kernel
def _rows_of_words(tokens: Tokens, bits: np.ndarray) -> np.ndarray:
    rows = np.zeros(len(tokens.firsts), np.uint64)
    for text in range(len(bits)):
        for token in range(tokens.offsets[text], tokens.offsets[text + 1]):
            rows[tokens.word[token]] |= bits[text]
    return rows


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
