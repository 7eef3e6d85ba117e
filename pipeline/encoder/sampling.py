"""Choose the training rows to encode, so that a large corpus costs no more than a middling one."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from xxhash import xxh3_64_intdigest

from pipeline.encoder.sentence_encoder import SentenceEncoder
from pipeline.runtime.clock import Clock

MAX_ROWS = 20_000
MAX_TOKENS = 1_500_000


def encode_sample(
    encoder: SentenceEncoder, texts: Sequence[str], labels: csr_array, workers: int, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the chosen rows, and their vectors."""
    rows = sample_rows(encoder, texts, labels)
    return rows, encode_rows(encoder, texts, rows, workers, clock)


def encode_rows(
    encoder: SentenceEncoder, texts: Sequence[str], rows: np.ndarray, workers: int, clock: Clock
) -> np.ndarray:
    """Return the vectors of some rows, showing the progress."""
    with clock.progress("encode", len(rows)) as advance:
        return encoder.encode([texts[row] for row in rows.tolist()], workers, advance)


def sample_rows(encoder: SentenceEncoder, texts: Sequence[str], labels: csr_array) -> np.ndarray:
    """Take rows until the budget of rows or of tokens is spent. Their hashes decide, not their order in the file."""
    hashes = np.array([xxh3_64_intdigest(text.encode()) for text in texts], np.uint64)
    queue = evenly_by_leaf(labels, hashes, MAX_ROWS)
    n_tokens = np.cumsum([encoder.count_tokens(texts[row]) for row in queue.tolist()])
    n_first = len(evenly_by_leaf(labels, hashes, 0))
    return queue[: max(int(np.sum(n_tokens <= MAX_TOKENS)), n_first)]


def evenly_by_leaf(labels: csr_array, keys: np.ndarray, n: int) -> np.ndarray:
    """Return a row of every leaf, then a second of every leaf and so on, up to ``n`` rows. Lower keys come first.

    Every leaf gets its first row, even if that makes more than ``n``.
    """
    rows, leaves = labels.nonzero()
    order = np.lexsort((keys[rows], leaves))
    rows, leaves = rows[order], leaves[order]
    ranks = np.full(len(keys), np.inf)
    np.minimum.at(ranks, rows, np.arange(len(rows)) - np.searchsorted(leaves, leaves))
    return np.lexsort((keys, ranks))[: np.clip(n, np.sum(ranks == 0), np.isfinite(ranks).sum())]
