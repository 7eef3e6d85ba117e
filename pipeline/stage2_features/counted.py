"""All that training keeps of the labelled documents.

The rows that have the same labels form a *class*. With one label a row, the classes are simply the labels.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import KeyIndex
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.class_sums import class_term_sums
from pipeline.stage2_features.counts import Counts, SeenWords, count_terms
from pipeline.stage2_features.rest import Rest
from pipeline.tree.taxonomy import LabelSet

NOT_A_ROW = np.iinfo(np.uint64).max  # the split hash of a document that comes from the taxonomy, such as a name


@dataclass(frozen=True)
class CountedCorpus:
    """Counts and sums over every document, and the rows of all the documents or of a sample."""

    label_sets: list[LabelSet]  # of each class
    sizes: np.ndarray  # int64: each class's documents
    n_names: np.ndarray  # int64: those of them that come from the taxonomy
    sums: csr_array  # (n_classes, n_terms), as class_sums.py describes
    seen: SeenWords
    counts: Counts  # every term's key, and the rows
    classes: np.ndarray  # int32: each row's
    split_hashes: np.ndarray  # uint64: a seeded hash of each row's text; the lowest are sampled and held out first
    texts: list[str] | None = None  # each row's, if an encoder will need them
    rest: tuple[Rest, ...] = ()  # the rows that a sample leaves out, where the solver will need them

    @property
    def n_rows(self) -> int:
        """The number of rows that are kept."""
        return len(self.classes)

    def sample(self, rows: np.ndarray) -> "CountedCorpus":
        """Return a corpus that has only these rows, and only their classes and terms."""
        present, classes = np.unique(self.classes[rows], return_inverse=True)
        matrix, index = self.counts.matrix[rows], KeyIndex()
        terms = index.add(matrix.indices.astype(np.uint64))
        matrix = csr_array((matrix.data, terms, matrix.indptr.astype(np.int32)), shape=(len(rows), len(index)))
        counts = Counts(self.counts.keys[index.keys], matrix)
        sample = of_rows(counts, [self.label_sets[number] for number in present], classes, self.split_hashes[rows])
        return replace(sample, seen=self.seen)

    def without(self, rows: np.ndarray) -> "CountedCorpus":
        """Return the corpus with these rows taken out of its sizes and sums."""
        classes, n_classes = self.classes[rows], len(self.label_sets)
        sums = self.sums - class_term_sums(self.counts, rows, classes, n_classes)
        return replace(self, sizes=self.sizes - np.bincount(classes, minlength=n_classes), sums=sums)


def count_batch(
    tokens: Tokens, label_sets: list[LabelSet], classes: np.ndarray, split_hashes: np.ndarray, words_only: bool
) -> CountedCorpus:
    """Count one batch, whose rows have the given positions in ``label_sets``."""
    counted = of_rows(count_terms(tokens, words_only), label_sets, classes, split_hashes)
    return replace(counted, seen=SeenWords.of(tokens, split_hashes))


def of_rows(counts: Counts, label_sets: list[LabelSet], classes: np.ndarray, split_hashes: np.ndarray) -> CountedCorpus:
    """Return the corpus of these rows alone."""
    n_classes, classes = len(label_sets), classes.astype(np.int32)
    return CountedCorpus(
        label_sets=label_sets,
        sizes=np.bincount(classes, minlength=n_classes).astype(np.int64),
        n_names=np.bincount(classes[split_hashes == NOT_A_ROW], minlength=n_classes).astype(np.int64),
        sums=class_term_sums(counts, None, classes, n_classes),
        seen=SeenWords(),
        counts=counts,
        classes=classes,
        split_hashes=split_hashes,
    )
