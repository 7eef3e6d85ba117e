"""k-NN features: how closely a text resembles single training documents of a few leaves, by the rarer terms alone.

A linear score cannot tell a text that repeats one document from a text that shares a little with many.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.leaf_models import Candidates
from pipeline.stage4_hierle.weights.scoring import Rows

NEAREST, SECOND, SEEN = range(3)  # the cosines of a leaf's two closest documents, and the share of the text it has seen
# The postings read for a typical text, which decide the terms that count as rare. Within these bounds there is one for
# so many of the weights that scoring it reads: large trees gain most from neighbours, and feel their cost least.
POSTINGS_PER_TEXT = 1500, 24_000
WEIGHTS_PER_POSTING = 22
MAX_POSTINGS = 12_000_000
MAX_CANDIDATES = 63  # each has a bit of one word
N_VOTERS = 64  # documents, of which a row has one for each of its labels


class _Matches(NamedTuple):
    """Room for the postings of one text that belong to its candidates."""

    documents: np.ndarray  # uint32
    places: np.ndarray  # uint8: the candidate's place, from 1
    amounts: np.ndarray  # float32: what the posting adds to the document's cosine
    cosines: np.ndarray  # float32, by document
    place_of_leaf: np.ndarray  # uint8; 0 for a leaf that is no candidate


@dataclass(frozen=True)
class Neighbours:
    """An inverted index: for each rare term, the documents that hold it. Documents are numbered leaf by leaf."""

    indptr: np.ndarray  # int64 (n_terms + 1,)
    documents: np.ndarray  # uint32
    values: np.ndarray  # uint8: the term's feature in that document, in 255ths
    leaves: np.ndarray  # uint32: each document's leaf
    to_tf_idf: np.ndarray  # float32 (n_terms,): turns the model's weighting of a term into plain TF-IDF

    @classmethod
    def of(
        cls, X: csr_array, rows: np.ndarray, leaves: np.ndarray, to_tf_idf: np.ndarray, share: float
    ) -> "Neighbours":
        """Index the given rows of X, each once for each of its leaves.

        Rows that are a ``share`` of a corpus get about the same rare terms as the whole, which they stand in for.
        """
        order = np.argsort(leaves, kind="stable")
        features, rows = Rows(X.indptr, X.indices, X.data), rows[order].astype(np.int64)
        frequency = np.zeros(X.shape[1], np.int64)
        _count_postings(features, rows, frequency)
        n_weights = frequency.sum() / len(rows) * (int(leaves.max()) + 1)
        budget = share * len(rows) * np.clip(n_weights / WEIGHTS_PER_POSTING, *POSTINGS_PER_TEXT)
        rarest_first = np.argsort(-frequency, kind="stable")[::-1]
        rising = frequency[rarest_first]
        is_rare = (np.cumsum(rising.astype(float) ** 2) <= budget) & (np.cumsum(rising) <= share * MAX_POSTINGS)
        frequency[rarest_first[~is_rare]] = 0
        indptr = np.cumsum(np.append(0, frequency))
        documents, values = np.zeros(indptr[-1], np.uint32), np.zeros(indptr[-1], np.uint8)
        neighbours = cls(indptr, documents, values, leaves[order].astype(np.uint32), to_tf_idf)
        _index(features, rows, neighbours._arrays, np.where(frequency > 0, indptr[:-1], -1))
        return neighbours

    def measures(self, X: csr_array, candidates: np.ndarray, n_leaves: int) -> np.ndarray:
        """Return float32 (n_rows, k, 3) for each row's k candidates."""
        n = len(self.documents) + 1  # only the part that is written takes memory
        matches = _Matches(
            documents=np.empty(n, np.uint32),
            places=np.empty(n, np.uint8),
            amounts=np.empty(n, np.float32),
            cosines=np.zeros(len(self.leaves), np.float32),
            place_of_leaf=np.zeros(n_leaves, np.uint8),
        )
        measures = np.zeros((*candidates.shape, 3), np.float32)
        _measure(Rows(X.indptr, X.indices, X.data), np.ascontiguousarray(candidates), self._arrays, matches, measures)
        return measures

    def votes(self, X: csr_array, n_leaves: int) -> Candidates:
        """Return the leaves of each row's nearest documents, padded with -1, and their shares of the votes."""
        leaves, votes = np.full((X.shape[0], N_VOTERS), -1, np.int32), np.zeros((X.shape[0], N_VOTERS), np.float32)
        _vote(Rows(X.indptr, X.indices, X.data), self._arrays, n_leaves, leaves, votes)
        order = np.argsort(-votes, axis=1, kind="stable")
        return Candidates(np.take_along_axis(leaves, order, axis=1), np.take_along_axis(votes, order, axis=1))

    def fits(self, n_terms: int, n_leaves: int) -> bool:
        """Whether every position is in range, as the kernels assume."""
        sizes = n_terms + 1, self.documents.size, self.documents.size, self.leaves.size, n_terms
        return (
            [array.dtype for array in self._arrays] == [np.int64, np.uint32, np.uint8, np.uint32, np.float32]
            and [array.shape for array in self._arrays] == [(size,) for size in sizes]
            and (self.indptr[0], self.indptr[-1]) == (0, len(self.documents))
            and bool(np.all(self.indptr[1:] >= self.indptr[:-1]))
            and self.documents.max(initial=0) < len(self.leaves)
            and self.leaves.max() < n_leaves
        )

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.indptr, self.documents, self.values, self.leaves, self.to_tf_idf


@kernel
def _count_postings(features: Rows, rows: np.ndarray, frequency: np.ndarray) -> None:
    for row in rows:
        for j in range(np.uint64(features.indptr[row]), np.uint64(features.indptr[row + 1])):
            frequency[np.uint32(features.terms[j])] += 1


@kernel
def _index(features: Rows, rows: np.ndarray, index: tuple[np.ndarray, ...], next_places: np.ndarray) -> None:
    _, documents, values, _, to_tf_idf = index
    for document in range(len(rows)):
        start, end = np.uint64(features.indptr[rows[document]]), np.uint64(features.indptr[rows[document] + 1])
        square = 1e-30
        for j in range(start, end):
            term = np.uint32(features.terms[j])
            square += (features.values[j] * to_tf_idf[term]) ** 2
            prefetch(documents, next_places[term])
            prefetch(values, next_places[term])
        scale = 255 / np.sqrt(square)
        for j in range(start, end):
            term = np.uint32(features.terms[j])
            place = next_places[term]
            if place >= 0:
                documents[place] = document
                values[place] = int(features.values[j] * to_tf_idf[term] * scale + 0.5)
                next_places[term] += 1


@kernel
def _measure(
    rows: Rows, candidates: np.ndarray, index: tuple[np.ndarray, ...], matches: _Matches, measures: np.ndarray
) -> None:
    """A text's matches are first laid end to end, since a few long loops run far better than many short ones."""
    starts, documents, values, leaves, to_tf_idf = index
    for row in range(len(candidates)):
        own = measures[row]
        first, end = np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])
        for k in range(len(own)):
            matches.place_of_leaf[candidates[row, k]] = k + 1
        for j in range(first, end):
            start = starts[np.uint32(rows.terms[j])]
            prefetch(documents, start)
            prefetch(documents, start + 16)
            prefetch(values, start)
        square, n = 1e-30, np.uint64(0)
        for j in range(first, end):
            term = np.uint32(rows.terms[j])
            weight = rows.values[j] * to_tf_idf[term]
            square += weight * weight
            found = np.uint64(0)  # a bit for each place
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                place = matches.place_of_leaf[leaves[documents[posting]]]
                matches.documents[n], matches.places[n] = documents[posting], place
                matches.amounts[n] = weight * np.float32(values[posting])
                found |= np.uint64(1) << np.uint64(place)
                n += np.uint64(place > 0)
            for k in range(len(own) if found > 1 else 0):
                own[k, SEEN] += weight * weight if found & np.uint64(2) << np.uint64(k) else np.float32(0)
        for i in range(n):
            matches.cosines[matches.documents[i]] += matches.amounts[i]
        for i in range(n):
            cosine, k = matches.cosines[matches.documents[i]], matches.places[i] - 1
            matches.cosines[matches.documents[i]] = 0  # so that a document counts once
            if cosine > own[k, SECOND]:
                own[k, NEAREST], own[k, SECOND] = max(own[k, NEAREST], cosine), min(own[k, NEAREST], cosine)
        for k in range(len(own)):
            own[k, NEAREST] /= 255 * np.sqrt(square)
            own[k, SECOND] /= 255 * np.sqrt(square)
            own[k, SEEN] /= square
            matches.place_of_leaf[candidates[row, k]] = 0


@kernel
def _vote(rows: Rows, index: tuple[np.ndarray, ...], n_leaves: int, voted: np.ndarray, votes: np.ndarray) -> None:
    """A document's vote is the square of its cosine."""
    starts, documents, values, leaves, to_tf_idf = index
    products, met = np.zeros(len(leaves), np.float32), np.zeros(len(leaves) + 1, np.uint32)
    nearest, nearness = np.zeros(N_VOTERS, np.uint32), np.zeros(N_VOTERS, np.float32)
    by_leaf = np.zeros(n_leaves, np.float32)
    for row in range(len(voted)):
        n_met = np.uint64(0)
        for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
            term = np.uint32(rows.terms[j])
            weight = abs(rows.values[j] * to_tf_idf[term])
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                document, before = documents[posting], products[documents[posting]]
                met[n_met], products[document] = document, before + weight * np.float32(values[posting])
                n_met += np.uint64(before == 0 and products[document] > 0)
        nearness[:] = 0
        for document in met[:n_met]:
            product, place = products[document], N_VOTERS - 1
            products[document] = 0
            if product > nearness[place]:
                while place > 0 and nearness[place - 1] < product:
                    nearest[place], nearness[place] = nearest[place - 1], nearness[place - 1]
                    place -= 1
                nearest[place], nearness[place] = document, product
        n, total = min(N_VOTERS, int(n_met)), np.float32(0)
        for i in range(n):
            by_leaf[leaves[nearest[i]]] += nearness[i] ** 2
            total += nearness[i] ** 2
        for i in range(n):
            leaf = leaves[nearest[i]]
            if by_leaf[leaf] > 0:
                voted[row, i], votes[row, i], by_leaf[leaf] = leaf, by_leaf[leaf] / total, 0
