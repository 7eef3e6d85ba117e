"""From candidate leaves to probabilities, by a very small network fitted on validation rows.

The choice is among the candidates and "none of these". A candidate's logit is its temperature-scaled score plus an MLP
of its features. With few rows to learn from, the MLP stays near zero, which leaves a softmax.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.reranking.features import FEATURES, N_RERANKED, SCORE_FEATURES

N_HIDDEN = 16
N_STEPS = 500
ROWS_PER_STEP = 96
LEARNING_RATE = 0.04
PENALTY = 2.0  # on half the squared weights, against the summed log loss
MAX_DEVIATIONS = 6.0  # standard deviations; a feature far outside what validation saw is not extrapolated


@dataclass(frozen=True)
class Reranker:
    """Features have the shape (n_rows, n_candidates, n_features), and the first is the score."""

    names: tuple[str, ...]  # of the features
    inverse_temperature: np.ndarray  # float32 (1,)
    mean: np.ndarray  # float32 (n_features,)
    scale: np.ndarray  # float32 (n_features,)
    network: np.ndarray  # float32 (n_features + 2, N_HIDDEN + 1): inputs, biases, outputs; the last column is linear

    @classmethod
    def identity(cls, names: tuple[str, ...]) -> "Reranker":
        """Return the plain softmax of the scores, for want of any validation row."""
        ones = np.ones(len(names), np.float32)
        return cls(names, ones[:1], 0 * ones, ones, np.zeros((len(names) + 2, N_HIDDEN + 1), np.float32))

    @property
    def reorders(self) -> bool:
        """Whether it may change the order of the candidates, or only says how sure that order is."""
        return self.names != SCORE_FEATURES

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Return float64 (n_rows, n_candidates)."""
        logits = self.inverse_temperature[0] * features[:, :, 0].astype(float)
        _add_outputs(self._standardised(features), self.network, logits)
        if not self.reorders:
            logits[:, :N_RERANKED] = np.minimum.accumulate(logits[:, :N_RERANKED], axis=1)
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def fits(self) -> bool:
        """Whether the arrays have the shapes that the kernel assumes."""
        arrays = self.inverse_temperature, self.mean, self.scale, self.network
        shapes = (1,), (len(self.names),), (len(self.names),), (len(self.names) + 2, N_HIDDEN + 1)
        return FEATURES.keys() >= set(self.names) and all(
            (array.dtype, array.shape) == (np.float32, shape) for array, shape in zip(arrays, shapes, strict=True)
        )

    def _standardised(self, features: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.clip((features - self.mean) / self.scale, -MAX_DEVIATIONS, MAX_DEVIATIONS))


def fit_reranker(names: tuple[str, ...], features: np.ndarray, truth: np.ndarray, seed: int) -> Reranker:
    """Fit to validation rows, whose right candidates are ``truth``."""
    random, n_features = np.random.default_rng(seed), features.shape[2]
    network = np.zeros((n_features + 2, N_HIDDEN + 1), np.float32)
    flat = features.reshape(-1, n_features)
    mean, scale = flat.mean(axis=0), flat.std(axis=0)
    reranker = Reranker(
        names, inverse_temperature(features[:, :, 0], truth), mean, np.where(scale > 1e-5, scale, np.inf), network
    )
    network[:-1, :-1] = random.normal(0, 0.4, (n_features + 1, N_HIDDEN))
    rows = np.resize(np.concatenate([random.permutation(len(truth)) for _ in range(20)]), (N_STEPS, ROWS_PER_STEP))
    _descend(
        reranker._standardised(features),
        reranker.inverse_temperature * features[:, :, 0],
        truth,
        rows,
        PENALTY / len(truth),
        network,
    )
    return reranker


def inverse_temperature(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the factor (1,) that makes a softmax of the scores fit best.

    The labels are smoothed by one row's worth, so that a few rows, all right, do not teach certainty.
    """
    gaps = scores - scores.max(axis=1, keepdims=True)
    own = gaps[np.arange(len(truth)), truth]
    target = (own.sum(dtype=float) + gaps.mean(dtype=float)) / (len(truth) + 1)
    low, high = np.log([1e-2, 1e3]) - np.log(max(float(-gaps.mean()), 1e-6))
    for _ in range(12):  # the expected gap rises with the factor
        middle = (low + high) / 2
        weights = np.exp(np.maximum(np.float32(np.exp(middle)) * gaps, -60))
        expected = (np.einsum("ij,ij->i", weights, gaps) / np.einsum("ij->i", weights)).mean()
        low, high = (middle, high) if expected < target else (low, middle)
    return np.exp([middle]).astype(np.float32)


@kernel
def _forward(features: np.ndarray, network: np.ndarray, row: int, hidden: np.ndarray, outputs: np.ndarray) -> None:
    """Fill each candidate's hidden units and its output. The units are x/(1 + |x|)."""
    n_features, n_units = features.shape[2], network.shape[1]
    for candidate in range(features.shape[1]):
        for unit in range(n_units):
            hidden[candidate, unit] = network[n_features, unit]
        for feature in range(n_features):
            value = features[row, candidate, feature]
            for unit in range(n_units):
                hidden[candidate, unit] += value * network[feature, unit]
        output = hidden[candidate, n_units - 1]
        for unit in range(n_units - 1):
            hidden[candidate, unit] /= np.float32(1) + abs(hidden[candidate, unit])
        for unit in range(n_units - 1):
            output += hidden[candidate, unit] * network[n_features + 1, unit]
        outputs[candidate] = output


@kernel
def _add_outputs(features: np.ndarray, network: np.ndarray, logits: np.ndarray) -> None:
    hidden, outputs = (
        np.zeros((features.shape[1], network.shape[1]), np.float32),
        np.zeros(features.shape[1], np.float32),
    )
    for row in range(len(features)):
        _forward(features, network, row, hidden, outputs)
        for candidate in range(len(outputs)):
            logits[row, candidate] += outputs[candidate]


@kernel
def _descend(
    features: np.ndarray, logits: np.ndarray, truth: np.ndarray, rows: np.ndarray, penalty: float, network: np.ndarray
) -> None:
    """Minimise the penalised log loss by Adam, one step for each line of ``rows``, at a rate that falls to zero."""
    n_candidates, n_features, n_units = features.shape[1], features.shape[2], network.shape[1]
    hidden, outputs = np.zeros((n_candidates, n_units), np.float32), np.zeros(n_candidates, np.float32)
    slopes, gradient = np.zeros(n_units, np.float32), np.zeros(network.shape, np.float32)
    first_moment, second_moment = np.zeros(network.shape), np.zeros(network.shape)
    for step in range(len(rows)):
        for row in rows[step]:
            _forward(features, network, row, hidden, outputs)
            highest, total = -np.inf, 0.0
            for candidate in range(n_candidates):
                highest = max(highest, outputs[candidate] + logits[row, candidate])
            for candidate in range(n_candidates):
                outputs[candidate] = np.exp(outputs[candidate] + logits[row, candidate] - highest)
                total += outputs[candidate]
            for candidate in range(n_candidates):
                error = np.float32(outputs[candidate] / total - (candidate == truth[row]))
                if abs(error) < 1e-3:
                    continue
                slopes[n_units - 1] = error
                for unit in range(n_units - 1):
                    gradient[n_features + 1, unit] += error * hidden[candidate, unit]
                    slopes[unit] = (
                        error * network[n_features + 1, unit] * (np.float32(1) - abs(hidden[candidate, unit])) ** 2
                    )
                for feature in range(n_features + 1):
                    value = features[row, candidate, feature] if feature < n_features else np.float32(1)
                    for unit in range(n_units):
                        gradient[feature, unit] += value * slopes[unit]
        rate = LEARNING_RATE * (1 - step / len(rows)) * np.sqrt(1 - 0.99 ** (step + 1)) / (1 - 0.9 ** (step + 1))
        for feature in range(n_features + 2):
            for unit in range(n_units):
                slope = gradient[feature, unit] / rows.shape[1] + penalty * network[feature, unit]
                first_moment[feature, unit] += 0.1 * (slope - first_moment[feature, unit])
                second_moment[feature, unit] += 0.01 * (slope * slope - second_moment[feature, unit])
                network[feature, unit] -= (
                    rate * first_moment[feature, unit] / (np.sqrt(second_moment[feature, unit]) + 1e-4)
                )
                gradient[feature, unit] = 0
