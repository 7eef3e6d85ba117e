"""How far a text looks like one that belongs to some category.

Confidence compares the categories with each other, so it is a poor test of that. The raw score of the best leaf is a
better one. Its rank among the validation rows' is a conformal p-value: a cut at R loses about R of the rows in scope.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scope:
    """The signals of the validation rows."""

    reference: np.ndarray  # float32, rising
    unit: float  # the standard deviation of their best scores

    @classmethod
    def of(cls, scores: np.ndarray, has_evidence: np.ndarray, bonus: np.ndarray | None) -> "Scope":
        """Learn from the validation rows' scores (n, k), best first, and the encoder's ``bonus`` if there is one."""
        unit = float(scores[has_evidence, 0].std()) or 1.0
        return cls(np.sort(_signal(scores[:, 0], unit, bonus)[has_evidence]), unit)

    def scores(self, best_scores: np.ndarray, bonus: np.ndarray | None) -> np.ndarray:
        """Return, for each text, the share of validation rows that look less in scope."""
        ranks = np.searchsorted(self.reference, _signal(best_scores, self.unit, bonus))
        return (ranks / len(self.reference)).astype(np.float32)

    def fits(self) -> bool:
        """Whether it can be used."""
        return self.reference.ndim == 1 and len(self.reference) > 0 and self.unit > 0


def _signal(best_scores: np.ndarray, unit: float, bonus: np.ndarray | None) -> np.ndarray:
    return (best_scores / unit + (0 if bonus is None else bonus)).astype(np.float32)
