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
    """Take a row of every leaf, then a second of every leaf and so on, until the budget of rows or tokens is spent.

    A leaf's rows are taken in the order of their texts' hashes. Two fits to overlapping rows then choose much the same
    texts, and the second finds their vectors in the cache.
    """
    hashes = np.array([xxh3_64_intdigest(text.encode(errors="replace")) for text in texts], np.uint64)
    rows, leaves = labels.nonzero()
    order = np.lexsort((hashes[rows], leaves))
    rows, leaves = rows[order], leaves[order]
    ranks = np.full(len(hashes), np.inf)
    np.minimum.at(ranks, rows, np.arange(len(rows)) - np.searchsorted(leaves, leaves))
    queue = np.lexsort((hashes, ranks))[: np.isfinite(ranks).sum()]
    n_first = int(np.sum(ranks == 0))
    n_chosen = n_tokens = 0
    for row in queue[:MAX_ROWS].tolist():
        n_tokens += encoder.count_tokens(texts[row])
        if n_tokens > MAX_TOKENS:
            break
        n_chosen += 1
    return queue[: max(n_chosen, n_first)]
