"""What a model keeps of its counted corpus: a few spellings and, if it can be updated, the class-term sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pipeline.runtime.hash_table import ranks_in_groups
from pipeline.stage2_features.counted import COUNT_MASK, MIN_ROWS_TO_SPELL, CountedCorpus, SeenWords
from pipeline.stage2_features.terms import MIN_ROWS_OF_PERSONAL, PERSONAL, min_documents, term_kinds
from pipeline.tree.taxonomy import LabelSet

N_SPELT_PER_CLASS = 20


@dataclass(frozen=True)
class SurfaceForms:
    """The only readable words of a model: for each class, a few that are typical of it and that several rows hold."""

    keys: np.ndarray  # uint64, rising
    text: np.ndarray  # uint8: the words in UTF-8, each followed by a line feed

    @classmethod
    def of(cls, counted: CountedCorpus, keys: np.ndarray) -> "SurfaceForms":
        """Choose among the corpus's words that are in ``keys``."""
        spellings = counted.seen.common_spellings(keys)
        columns = np.flatnonzero(np.isin(counted.keys, np.fromiter(spellings, np.uint64)))
        columns = columns[np.argsort(counted.keys[columns])]
        classes = np.flatnonzero((counted.sizes > 1) | (counted.n_names > 0))  # most sets of labels have one row
        sums = counted.sums[:, columns][classes].tocoo()
        n_rows = (sums.data & COUNT_MASK).astype(float)
        typicality = n_rows * n_rows / np.bincount(sums.col, n_rows).clip(1)[sums.col]
        is_spelt = ranks_in_groups(sums.row, -typicality, sums.col) < N_SPELT_PER_CLASS
        keys = counted.keys[columns[np.unique(sums.col[is_spelt])]]
        text = "".join(f"{spellings[key]}\n" for key in keys.tolist())
        return cls(keys, np.frombuffer(text.encode(), np.uint8))

    @cached_property
    def words(self) -> dict[int, str]:
        """The word of each key."""
        return dict(zip(self.keys.tolist(), self.text.tobytes().decode(errors="replace").split("\n"), strict=False))


@dataclass(frozen=True)
class UpdateState:
    """The sums of every term but rare personal data, screened or not. It holds no row of any document."""

    label_sets: list[LabelSet]
    keys: np.ndarray
    sizes: np.ndarray
    n_names: np.ndarray
    indptr: np.ndarray
    classes: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, counted: CountedCorpus) -> "UpdateState":
        """Keep the corpus's sums, in an order that does not depend on how its batches fell."""
        keys = counted.keys
        terms = np.flatnonzero(min_documents(keys, counted.seen.common_personal) <= MIN_ROWS_OF_PERSONAL)
        by_term = counted.sums.tocsc()[:, terms]
        arrays = keys[terms], counted.sizes, counted.n_names, by_term.indptr, by_term.indices, by_term.data
        return cls(counted.label_sets, *arrays)

    def counted(self, surface_forms: SurfaceForms) -> CountedCorpus:
        """Return a corpus of no rows, to which new ones can be added. Raise ValueError if the arrays are damaged."""
        n_classes, n_terms = len(self.label_sets), len(self.keys)
        by_term = csc_array((self.entries, self.classes, self.indptr), shape=(n_classes, n_terms))
        by_term.check_format()
        if not (
            (self.keys.dtype, self.keys.ndim, self.entries.dtype) == (np.uint64, 1, np.int64)
            and all((sizes.dtype, sizes.shape) == (np.int64, (n_classes,)) for sizes in (self.sizes, self.n_names))
        ):
            raise ValueError("its arrays do not fit together")
        # Earlier releases spelt every word, so only those of enough rows are carried on.
        n_rows = np.diff(np.append(0, np.cumsum(self.entries & COUNT_MASK))[self.indptr])
        words = np.intersect1d(self.keys[n_rows >= MIN_ROWS_TO_SPELL], surface_forms.keys)
        common = np.append(words, self.keys[term_kinds(self.keys) == PERSONAL]).tolist()
        seen = SeenWords({key: surface_forms.words.get(key, "") for key in common})
        no_rows, sums = csr_array((0, n_terms), dtype=np.float32), by_term.tocsr()
        classes, hashes = np.zeros(0, np.int32), np.zeros(0, np.uint64)
        return CountedCorpus(self.keys, no_rows, self.label_sets, classes, hashes, self.sizes, self.n_names, sums, seen)
