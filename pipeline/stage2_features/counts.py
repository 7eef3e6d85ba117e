"""Term frequencies as CSR."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.runtime.documents import distinct_paths
from pipeline.runtime.hash_table import KeyIndex
from pipeline.runtime.jit import Csr, kernel
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.terms import Occurrences, find_occurrences
from pipeline.tree.taxonomy import LabelSet


@dataclass(frozen=True)
class Counts:
    """How often each text of a batch holds each of the batch's own terms."""

    keys: np.ndarray  # uint64: the term of each column
    matrix: csr_array  # float32 (n_texts, n_keys); a row lists its terms in order of first appearance in that text


@dataclass(frozen=True)
class CountedRows(Counts):
    """The counts of labelled rows. The rows that have the same labels form a *class*."""

    label_sets: list[LabelSet]  # of each class
    classes: np.ndarray  # int32: each row's
    split_hashes: np.ndarray  # uint64: a seeded hash of each row's text; the lowest are sampled and held out first

    @property
    def n_rows(self) -> int:
        return len(self.classes)

    def take(self, rows: np.ndarray) -> "CountedRows":
        """Keep the rows at these positions, or under this mask. Every term and class keeps its number."""
        matrix = self.matrix if rows.dtype == bool and rows.all() else self.matrix[rows]
        return CountedRows(self.keys, matrix, self.label_sets, self.classes[rows], self.split_hashes[rows])


class Trace(NamedTuple):
    """The steps from words to their counts, along which a score can be shared out among the words."""

    tokens: Tokens
    occurrences: Occurrences
    columns: np.ndarray  # int32: the column in ``counts`` of each of the occurrences' keys
    counts: Counts


def count_terms(tokens: Tokens, words_only: bool = False) -> Counts:
    return trace_terms(tokens, words_only).counts


def count_rows(tokens: Tokens, labels: pa.Array, split_hashes: np.ndarray, words_only: bool = False) -> CountedRows:
    """Count the terms of labelled texts, and number their classes in order of first appearance."""
    counts, paths = count_terms(tokens, words_only), labels.flatten()
    if len(paths) == len(labels):
        distinct, classes = distinct_paths(paths)
        return CountedRows(counts.keys, counts.matrix, [(path,) for path in distinct], classes, split_hashes)
    numbers: dict[LabelSet, int] = {}
    label_sets = (tuple(sorted(set(map(tuple, own)))) for own in labels.to_pylist())
    classes = np.array([numbers.setdefault(label_set, len(numbers)) for label_set in label_sets], np.int32)
    return CountedRows(counts.keys, counts.matrix, list(numbers), classes, split_hashes)


def trace_terms(tokens: Tokens, words_only: bool) -> Trace:
    """Count the terms, and keep the steps."""
    found = find_occurrences(tokens, words_only)
    index = KeyIndex(capacity=len(found.keys) // 2)
    columns, n = index.add(found.keys), len(found.places)
    indptr, indices, counts = np.zeros(len(found.offsets), np.int32), np.empty(n, np.int32), np.empty(n, np.float32)
    _count(found, columns, np.full(len(index), -1, np.int32), (indptr, indices, counts))
    matrix = csr_array((counts[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(len(indptr) - 1, len(index)))
    return Trace(tokens, found, columns, Counts(index.keys, matrix))


@kernel
def _count(found: Occurrences, columns: np.ndarray, latest: np.ndarray, out: Csr) -> None:
    """Merge each text's repeated terms. ``latest`` holds each term's last entry. No branch depends on the data."""
    (_, places, offsets, _), (indptr, indices, counts) = found, out
    n = np.int64(0)
    for text in range(len(offsets) - 1):
        first = n
        for i in range(np.uint64(offsets[text]), np.uint64(offsets[text + 1])):
            column = np.uint32(columns[np.uint32(places[i])])
            is_new = np.int64(latest[column] < first)
            entry = latest[column] + (n - latest[column] & -is_new)
            indices[np.uint64(n)] = column
            counts[np.uint64(n)] = 0
            counts[np.uint64(entry)] += np.float32(1)
            latest[column] = entry
            n += is_new
        indptr[text + 1] = n
