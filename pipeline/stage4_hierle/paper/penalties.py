"""The sparse penalties, which the paper names as future work.

Each is ‖A‖² + Σ_parents weight · norm(the parent's rows of A). The square stays because the linear loss has no
minimum without it. A parent's weight is the root mean square of the rows' path contrasts there. That puts all the
parents on one scale; with equal weights, the short steps and few rows of the lower levels would be set to zero first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import path_indicator


@dataclass(frozen=True)
class SparsePenalty(ABC):
    """The penalty at one parent. Its methods take that parent's rows of A, of shape (n_children - 1, width)."""

    coordinates: slice  # the parent's rows of A
    contrast_length: float  # the root mean square, over all rows, of the path contrast in those coordinates

    @property
    @abstractmethod
    def weight(self) -> float:
        """What the norm is multiplied by."""

    @abstractmethod
    def sizes(self, A: np.ndarray) -> np.ndarray:
        """The size of each set of entries that becomes zero together. The norm is their sum."""

    def value(self, A: np.ndarray) -> float:
        """The penalty itself."""
        return float(np.vdot(A, A) + self.weight * self.sizes(A).sum())

    def prox(self, A: np.ndarray, step: float) -> np.ndarray:
        """The P that minimises ‖P - A‖²/2 + step · value(P)."""
        return self._soft_threshold(A, step) / (1 + 2 * step)

    def minimiser(self, B: np.ndarray, lam: float) -> np.ndarray:
        """The A that minimises ⟨A, B⟩ + λ · value(A). That minimum is -λ‖A‖²."""
        return self._soft_threshold(-B, lam) / (2 * lam)

    def max_lam(self, B: np.ndarray) -> float:
        """The least λ at which that minimiser is zero."""
        return float(self.sizes(B).max() / self.weight)

    def _soft_threshold(self, A: np.ndarray, amount: float) -> np.ndarray:
        threshold = amount * self.weight
        return A * (1 - threshold / np.maximum(self.sizes(A), threshold))


class L1(SparsePenalty):
    """The sum of the absolute entries. It depends on the simplex's axes, and so on the order of the children."""

    @property
    def weight(self) -> float:
        return self.contrast_length / np.sqrt(self.coordinates.stop - self.coordinates.start)

    def sizes(self, A: np.ndarray) -> np.ndarray:
        return np.abs(A)


class Group(SparsePenalty):
    """The sum of the columns' lengths: a parent uses a feature for all of its children, or for none."""

    @property
    def weight(self) -> float:
        return self.contrast_length

    def sizes(self, A: np.ndarray) -> np.ndarray:
        return np.linalg.norm(A, axis=0)


SPARSE_PENALTIES: dict[str, type[L1 | Group]] = {"l1": L1, "group": Group}
PENALTIES = ("l2", *SPARSE_PENALTIES)


def penalties_by_parent(name: str, leaves: np.ndarray, embedding: Embedding) -> dict[int, SparsePenalty]:
    """Make the penalty of each parent that has rows and two children or more."""
    tree = embedding.taxonomy
    shares = np.bincount(leaves, minlength=tree.n_leaves) @ path_indicator(tree) / len(leaves)
    shares[0] = 1
    # A row's contrast with the N - 1 siblings of its step is -N times that step.
    lengths = tree.n_children * embedding.lengths[tree.depth] * np.sqrt(shares)
    widths = np.maximum(tree.n_children - 1, 0)
    ends = np.cumsum(widths)
    return {
        parent: SPARSE_PENALTIES[name](slice(ends[parent] - widths[parent], ends[parent]), lengths[parent])
        for parent in np.flatnonzero(widths * shares).tolist()
    }
