"""The fitted blend: it revises the sparse model's answers to the rows that it doubts.

The encoder's best leaves join the candidates, and a logistic regression weighs what the two models say of each. With
one label a row, the candidates and "none of these" share a softmax. With several, each has its own sigmoid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pipeline.encoder.leaf_vectors import LeafVectors, Whitening
from pipeline.encoder.sampling import encode_rows, evenly_by_leaf, sample_rows
from pipeline.encoder.sentence_encoder import EncoderSettings, SentenceEncoder
from pipeline.ranking.link import Link
from pipeline.runtime.run import Run

SURE = 0.9  # asking about surer rows too gained under 0.1 points on validation rows
SURE_SCOPE_BONUS = 1.0
MIN_PROBABILITY = 1e-5  # so that the sparse model cannot rule a leaf out
MAX_PRODUCTS = 4_000_000  # are held at a time
MAX_KEPT_ROWS = 25_000  # so that updates do not slow prediction without end
VERSION = 1

# A candidate's features: the sparse model's logit and its probability; the classifier's score and the nearest row's
# cosine, each less the best leaf's; that cosine itself; and a bias.
N_FEATURES = 6
SPARSE_LOGIT, SPARSE_PROBABILITY, SCORE_GAP, COSINE_GAP, COSINE, BIAS = range(N_FEATURES)
# Evidence is an array (n_rows, n_candidates) of these. The leaf -1 is padding or, in the last place, "none of these".
CANDIDATE = np.dtype([("features", float, N_FEATURES), ("leaf", np.int32), ("is_possible", bool)], align=True)


class Revision(NamedTuple):
    """The answers to n rows. Those that the encoder is not asked about stay as the sparse model gave them."""

    leaves: np.ndarray  # int32 (n, k): best first, padded with -1
    probabilities: np.ndarray  # float32 (n, k)
    asked: np.ndarray  # bool (n,)
    shift: np.ndarray  # float32 (n, k): the change in each candidate's log probability; with several labels, log odds
    similarity: np.ndarray  # float32 (n,): the cosine with the nearest training row; NaN where not asked

    @classmethod
    def of(cls, texts: Sequence[str], leaves: np.ndarray, probabilities: np.ndarray) -> "Revision":
        """Copy the answers. Ask about the rows with no sure leaf, or with one that is neither sure nor unlikely."""
        listed = np.where(leaves >= 0, probabilities, 0)
        asked = ((listed > 1 - SURE) & (listed < SURE)).any(axis=1) | (listed.max(axis=1) < SURE)
        for row in np.flatnonzero(leaves[:, 0] < 0).tolist():
            asked[row] = any(map(str.isalpha, texts[row]))  # a text without a letter stays unanswered
        shift, similarity = np.zeros(leaves.shape, np.float32), np.full(len(leaves), np.nan, np.float32)
        return cls(leaves.astype(np.int32), probabilities.astype(np.float32), asked, shift, similarity)


@dataclass(frozen=True)
class Blend:
    """A pretrained encoder, what it has learnt about the leaves, and how far it is trusted."""

    encoder: SentenceEncoder
    vectors: LeafVectors
    weights: np.ndarray  # float64 (N_FEATURES,)
    link: Link
    similarity_mean: float = 0.0  # over the validation rows that it was asked about
    similarity_deviation: float = 1.0

    @property
    def n_leaves(self) -> int:
        """The number of leaves that it chooses among."""
        return self.vectors.labels.shape[1]

    def revise(
        self, texts: Sequence[str], leaves: np.ndarray, probabilities: np.ndarray, allowed: np.ndarray | None = None
    ) -> Revision:
        """Revise the sparse model's candidates (n, k), best first. A row with no known term has only -1."""
        revised = Revision.of(texts, leaves, probabilities)
        if (asked := revised.asked).any():
            vectors = self.encoder.encode(list(compress(texts, asked)))
            self.answer(revised, self.evidence(vectors, leaves[asked], probabilities[asked], allowed))
        return revised

    def evidence(
        self, vectors: np.ndarray, leaves: np.ndarray, probabilities: np.ndarray, allowed: np.ndarray | None = None
    ) -> np.ndarray:
        """Describe the sparse model's k candidates for the rows with these ``vectors``, and the encoder's best k."""
        evidence = np.zeros((len(leaves), 2 * leaves.shape[1] + 1), CANDIDATE)
        candidates, features = evidence["leaf"], evidence["features"]
        step = max(MAX_PRODUCTS // max(self.vectors.labels.nnz, self.n_leaves), 1)
        for rows in (slice(start, start + step) for start in range(0, len(leaves), step)):
            candidates[rows], features[rows, :, SCORE_GAP:BIAS] = self._candidates(vectors[rows], leaves[rows], allowed)
        n_leaves = self.n_leaves if allowed is None else len(allowed)
        n_others = n_leaves - np.sum(candidates >= 0, axis=1)
        listed = np.where(leaves >= 0, probabilities, 0).astype(float)
        # The unlisted leaves share what probability is left. With several labels, a row has at least one.
        each = (1 - listed.sum(axis=1)).clip(0) / (n_leaves - np.sum(leaves >= 0, axis=1)).clip(1)
        sparse = np.column_stack((listed, np.tile(each[:, None], leaves.shape[1]), each * n_others))
        features[:, :, SPARSE_LOGIT] = self.link.logits(sparse, MIN_PROBABILITY)
        features[:, :, SPARSE_PROBABILITY] = sparse
        features[:, :, BIAS] = 1 if self.link.is_independent else candidates < 0
        evidence["is_possible"] = candidates >= 0
        evidence["is_possible"][:, -1] = False if self.link.is_independent else n_others > 0
        return evidence

    def _candidates(
        self, vectors: np.ndarray, leaves: np.ndarray, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the encoder's best leaves. Also return each candidate's three features that come from the encoder."""
        scores, cosines, k = self.vectors.scores(vectors), self.vectors.nearest(vectors), leaves.shape[1]
        if allowed is not None:
            is_outside = ~np.isin(np.arange(self.n_leaves), allowed)
            scores[:, is_outside] = cosines[:, is_outside] = -np.inf
        added = np.sort(np.argpartition(-scores, k - 1, axis=1)[:, :k], axis=1)
        added[(added[:, :, None] == leaves[:, None, :]).any(axis=2)] = -1
        candidates = np.column_stack((leaves, added, np.full(len(leaves), -1)))
        gaps = (values - values.max(axis=1, keepdims=True) for values in (scores, cosines))
        features = np.dstack([np.take_along_axis(values, candidates, axis=1) for values in (*gaps, cosines)])
        return candidates, np.where(candidates[:, :, None] >= 0, features, 0)

    def probabilities(self, evidence: np.ndarray) -> np.ndarray:
        logits = (evidence["features"] * self.weights).sum(axis=2)  # a matrix product may round by the batch
        return self.link.probabilities(np.where(evidence["is_possible"], logits, -np.inf))

    def answer(self, revised: Revision, evidence: np.ndarray) -> None:
        """Write the answers to the asked rows, which ``evidence`` describes, into ``revised``."""
        asked, features, is_leaf = revised.asked, evidence["features"], evidence["leaf"] >= 0
        probabilities = self.probabilities(evidence)
        shift = self.link.logits(probabilities, MIN_PROBABILITY) - features[:, :, SPARSE_LOGIT]
        order = np.argsort(np.where(is_leaf, -probabilities, 1), axis=1, kind="stable")[:, : revised.leaves.shape[1]]
        revised.leaves[asked] = np.take_along_axis(evidence["leaf"], order, axis=1)
        revised.probabilities[asked] = np.take_along_axis(probabilities * is_leaf, order, axis=1)
        revised.shift[asked] = np.take_along_axis(shift * is_leaf, order, axis=1)
        revised.similarity[asked] = np.where(is_leaf, features[:, :, COSINE] - features[:, :, COSINE_GAP], -1).max(1)

    def scope_bonus(self, revised: Revision) -> np.ndarray:
        """Return how near each row lies to a training row, in standard deviations, to add to the scope score.

        The encoder has not seen a row that the sparse model is sure of, and such a row is usually near one.
        """
        standardised = (revised.similarity - self.similarity_mean) / self.similarity_deviation
        return np.where(revised.asked, standardised, SURE_SCOPE_BONUS).astype(np.float32)

    def updated(self, texts: Sequence[str], labels: csr_array, new_leaves: np.ndarray, run: Run) -> "Blend":
        """Learn from more rows. ``new_leaves`` gives each old leaf's column in ``labels``, or -1 if it is gone."""
        old, kept, sample = self.vectors, np.flatnonzero(new_leaves >= 0), sample_rows(self.encoder, texts, labels)
        renumbering = csr_array((np.ones(len(kept)), (kept, new_leaves[kept])), (self.n_leaves, labels.shape[1]))
        labels = vstack([old.labels @ renumbering, labels[sample]], format="csr").sign()
        rows = np.concatenate((old.rows, old.whitening(encode_rows(self.encoder, texts, sample, run))))
        chosen = np.sort(evenly_by_leaf(labels, -np.arange(len(rows)), MAX_KEPT_ROWS))  # the newest first
        return replace(self, vectors=LeafVectors.fit(old.whitening, rows[chosen], labels[chosen]))

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return JSON and arrays. Stored models hold these, so the keys are fixed."""
        described = {
            "version": VERSION,
            "settings": asdict(self.encoder.settings),
            "multi_label": self.link.is_independent,
            "weights": self.weights.tolist(),
            "similarity": [self.similarity_mean, self.similarity_deviation],
        }
        arrays = {
            "graph": self.encoder.graph,
            "tokenizer": self.encoder.tokenizer,
            "whitening_mean": self.vectors.whitening.mean,
            "whitening_matrix": self.vectors.whitening.matrix,
            "rows": self.vectors.rows,
            "label_starts": self.vectors.labels.indptr.astype(np.int64),
            "label_leaves": self.vectors.labels.indices.astype(np.int32),
            "leaf_weights": self.vectors.weights,
        }
        return described, arrays

    @classmethod
    def from_stored(cls, described: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Blend":
        """Read what ``to_stored`` gave. Raise ValueError if its parts do not fit together."""
        if described["version"] != VERSION:
            raise ValueError(f"its encoder has the format version {described['version']!r}: upgrade hierle")
        rows, leaf_weights, leaves = arrays["rows"], arrays["leaf_weights"], arrays["label_leaves"]
        labels = csr_array((np.ones(len(leaves)), leaves, arrays["label_starts"]), (len(rows), len(leaf_weights)))
        labels.check_format()
        mean, matrix, weights = arrays["whitening_mean"], arrays["whitening_matrix"], np.array(described["weights"])
        shapes = rows.shape[1:], leaf_weights.shape[1:], matrix.shape, weights.shape
        if shapes != (mean.shape, mean.shape, (len(mean), len(mean)), (N_FEATURES,)):
            raise ValueError("its encoder's arrays do not fit together")
        encoder = SentenceEncoder(EncoderSettings(**described["settings"]), arrays["graph"], arrays["tokenizer"])
        vectors = LeafVectors(Whitening(mean, matrix), rows, labels, leaf_weights)
        return cls(encoder, vectors, weights.astype(float), Link.of(described["multi_label"]), *described["similarity"])
