"""What a model keeps of its counted corpus: how its words are spelt and, if it can be updated, the class-term sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pipeline.stage2_features.counted import CountedCorpus, LabelSet
from pipeline.stage2_features.counts import Counts


@dataclass(frozen=True)
class SurfaceForms:
    """A readable word for each term that is a word."""

    keys: np.ndarray  # uint64, rising
    text: np.ndarray  # uint8: the words in UTF-8, each followed by a line feed

    @classmethod
    def of(cls, counted: CountedCorpus, keys: np.ndarray) -> "SurfaceForms":
        """Keep the corpus's words that are among ``keys``."""
        keys, places, _ = np.intersect1d(counted.word_keys, keys, assume_unique=True, return_indices=True)
        text = "".join(f"{counted.words[place]}\n" for place in places.tolist())
        return cls(keys, np.frombuffer(text.encode(), np.uint8))

    @cached_property
    def words(self) -> dict[int, str]:
        """The word of each key."""
        return dict(zip(self.keys.tolist(), self.text.tobytes().decode(errors="replace").split("\n"), strict=False))


@dataclass(frozen=True)
class UpdateState:
    """The sums of every term, screened or not, term by term. It holds no row of any document."""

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
        by_term = counted.sums.tocsc()
        arrays = counted.counts.keys, counted.sizes, counted.n_names, by_term.indptr, by_term.indices, by_term.data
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
        return CountedCorpus(
            label_sets=self.label_sets,
            sizes=self.sizes,
            n_names=self.n_names,
            sums=by_term.tocsr(),
            word_keys=np.array(list(surface_forms.words), np.uint64),
            words=list(surface_forms.words.values()),
            counts=Counts(self.keys, csr_array((0, n_terms), dtype=np.float32)),
            classes=np.zeros(0, np.int32),
            split_hashes=np.zeros(0, np.uint64),
        )
