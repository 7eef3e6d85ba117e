"""How closely a text resembles single training documents of a few leaves, judged by the rarer terms alone.

A linear score cannot tell a text that repeats one document from a text that shares a little with many.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.intrinsics import prefetch
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.weights.kernels import at, real

N_MEASURES = 3  # the cosine of the closest document, that of the next, and the share of the text that the leaf has seen
# The entries read for a typical text, which decide the terms that count as rare. Within these bounds there is one for
# so many of the weights that scoring it reads: large trees gain most from neighbours, and feel their cost least.
VISITS, WEIGHTS_PER_VISIT = (1500, 8000), 40
N_PLACES = 16  # one more than the reranked candidates
MAX_ENTRIES = 12_000_000


@dataclass(frozen=True)
class Neighbours:
    """For each rare term, the documents that hold it. Documents are numbered leaf by leaf."""

    indptr: np.ndarray  # int64 (n_terms + 1,)
    documents: np.ndarray  # uint32
    values: np.ndarray  # uint8: the term's feature in that document, in 255ths
    leaves: np.ndarray  # uint32: each document's leaf
    to_tf_idf: np.ndarray  # float32 (n_terms,): turns the model's weighting of a term into plain TF-IDF

    @classmethod
    def of(
        cls, X: csr_array, leaves: np.ndarray, frequency: np.ndarray, to_tf_idf: np.ndarray, share: float = 1.0
    ) -> "Neighbours":
        """Index the rows of X, in which column j has ``frequency[j]`` entries and the rarest columns come last.

        Rows that are a ``share`` of a corpus get about the same rare terms as the whole, which they stand in for.
        """
        rising, n_weights = frequency[::-1], X.nnz / len(leaves) * (int(leaves.max()) + 1)
        visits = len(leaves) * np.clip(n_weights / WEIGHTS_PER_VISIT, *VISITS)
        rare = (np.cumsum(rising.astype(float) ** 2) <= share * visits) & (np.cumsum(rising) <= share * MAX_ENTRIES)
        indptr = np.cumsum(np.append(0, frequency * rare[::-1]))
        documents, values = np.zeros(indptr[-1], np.uint32), np.zeros(indptr[-1], np.uint8)
        order = np.argsort(leaves, kind="stable")
        _index(X.indptr, X.indices, X.data, order, to_tf_idf, indptr[:-1].copy(), indptr[1:], documents, values)
        return cls(indptr, documents, values, leaves[order].astype(np.uint32), to_tf_idf)

    def measures(self, X: csr_array, candidates: np.ndarray, n_leaves: int) -> np.ndarray:
        """Return float32 (n_rows, n_listed, N_MEASURES) for the leaves that are each row's candidates."""
        measures = np.zeros((*candidates.shape, N_MEASURES), np.float32)
        index = self.indptr, self.documents, self.values, self.leaves, self.to_tf_idf
        _measure(X.indptr, X.indices, X.data, candidates, *index, n_leaves, measures)
        return measures

    def fits(self, n_terms: int, n_leaves: int) -> bool:
        """Whether every position is in range, as the kernels assume."""
        arrays = self.indptr, self.documents, self.values, self.leaves, self.to_tf_idf
        sizes = n_terms + 1, self.documents.size, self.documents.size, self.leaves.size, n_terms
        return (
            [array.dtype for array in arrays] == [np.int64, np.uint32, np.uint8, np.uint32, np.float32]
            and [array.shape for array in arrays] == [(size,) for size in sizes]
            and (self.indptr[0], self.indptr[-1]) == (0, len(self.documents))
            and bool(np.all(self.indptr[1:] >= self.indptr[:-1]))
            and self.documents.max(initial=0) < len(self.leaves)
            and self.leaves.max() < n_leaves
        )


@kernel
def _index(
    indptr: np.ndarray,
    terms: np.ndarray,
    features: np.ndarray,
    order: np.ndarray,
    to_tf_idf: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    documents: np.ndarray,
    values: np.ndarray,
) -> None:
    for document in range(len(order)):
        start, end, square = indptr[order[document]], indptr[order[document] + 1], 1e-30
        for j in range(start, end):
            square += (features[j] * to_tf_idf[terms[j]]) ** 2
        scale = 255 / np.sqrt(square)
        for j in range(start, end):
            term = terms[j]
            if places[term] < ends[term]:
                documents[places[term]], values[places[term]] = (
                    document,
                    int(features[j] * to_tf_idf[term] * scale + 0.5),
                )
                places[term] += 1


@kernel
def _measure(
    indptr: np.ndarray,
    terms: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    starts: np.ndarray,
    documents: np.ndarray,
    values: np.ndarray,
    leaves: np.ndarray,
    to_tf_idf: np.ndarray,
    n_leaves: int,
    measures: np.ndarray,
) -> None:
    """A text's entries are first laid end to end, since a few long loops run far better than many short ones."""
    places, cosines = np.zeros(n_leaves, np.uint8), np.zeros(len(leaves), np.float32)
    best, second, seen = np.zeros(N_PLACES, real), np.zeros(N_PLACES, real), np.zeros(N_PLACES, real)
    met, their_places, amounts = np.empty(0, np.uint32), np.empty(0, np.uint8), np.empty(0, real)
    for i in range(len(candidates)):
        for k in range(candidates.shape[1]):
            places[candidates[i, k]] = k + 1
        best[:], second[:], seen[:], second[0], room = 0, 0, 0, np.inf, 0  # place 0 is for the leaves not listed
        for j in range(at(indptr[i]), at(indptr[i + 1])):
            start = starts[at(terms[j])]
            room += starts[at(terms[j] + 1)] - start
            prefetch(documents, start)
            prefetch(documents, start + 16)
            prefetch(values, start)
        if room > len(met):
            met, their_places = np.empty(2 * room, np.uint32), np.empty(2 * room, np.uint8)
            amounts = np.empty(2 * room, real)
        square, n = 1e-30, at(0)
        for j in range(at(indptr[i]), at(indptr[i + 1])):
            weight, found = features[j] * to_tf_idf[at(terms[j])], np.uint32(0)
            square += weight * weight
            for entry in range(at(starts[at(terms[j])]), at(starts[at(terms[j] + 1)])):
                document, place = documents[entry], places[leaves[documents[entry]]]
                met[n], their_places[n], amounts[n] = document, place, weight * real(values[entry])
                found |= np.uint32(1 << place)
                n += at(1)
            for place in range(N_PLACES if found > 1 else 0):
                seen[place] += weight * weight if found & np.uint32(1 << place) else real(0)
        for entry in range(0, room - 3, 4):  # four abreast, like the lists in score_row
            a, b, c, d = met[at(entry)], met[at(entry + 1)], met[at(entry + 2)], met[at(entry + 3)]
            cosines[a] += amounts[at(entry)]
            cosines[b] += amounts[at(entry + 1)]
            cosines[c] += amounts[at(entry + 2)]
            cosines[d] += amounts[at(entry + 3)]
        for entry in range(room - room % 4, room):
            cosines[met[entry]] += amounts[entry]
        for entry in range(room):
            cosine, place = cosines[met[entry]], their_places[entry]
            if cosine > second[place]:
                best[place], second[place], cosines[met[entry]] = max(best[place], cosine), min(best[place], cosine), 0
        for entry in range(room):
            cosines[met[entry]] = 0
        for k in range(candidates.shape[1]):
            measures[i, k, 0] = best[k + 1] / (255 * np.sqrt(square))
            measures[i, k, 1] = second[k + 1] / (255 * np.sqrt(square))
            measures[i, k, 2] = seen[k + 1] / square
            places[candidates[i, k]] = 0
