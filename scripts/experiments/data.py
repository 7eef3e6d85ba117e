"""The paper's two simulations, and the stand-ins for its real data."""

import json
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from scipy.sparse import csr_array, load_npz

from pipeline.errors import InputError
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage1_tokenise.rules import Rules
from pipeline.stage2_features.counts import count_terms
from pipeline.stage3_screening.correlation import column_correlations
from pipeline.stage3_screening.screens import strongest
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy, leaf_steps

from .protocol import Rows, Split, split_rows

NOISE_VARIANCE = 0.1
RELABELLED_SHARE = 0.2
N_ADVERTS = 5241


def halving_tree(n_top: int, n_levels: int) -> Taxonomy:
    """Return a tree with ``n_top`` nodes at the top level, and two children under each node above the last."""
    return Taxonomy(product([f"{top:02}" for top in range(n_top)], *["ab"] * (n_levels - 1)))


def example_1(rng: np.random.Generator, k: int, p: int, n: int = 50) -> Split:
    """Draw Example 1 with k layers (the root is one) and p features: each node has a feature of its own."""
    tree = halving_tree(4, k - 1)
    means = np.zeros((tree.n_leaves, p))
    np.put_along_axis(means, leaf_steps(tree) - 1, 1 / np.arange(1, k), axis=1)
    X, leaves = _draw(rng, means, 4 * n)
    relabelled = rng.choice(4 * n, round(RELABELLED_SHARE * 4 * n), replace=False)
    leaves[relabelled] = rng.integers(tree.n_leaves, size=len(relabelled))
    return split_rows(Rows(X, [tree.leaf_paths[leaf] for leaf in leaves]), rng)


def example_2(rng: np.random.Generator, n: int = 2000) -> Split:
    """Draw Example 2: each row is its leaf's embedded point plus noise."""
    tree = halving_tree(12, 4)
    X, leaves = _draw(rng, Embedding(tree).points[tree.leaves].toarray(), 4 * n)
    return split_rows(Rows(X, [tree.leaf_paths[leaf] for leaf in leaves]), rng)


def _draw(rng: np.random.Generator, means: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    leaves = rng.integers(len(means), size=n)
    return rng.normal(means[leaves], np.sqrt(NOISE_VARIANCE)), leaves


def stand_in(
    rng: np.random.Generator, folder: Path, read: Callable[[Path], Rows], n_levels: int, n_features: int
) -> Split:
    """Split a corpus, with its paths cut to ``n_levels``, and screen its features."""
    try:
        rows = read(folder)
    except (OSError, ValueError, KeyError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{folder} cannot be read ({cause}): docs/paper.md says what --corpora holds") from error
    return screened(split_rows(Rows(rows.X, [path[:n_levels] for path in rows.paths]), rng), n_features)


def screened(split: Split, n_features: int) -> Split:
    """Keep the features with the greatest distance correlation in the training rows."""
    tree = Taxonomy(split.train.paths)
    kept = strongest(column_correlations(split.train.X, tree.encode(split.train.paths), tree), n_features)
    return Split(*(Rows(part.X[:, kept], part.paths) for part in (split.train, split.validation, split.test)))


@lru_cache(1)
def read_features(folder: Path) -> Rows:
    """Read ``features.npz`` and ``labels.json``."""
    paths = json.loads((folder / "labels.json").read_text(encoding="utf-8"))
    return Rows(csr_array(load_npz(folder / "features.npz")), [tuple(path) for path in paths])


@lru_cache(1)
def read_texts(folder: Path) -> Rows:
    """Count the words in a fixed sample of ``train.parquet``, as large as the paper's set of adverts."""
    with pq.ParquetFile(folder / "train.parquet") as file:
        table = file.read()
    sample = table.take(np.random.default_rng(0).permutation(len(table))[:N_ADVERTS])
    tokens = Tokeniser("jieba", "nltk", rules=Rules(steps=("scripts",)))(sample["text"].to_pylist())
    counts = count_terms(tokens, words_only=True).matrix.sorted_indices().astype(np.float64)
    return Rows(counts, [tuple(path) for path in sample["path"].to_pylist()])
