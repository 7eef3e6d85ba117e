"""How logits become probabilities. It is the only record, in a model, of whether a row has one label or several."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

CUTS = np.arange(20, 71) / 100


@dataclass(frozen=True)
class Link:
    """A softmax over a row's candidates or, with several labels, a sigmoid of each."""

    cut: float | None = None  # with several labels: after the best, the least probability of a path that is given

    @classmethod
    def of(cls, multi_label: bool) -> "Link":
        """Return a link that gives one path a row, until validation finds a better cut."""
        return cls(1.0 if multi_label else None)

    @property
    def is_independent(self) -> bool:
        """Whether each candidate has a probability of its own."""
        return self.cut is not None

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Return the probabilities of logits (n, k)."""
        if self.is_independent:
            return 1 / (1 + np.exp(-logits.clip(-80)))
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def logits(self, probabilities: np.ndarray, floor: float) -> np.ndarray:
        """Undo the softmax, up to a constant, or the sigmoid. The ``floor`` keeps the result finite."""
        logs = np.log(probabilities + floor)
        return logs - np.log(1 - probabilities.clip(0, 1) + floor) if self.is_independent else logs

    def log_loss(self, probabilities: np.ndarray, is_label: np.ndarray) -> float:
        """Return the sum of the rows' log losses."""
        otherwise = 1 - probabilities if self.is_independent else 1
        return -float(np.log(np.where(is_label, probabilities, otherwise).clip(1e-300)).sum())

    def given_one(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the probabilities, given that some candidate is a label. A softmax assumes that already."""
        if not self.is_independent:
            return probabilities
        any_label = -np.expm1(np.log1p(-probabilities.astype(float).clip(0, 1 - 1e-9)).sum(axis=1, keepdims=True))
        return (probabilities / any_label.clip(1e-30)).clip(0, 1).astype(np.float32)

    def n_chosen(self, probabilities: np.ndarray) -> np.ndarray:
        """Return how many of its candidates each row is given: the best, and any others that make the cut."""
        if self.cut is None or self.cut >= 1:
            return np.ones(len(probabilities), np.int32)
        return np.count_nonzero(probabilities >= self.cut, axis=1).clip(1)

    def tuned(self, probabilities: np.ndarray, is_label: np.ndarray, n_labels: np.ndarray) -> "Link":
        """Return the link whose cut has the highest micro-F1 on these ranked candidates."""
        if not self.is_independent:
            return self
        f1 = np.array([Link(cut).measures(probabilities, is_label, n_labels)["micro_f1"] for cut in CUTS])
        # The curve is flat and noisy near its top, so each cut is judged together with its neighbours.
        smoothed = np.convolve(np.pad(f1, 5, mode="edge"), np.ones(11), mode="valid")
        return Link(float(np.median(CUTS[smoothed >= smoothed.max() - 1e-12])))

    def measures(self, probabilities: np.ndarray, is_label: np.ndarray, n_labels: np.ndarray) -> dict[str, float]:
        """Score the paths that would be given to rows with so many labels. A row with no answer has probability 0."""
        n_given = self.n_chosen(probabilities) * (probabilities[:, 0] > 0)
        n_right = np.count_nonzero(is_label & (np.arange(is_label.shape[1]) < n_given[:, None]), axis=1)
        measures = {"accuracy": float(np.mean((n_right == n_given) & (n_right == n_labels)))}
        if self.is_independent:
            measures["micro_f1"] = float(2 * n_right.sum() / max(n_given.sum() + n_labels.sum(), 1))
        return measures


def are_labels(leaves: np.ndarray, labels: csr_array) -> np.ndarray:
    """Mark each row's ``leaves`` (n, k) that are among its ``labels`` (n, n_leaves). The padding -1 is not."""
    rows = np.arange(len(leaves)).repeat(leaves.shape[1])
    found = labels[rows, leaves.clip(0).ravel()] if len(rows) else np.zeros(0)
    return (found.reshape(leaves.shape) > 0) & (leaves >= 0)
