"""How far a text looks like one that belongs to some category.

Confidence compares the categories with each other, so it is a poor test of that. The raw score of the best leaf is a
better one. Its rank among the validation rows' is a conformal p-value: a cut at R loses about R of the rows in scope.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.stage4_hierle.leaf_models import Candidates

# Two corrections to the best score. Each caught more of the categories that were left out of a training split.
N_RIVALS = 9
RIVALS_WEIGHT = 0.5  # of the next leaves' mean score: a new category resembles several known ones
SIZE_WEIGHT = 0.2  # of the log of the leaf's relative size: a large leaf scores high on any text


@dataclass(frozen=True)
class Scope:
    """The signals of the validation rows."""

    reference: np.ndarray  # float32, rising
    unit: float  # the standard deviation of their margins

    @classmethod
    def of(
        cls, candidates: Candidates, leaf_sizes: np.ndarray, has_evidence: np.ndarray, bonus: np.ndarray | None
    ) -> "Scope":
        """Learn from the validation rows' candidates, and the encoder's ``bonus`` if there is one."""
        unit = float(_margins(candidates)[has_evidence].std()) or 1.0
        return cls(np.sort(_signal(candidates, leaf_sizes, unit, bonus)[has_evidence]), unit)

    def scores(self, candidates: Candidates, leaf_sizes: np.ndarray, bonus: np.ndarray | None) -> np.ndarray:
        """Return, for each text, the share of validation rows that look less in scope."""
        ranks = np.searchsorted(self.reference, _signal(candidates, leaf_sizes, self.unit, bonus))
        return (ranks / len(self.reference)).astype(np.float32)

    def fits(self) -> bool:
        return self.reference.ndim == 1 and len(self.reference) > 0 and self.unit > 0


def _margins(candidates: Candidates) -> np.ndarray:
    return candidates.scores[:, 0] - RIVALS_WEIGHT * candidates.scores[:, 1 : 1 + N_RIVALS].mean(axis=1, dtype=float)


def _signal(candidates: Candidates, leaf_sizes: np.ndarray, unit: float, bonus: np.ndarray | None) -> np.ndarray:
    sizes = np.log1p(leaf_sizes[candidates.leaves[:, 0]]) - np.log1p(leaf_sizes.mean())
    return (_margins(candidates) / unit - SIZE_WEIGHT * sizes + (0 if bonus is None else bonus)).astype(np.float32)
