"""A varied choice of texts, by greedy facility location: each text chosen stands for many that are like it."""

import heapq

import numpy as np
from scipy.sparse import csr_array

from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counts import count_terms
from pipeline.validation.near_copies import signatures, similar_groups

MAX_COMPARED_LENGTH = 1000  # characters; the beginning of a text tells its subject
N_NEIGHBOURS = 300  # that a row can stand for; with fewer, one large cluster takes many of the choices
MIN_DISSENT = 3  # different texts in a group of near copies, with another answer than its commonest
SIMILARITIES_PER_BLOCK = 1 << 22


def tf_idf(texts: list[str], tokeniser: Tokeniser) -> csr_array:
    """Return rows of length 1 over the texts' own terms. The model's would lack just the words it has yet to learn."""
    X = count_terms(tokeniser([text[:MAX_COMPARED_LENGTH] for text in texts])).matrix
    frequency = np.bincount(X.indices, minlength=X.shape[1])
    idf = np.log((1 + len(texts)) / frequency[X.indices])
    # The root gives less weight to rare terms, such as model numbers, which say little about a text's category.
    X.data = ((1 + np.log(X.data)) * np.sqrt(idf)).astype(np.float32)
    X.data /= np.repeat(np.sqrt((X * X).sum(axis=1)), np.diff(X.indptr))
    return X


def near_copy_groups(texts: list[str], answers: np.ndarray | None = None) -> np.ndarray:
    """Return each text's group, as the position of its first member.

    Where a model's ``answers`` differ within a group, so do the texts: a product's number may decide its category.
    Such a group is split into its different texts.
    """
    signed = signatures(texts)
    _, firsts, equals = np.unique(signed["key"], return_index=True, return_inverse=True)
    distinct, groups = np.sort(firsts), np.empty(len(texts), np.int64)
    groups[distinct] = distinct[similar_groups(signed, distinct)]
    if answers is not None:
        votes = csr_array((np.ones(len(distinct)), (groups[distinct], answers[distinct] + 1)))
        is_split = votes.sum(axis=1) - votes.max(axis=1).toarray().ravel() >= MIN_DISSENT
        groups[distinct] = np.where(is_split[groups[distinct]], distinct, groups[distinct])
    return groups[firsts[equals]]


def most_representative(X: csr_array, weights: np.ndarray, groups: np.ndarray, n_chosen: int) -> list[int]:
    """Choose rows of ``X`` in turn, one of a group, to raise Σ weight · (a row's greatest cosine with a chosen row).

    A row's gain is what it adds to that sum, times the root of its own weight: a row that the model is sure of teaches
    little, however central it is. A gain can only fall as others are chosen, so an old gain is a bound, and few gains
    are computed again.
    """
    neighbours, cosines = _nearest_neighbours(X)
    covered = np.zeros(len(weights))

    def gain(row: int) -> float:
        added = weights[neighbours[row]] @ np.maximum(cosines[row] - covered[neighbours[row]], 0)
        return float(np.sqrt(weights[row]) * added)

    bounds = [(-gain(row), row) for row in range(len(weights))]
    heapq.heapify(bounds)
    chosen: dict[int, int] = {}  # by group
    while bounds and len(chosen) < n_chosen:
        _, row = heapq.heappop(bounds)
        if groups[row] in chosen:
            continue
        entry = (-gain(row), row)
        if bounds and entry > bounds[0]:
            heapq.heappush(bounds, entry)
        else:
            chosen[groups[row]] = row
            covered[neighbours[row]] = np.maximum(covered[neighbours[row]], cosines[row])
    return list(chosen.values())


def _nearest_neighbours(X: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest rows, itself among them, and its cosines with those."""
    n_rows = X.shape[0]
    k = min(N_NEIGHBOURS, n_rows)
    neighbours = np.empty((n_rows, k), np.int32)
    cosines = np.empty((n_rows, k), np.float32)
    columns = X.T.tocsr()
    size = max(SIMILARITIES_PER_BLOCK // n_rows, 1)
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        block = (X[rows] @ columns).toarray()
        neighbours[rows] = np.argpartition(-block, k - 1, axis=1)[:, :k]
        cosines[rows] = np.take_along_axis(block, neighbours[rows], axis=1)
    return neighbours, cosines
