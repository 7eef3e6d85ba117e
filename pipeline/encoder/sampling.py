"""Choose the training rows to encode, so that a large corpus costs no more than a middling one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from pipeline.encoder.leaf_vectors import LeafVectors, Whitening, unit
from pipeline.encoder.sentence_encoder import SentenceEncoder
from pipeline.runtime.arrow import string_array, text_digests
from pipeline.runtime.hash_table import ranks_in_groups
from pipeline.runtime.run import Run
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage4_hierle.leaf_models import Candidates, best_of

MAX_ROWS = 20_000
MAX_TOKENS = 1_500_000  # of the labelled rows, and as many again of the unlabelled ones
ROWS_PER_CHUNK = 500


@dataclass(frozen=True)
class Encoded:
    """The vectors of a sample of the training rows, and of any unlabelled texts."""

    encoder: SentenceEncoder
    texts: Sequence[str]  # of all the training rows
    labels: csr_array  # 0/1 (n_texts, n_leaves)
    sample: np.ndarray  # the rows that were encoded
    vectors: np.ndarray
    unlabelled: np.ndarray  # the vectors of the first unlabelled texts
    centres: bool  # a cold start has only the categories' names, whose mean is not that of the texts to come

    @classmethod
    def of(cls, encoder: SentenceEncoder, given: TrainingSet, unlabelled: Sequence[str], run: Run) -> "Encoded":
        """Encode as much as the budget allows."""
        texts, labels = given.counted.texts or [], given.labels_of(np.arange(given.counted.n_rows))
        sample = sample_rows(encoder, texts, labels)
        vectors = encode_rows(encoder, texts, sample, run)
        rows = np.flatnonzero(np.cumsum([encoder.count_tokens(text) for text in unlabelled]) <= MAX_TOKENS)
        others = encode_rows(encoder, unlabelled, rows, run) if len(rows) else vectors[:0]
        return cls(encoder, texts, labels, sample, vectors, others, bool(given.class_sizes.any()))

    def leaf_sizes(self, held: np.ndarray) -> np.ndarray:
        """Return each leaf's number of encoded rows, less the ``held`` ones."""
        return self.labels[np.setdiff1d(self.sample, held)].sum(axis=0)

    def learn(self, held: np.ndarray | tuple[()], guesses: csr_array | None = None) -> LeafVectors:
        """Learn from the sample less the ``held`` rows, and from the 0/1 ``guesses`` (n_unlabelled, n_leaves).

        Guesses give each leaf one more row: their mean, in which its labelled rows weigh as one guess. That did better
        on validation rows than a row for each guess, which outvotes the labelled rows.
        """
        is_learnt, centres = ~np.isin(self.sample, held), self.centres
        vectors, labels = self.vectors[is_learnt], self.labels[self.sample[is_learnt]]
        if guesses is not None and guesses.nnz:
            means = guesses.T @ unit(self.unlabelled) + unit(labels.T @ unit(vectors))
            vectors, centres = np.vstack((vectors, unit(means))), False
            labels = vstack([labels, eye_array(labels.shape[1])], format="csr")
        whitening = Whitening.fit(vectors, labels, centres)
        return LeafVectors.fit(whitening, whitening(vectors), labels)

    def accuracy(self, folds: Sequence[np.ndarray]) -> float:
        """Return how often the encoder alone is right about the rows of each fold, having learnt the others."""
        n_right = n_held = 0
        for rows in folds:
            if (is_held := np.isin(self.sample, rows)).any() and not is_held.all():
                best = self.learn(rows).scores(self.vectors[is_held]).argmax(axis=1)
                n_right, n_held = n_right + self.labels[self.sample[is_held], best].sum(), n_held + len(best)
        return n_right / max(n_held, 1)

    def candidates(self, rows: np.ndarray, guesses: csr_array, k: int) -> Candidates:
        """Return the ``k`` best leaves of each unlabelled text, as learnt from ``rows`` and from ``guesses``."""
        learnt = self.learn(np.setdiff1d(self.sample, rows), guesses)
        runs = np.array_split(self.unlabelled, 1 + len(self.unlabelled) // ROWS_PER_CHUNK)
        return best_of(map(learnt.scores, runs), k, np.arange(self.labels.shape[1]))


def encode_rows(encoder: SentenceEncoder, texts: Sequence[str], rows: np.ndarray, run: Run) -> np.ndarray:
    """Return the vectors of some rows, showing the progress."""
    with run.clock.progress("encode", len(rows)) as advance:
        return encoder.encode([texts[row] for row in rows.tolist()], run.runner.workers, advance)


def sample_rows(encoder: SentenceEncoder, texts: Sequence[str], labels: csr_array) -> np.ndarray:
    """Take rows until the budget of rows or of tokens is spent. Their hashes decide, not their order in the file."""
    hashes = text_digests(string_array(texts))
    queue = evenly_by_leaf(labels, hashes, MAX_ROWS)
    n_tokens = np.cumsum([encoder.count_tokens(texts[row]) for row in queue.tolist()])
    n_first = len(evenly_by_leaf(labels, hashes, 0))
    return queue[: max(int(np.sum(n_tokens <= MAX_TOKENS)), n_first)]


def evenly_by_leaf(labels: csr_array, keys: np.ndarray, n: int) -> np.ndarray:
    """Return a row of every leaf, then a second of every leaf and so on, up to ``n`` rows. Lower keys come first.

    Every leaf gets its first row, even if that makes more than ``n``.
    """
    rows, leaves = labels.nonzero()
    ranks = np.full(len(keys), np.inf)
    np.minimum.at(ranks, rows, ranks_in_groups(leaves, keys[rows]))
    return np.lexsort((keys, ranks))[: np.clip(n, np.sum(ranks == 0), np.isfinite(ranks).sum())]
