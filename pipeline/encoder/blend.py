"""The fitted blend: it revises the sparse model's answers to the rows that it doubts."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pipeline.encoder.combination import DEFAULT_WEIGHTS, Combination, Evidence, gather_evidence
from pipeline.encoder.leaf_vectors import LeafVectors, Whitening
from pipeline.encoder.sampling import encode_sample, evenly_by_leaf
from pipeline.encoder.sentence_encoder import EncoderSettings, SentenceEncoder
from pipeline.ranking.link import Link
from pipeline.runtime.clock import Clock

SURE = 0.9  # asking about surer rows too gained under 0.1 points on validation rows
SURE_SCOPE_BONUS = 1.0
MAX_KEPT_ROWS = 25_000  # so that updates do not slow prediction without end
VERSION = 1


@dataclass(frozen=True)
class Revision:
    """The answers to n rows. Those that the encoder was not asked about are as the sparse model gave them."""

    leaves: np.ndarray  # int32 (n, k): best first, padded with -1
    probabilities: np.ndarray  # float32 (n, k)
    asked: np.ndarray  # bool (n,)
    shift: np.ndarray  # float32 (n, k): the change in each candidate's log probability; with several labels, log odds
    similarity: np.ndarray  # float32 (n,): the cosine with the nearest training row; NaN where not asked


def doubted(texts: Sequence[str], leaves: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Mark the rows to ask about: those with no sure leaf, or with one that is neither sure nor unlikely."""
    probabilities = np.where(leaves >= 0, probabilities, 0)
    is_open = (probabilities > 1 - SURE) & (probabilities < SURE)
    asked = is_open.any(axis=1) | (probabilities.max(axis=1) < SURE)
    for row in np.flatnonzero(asked & (leaves[:, 0] < 0)).tolist():
        asked[row] = any(map(str.isalpha, texts[row] or ""))  # a text without a letter stays unanswered
    return asked


def revision(
    leaves: np.ndarray,
    probabilities: np.ndarray,
    asked: np.ndarray,
    evidence: Evidence | None,
    combination: Combination,
) -> Revision:
    """Replace the answers to the ``asked`` rows, which ``evidence`` describes, with the combination's."""
    revised = Revision(
        leaves=leaves.astype(np.int32),
        probabilities=probabilities.astype(np.float32),
        asked=asked,
        shift=np.zeros(leaves.shape, np.float32),
        similarity=np.full(len(leaves), np.nan, np.float32),
    )
    if evidence is None:
        return revised
    combined = combination.probabilities(evidence)
    shift = combination.logits(combined) - combination.logits(evidence.sparse)
    is_leaf = evidence.leaves >= 0
    order = np.argsort(np.where(is_leaf, -combined, 1), axis=1, kind="stable")[:, : leaves.shape[1]]
    revised.leaves[asked] = np.take_along_axis(evidence.leaves, order, axis=1)
    revised.probabilities[asked] = np.take_along_axis(combined * is_leaf, order, axis=1)
    revised.shift[asked] = np.take_along_axis(shift * is_leaf, order, axis=1)
    revised.similarity[asked] = np.where(is_leaf, evidence.nearest - evidence.nearest_gaps, -1).max(axis=1)
    return revised


@dataclass(frozen=True)
class Blend:
    """A pretrained encoder, what it has learnt about the leaves, and how far it is trusted."""

    encoder: SentenceEncoder
    whitening: Whitening
    vectors: LeafVectors
    combination: Combination
    similarity_mean: float = 0.0  # over the validation rows that it was asked about
    similarity_deviation: float = 1.0

    @property
    def name(self) -> str:
        """The encoder's Hugging Face name, or its folder."""
        return self.encoder.settings.name

    @property
    def n_leaves(self) -> int:
        """The number of leaves that it chooses among."""
        return self.vectors.labels.shape[1]

    def revise(
        self, texts: Sequence[str], leaves: np.ndarray, probabilities: np.ndarray, allowed: np.ndarray | None = None
    ) -> Revision:
        """Revise the sparse model's candidates (n, k), best first. A row with no known term has only -1."""
        asked = doubted(texts, leaves, probabilities)
        evidence = None
        if asked.any():
            vectors = self.encoder.encode(list(compress(texts, asked)))
            queries = self.whitening(vectors)
            evidence = gather_evidence(self.vectors, queries, leaves[asked], probabilities[asked], allowed)
        return revision(leaves, probabilities, asked, evidence, self.combination)

    def scope_bonus(self, revised: Revision) -> np.ndarray:
        """Return how near each row lies to a training row, in standard deviations, to add to the scope score.

        The encoder has not seen a row that the sparse model is sure of, and such a row is usually near one.
        """
        standardised = (revised.similarity - self.similarity_mean) / self.similarity_deviation
        return np.where(revised.asked, standardised, SURE_SCOPE_BONUS).astype(np.float32)

    def updated(
        self, texts: Sequence[str], labels: csr_array, new_leaves: np.ndarray, *, workers: int, clock: Clock
    ) -> "Blend":
        """Learn from more rows. ``new_leaves`` gives each old leaf's column in ``labels``, or -1 if it is gone."""
        (kept,) = np.nonzero(new_leaves >= 0)
        renumbering = csr_array((np.ones(len(kept)), (kept, new_leaves[kept])), (self.n_leaves, labels.shape[1]))
        sample, vectors = encode_sample(self.encoder, texts, labels, workers, clock)
        all_labels = vstack([self.vectors.labels @ renumbering, labels[sample]], format="csr").sign()
        rows = np.concatenate((self.vectors.rows, self.whitening(vectors)))
        chosen = np.sort(evenly_by_leaf(all_labels, -np.arange(len(rows)), MAX_KEPT_ROWS))  # the newest first
        return replace(self, vectors=LeafVectors.fit(rows[chosen], all_labels[chosen]))

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return JSON and arrays. Stored models hold these, so the keys are fixed."""
        described = {
            "version": VERSION,
            "settings": asdict(self.encoder.settings),
            "multi_label": self.combination.link.is_independent,
            "weights": self.combination.weights.tolist(),
            "similarity": [self.similarity_mean, self.similarity_deviation],
        }
        arrays = {
            "graph": self.encoder.graph,
            "tokenizer": self.encoder.tokenizer,
            "whitening_mean": self.whitening.mean,
            "whitening_matrix": self.whitening.matrix,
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
        rows, weights, leaves = arrays["rows"], arrays["leaf_weights"], arrays["label_leaves"]
        labels = csr_array((np.ones(len(leaves)), leaves, arrays["label_starts"]), (len(rows), len(weights)))
        labels.check_format()
        whitening = Whitening(arrays["whitening_mean"], arrays["whitening_matrix"])
        combination = Combination(np.array(described["weights"], float), Link.of(bool(described["multi_label"])))
        width = len(whitening.mean)
        if not (
            rows.shape[1:] == weights.shape[1:] == (width,)
            and whitening.matrix.shape == (width, width)
            and combination.weights.shape == DEFAULT_WEIGHTS.shape
        ):
            raise ValueError("its encoder's arrays do not fit together")
        encoder = SentenceEncoder(EncoderSettings(**described["settings"]), arrays["graph"], arrays["tokenizer"])
        return cls(encoder, whitening, LeafVectors(rows, labels, weights), combination, *described["similarity"])
