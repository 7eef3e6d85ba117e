"""What a model keeps of its counted: how its words are spelt and, if it can be updated, the sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pipeline.labels.taxonomy import LabelPath
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.stage2_features.counts import Counts


@dataclass(frozen=True)
class SurfaceForms:
    """A readable word for each term of the word block."""

    keys: np.ndarray  # uint64, rising
    text: np.ndarray  # uint8: the words in UTF-8, each followed by a line feed

    @classmethod
    def of(cls, words: dict[int, str], keys: np.ndarray) -> "SurfaceForms":
        """Keep the words that are among ``keys``."""
        keys = np.intersect1d(np.fromiter(words, np.uint64, len(words)), keys, assume_unique=True)
        return cls(keys, np.frombuffer("".join(f"{words[key]}\n" for key in keys.tolist()).encode(), np.uint8))

    @cached_property
    def words(self) -> dict[int, str]:
        """The word of each key."""
        return dict(zip(self.keys.tolist(), self.text.tobytes().decode(errors="replace").split("\n"), strict=False))


@dataclass(frozen=True)
class UpdateState:
    """The tally of every term, screened or not, term by term. It holds no row of any document."""

    keys: np.ndarray
    sizes: np.ndarray
    indptr: np.ndarray
    leaves: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, counted: CountedCorpus) -> "UpdateState":
        """Keep the census's sums, in an order that does not depend on how it was gathered."""
        by_term = counted.sums.tocsc()
        return cls(counted.counts.keys, counted.sizes, by_term.indptr, by_term.indices, by_term.data)

    def counted(self, paths: list[LabelPath], surface_forms: SurfaceForms) -> CountedCorpus:
        """Return a census of no rows, to which new ones can be added."""
        by_term = csc_array((self.entries, self.leaves, self.indptr), shape=(len(paths), len(self.keys)))
        by_term.check_format()
        kinds = self.keys.dtype, self.keys.ndim, self.sizes.dtype, self.sizes.shape, self.entries.dtype
        if kinds != (np.uint64, 1, np.int64, (len(paths),), np.int64):
            raise ValueError("its arrays do not fit together")
        sums = by_term.tocsr()
        counts = Counts(self.keys, csr_array((0, len(self.keys)), dtype=np.float32))
        return CountedCorpus(
            paths, self.sizes, sums, surface_forms.words, counts, np.zeros(0, np.int32), np.zeros(0, np.uint64)
        )
