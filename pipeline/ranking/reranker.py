"""From candidate leaves to calibrated probabilities, by a very small network fitted on validation rows.

A candidate's logit is its temperature-scaled score plus an MLP of its features. With one label a row, a softmax chooses
among the candidates and "none of these". With several, each candidate has a sigmoid of its own. With few rows to learn
from, the MLP stays near zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.ranking.features import FEATURES, N_CANDIDATES, N_RERANKED, SCORE_FEATURES
from pipeline.ranking.network import N_HIDDEN, fit_network, outputs, zero_network

N_STEPS = 500
ROWS_PER_EXTRA_STEP = 7  # many validation rows need more steps
N_MULTI_LABEL_STEPS = 1500
MAX_DEVIATIONS = 6.0  # standard deviations; a feature far outside what validation saw is not extrapolated
# Without validation rows, these suit the small scores of a cold start.
TYPICAL_INVERSE_TEMPERATURE = 10.0
EVEN_ODDS_SCORE = 0.25  # with several labels


@dataclass(frozen=True)
class Reranker:
    """Features have the shape (n_rows, n_reranked, n_features), and the first is the score."""

    names: tuple[str, ...]  # of the features
    inverse_temperature: np.ndarray  # float32 (1,)
    mean: np.ndarray  # float32 (n_features,)
    scale: np.ndarray  # float32 (n_features,)
    network: np.ndarray
    n_candidates: int | None = N_CANDIDATES  # the leaves that get a probability of their own; in format 1, all
    tail_share: float = 1.0  # how often "none of these" is one of the candidates that were not reranked
    cut: float | None = None  # with several labels: after the best, the least probability of a path that is given

    @classmethod
    def uncalibrated(cls, is_multi_label: bool) -> "Reranker":
        """Return a plain function of the scores, for want of any validation row. It gives one path a row."""
        ones = np.ones(len(SCORE_FEATURES), np.float32)
        inverse_temperature = np.array([TYPICAL_INVERSE_TEMPERATURE], np.float32)
        network = zero_network(len(ones))
        network[-2, -1] = -TYPICAL_INVERSE_TEMPERATURE * EVEN_ODDS_SCORE * is_multi_label
        return cls(SCORE_FEATURES, inverse_temperature, 0 * ones, ones, network, cut=1.0 if is_multi_label else None)

    @property
    def reorders(self) -> bool:
        """Whether it may change the order of the candidates, or only says how sure that order is."""
        return self.names != SCORE_FEATURES

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Return float64 (n_rows, n_reranked)."""
        logits = self.inverse_temperature[0] * features[:, :, 0].astype(float)
        logits += outputs(self.standardised(features), self.network)
        if not self.reorders:
            n_leaves = N_RERANKED if self.cut is None else logits.shape[1]
            logits[:, :n_leaves] = np.minimum.accumulate(logits[:, :n_leaves], axis=1)
        if self.cut is not None:
            return np.exp(-np.logaddexp(0, -logits))
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def standardised(self, features: np.ndarray) -> np.ndarray:
        """Return the features as the network takes them."""
        values = np.ascontiguousarray(features - self.mean)
        values /= self.scale
        return np.clip(values, -MAX_DEVIATIONS, MAX_DEVIATIONS, out=values)

    def fits(self) -> bool:
        """Whether the arrays have the shapes that the kernels assume."""
        arrays = self.inverse_temperature, self.mean, self.scale, self.network
        shapes = (1,), (len(self.names),), (len(self.names),), (len(self.names) + 2, N_HIDDEN + 1)
        return (
            FEATURES.keys() >= set(self.names)
            and (self.n_candidates == N_CANDIDATES or (self.n_candidates is None and self.cut is None))
            and [(array.dtype, array.shape) for array in arrays] == [(np.float32, shape) for shape in shapes]
        )


def fit_reranker(
    names: tuple[str, ...], features: np.ndarray, is_right: np.ndarray, is_multi_label: bool, seed: int
) -> Reranker:
    """Fit to validation rows. ``is_right`` (n_rows, n_reranked) marks their labels among the candidates."""
    flat, scores = features.reshape(-1, len(names)), features[:, :, 0]
    deviation = flat.std(axis=0)
    reranker = Reranker.uncalibrated(is_multi_label)
    reranker = replace(
        reranker, names=names, mean=flat.mean(axis=0), scale=np.where(deviation > 1e-5, deviation, np.inf)
    )
    reranker = replace(reranker, inverse_temperature=inverse_temperature(scores, is_right))
    offsets = reranker.inverse_temperature * scores
    # With sigmoids, the network starts from even odds at the score that as many candidates pass as are right.
    even_odds = np.quantile(offsets, 1 - is_right.mean()) if is_multi_label else 0
    n_steps = N_MULTI_LABEL_STEPS if is_multi_label else max(N_STEPS, len(features) // ROWS_PER_EXTRA_STEP)
    network = fit_network(reranker.standardised(features), offsets - even_odds, is_right, is_multi_label, n_steps, seed)
    network[-2, -1] -= even_odds
    return replace(reranker, network=network)


def inverse_temperature(scores: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """Return the factor (1,) that makes a softmax of the scores fit the right candidates best.

    The labels are smoothed by one row's worth, so that a few rows, all right, do not teach certainty.
    """
    gaps = scores - scores.max(axis=1, keepdims=True)
    n_right = is_right.sum(axis=1)
    own = (gaps * is_right).sum(axis=1, dtype=float) / n_right.clip(1)
    target = (own.sum() + gaps.mean(dtype=float)) / (np.count_nonzero(n_right) + 1)
    low, high = np.log([1e-2, 1e3]) - np.log(max(float(-gaps.mean()), 1e-6))
    for _ in range(12):  # bisection: the expected gap rises with the factor
        middle = (low + high) / 2
        weights = np.exp(np.maximum(np.float32(np.exp(middle)) * gaps, -60))
        expected = (np.einsum("ij,ij->i", weights, gaps) / np.einsum("ij->i", weights)).mean()
        low, high = (middle, high) if expected < target else (low, middle)
    return np.exp([middle]).astype(np.float32)
