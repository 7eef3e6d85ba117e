"""From a shortlist of leaves to probabilities, by a very small network fitted on validation rows.

The choice is among the listed leaves and "none of them". An option's logit is its score times ``sharpness``, plus
the network's view of its clues. With few rows to learn from the network stays near zero, which leaves a softmax.
"""

from dataclasses import dataclass

import numpy as np

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.scorer import PLAIN, SHORTLIST

N_HIDDEN = 16
N_STEPS = 500
ROWS_PER_STEP = 96
LEARNING_RATE = 0.04
PENALTY = 2.0  # on half the squared weights, against the summed log loss
FARTHEST = 6.0  # standard deviations; a clue far outside what validation saw is not extrapolated


@dataclass(frozen=True)
class Reranker:
    """Clues have the shape (n_rows, n_options, n_clues), and the first is the score."""

    sharpness: np.ndarray  # float32 (1,)
    centre: np.ndarray  # float32 (n_clues,)
    spread: np.ndarray  # float32 (n_clues,)
    network: np.ndarray  # float32 (n_clues + 2, N_HIDDEN + 1): inputs, biases, outputs; the last column is linear

    @classmethod
    def untaught(cls, n_clues: int) -> "Reranker":
        """Return the plain softmax of the scores, for want of any validation row."""
        ones = np.ones(n_clues, np.float32)
        return cls(ones[:1], 0 * ones, ones, np.zeros((n_clues + 2, N_HIDDEN + 1), np.float32))

    @property
    def n_clues(self) -> int:
        """The number of clues that it weighs."""
        return len(self.centre)

    @property
    def reorders(self) -> bool:
        """Whether it may change the order of the shortlist, or only says how sure that order is."""
        return self.n_clues > PLAIN

    def probabilities(self, clues: np.ndarray) -> np.ndarray:
        """Return float64 (n_rows, n_options)."""
        logits = self.sharpness[0] * clues[:, :, 0].astype(float)
        _add_views(self._standardised(clues), self.network, logits)
        if not self.reorders:
            logits[:, :SHORTLIST] = np.minimum.accumulate(logits[:, :SHORTLIST], axis=1)
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def fits(self) -> bool:
        """Whether the arrays have the shapes that the kernel assumes."""
        arrays = self.sharpness, self.centre, self.spread, self.network
        shapes = (1,), (self.n_clues,), (self.n_clues,), (self.n_clues + 2, N_HIDDEN + 1)
        return all(
            (array.dtype, array.shape) == (np.float32, shape) for array, shape in zip(arrays, shapes, strict=True)
        )

    def _standardised(self, clues: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.clip((clues - self.centre) / self.spread, -FARTHEST, FARTHEST))


def fit_reranker(clues: np.ndarray, truth: np.ndarray, seed: int) -> Reranker:
    """Fit to validation rows, whose right options are ``truth``."""
    random, n_clues = np.random.default_rng(seed), clues.shape[2]
    network = np.zeros((n_clues + 2, N_HIDDEN + 1), np.float32)
    flat = clues.reshape(-1, n_clues)
    centre, spread = flat.mean(axis=0), flat.std(axis=0)
    ranker = Reranker(sharpness(clues[:, :, 0], truth), centre, np.where(spread > 1e-5, spread, np.inf), network)
    network[:-1, :-1] = random.normal(0, 0.4, (n_clues + 1, N_HIDDEN))
    rows = np.resize(np.concatenate([random.permutation(len(truth)) for _ in range(20)]), (N_STEPS, ROWS_PER_STEP))
    _descend(ranker._standardised(clues), ranker.sharpness * clues[:, :, 0], truth, rows, PENALTY / len(truth), network)
    return ranker


def sharpness(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the factor (1,) that makes a softmax of the scores fit best.

    One row's worth of doubt is spread over all the options, so that a few rows, all right, do not teach certainty.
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
def _view(clues: np.ndarray, network: np.ndarray, row: int, hidden: np.ndarray, views: np.ndarray) -> None:
    """Fill each option's hidden units and its output. The units are x/(1 + |x|)."""
    n_clues, n_units = clues.shape[2], network.shape[1]
    for option in range(clues.shape[1]):
        for unit in range(n_units):
            hidden[option, unit] = network[n_clues, unit]
        for clue in range(n_clues):
            value = clues[row, option, clue]
            for unit in range(n_units):
                hidden[option, unit] += value * network[clue, unit]
        view = hidden[option, n_units - 1]
        for unit in range(n_units - 1):
            hidden[option, unit] /= np.float32(1) + abs(hidden[option, unit])
        for unit in range(n_units - 1):
            view += hidden[option, unit] * network[n_clues + 1, unit]
        views[option] = view


@kernel
def _add_views(clues: np.ndarray, network: np.ndarray, logits: np.ndarray) -> None:
    hidden, views = np.zeros((clues.shape[1], network.shape[1]), np.float32), np.zeros(clues.shape[1], np.float32)
    for row in range(len(clues)):
        _view(clues, network, row, hidden, views)
        for option in range(len(views)):
            logits[row, option] += views[option]


@kernel
def _descend(
    clues: np.ndarray, logits: np.ndarray, truth: np.ndarray, rows: np.ndarray, penalty: float, network: np.ndarray
) -> None:
    """Minimise the penalised log loss by Adam, one step for each line of ``rows``, at a rate that falls to zero."""
    n_options, n_clues, n_units = clues.shape[1], clues.shape[2], network.shape[1]
    hidden, views = np.zeros((n_options, n_units), np.float32), np.zeros(n_options, np.float32)
    slopes, gradient = np.zeros(n_units, np.float32), np.zeros(network.shape, np.float32)
    mean, square = np.zeros(network.shape), np.zeros(network.shape)
    for step in range(len(rows)):
        for row in rows[step]:
            _view(clues, network, row, hidden, views)
            highest, total = -np.inf, 0.0
            for option in range(n_options):
                highest = max(highest, views[option] + logits[row, option])
            for option in range(n_options):
                views[option] = np.exp(views[option] + logits[row, option] - highest)
                total += views[option]
            for option in range(n_options):
                error = np.float32(views[option] / total - (option == truth[row]))
                if abs(error) < 1e-3:
                    continue
                slopes[n_units - 1] = error
                for unit in range(n_units - 1):
                    gradient[n_clues + 1, unit] += error * hidden[option, unit]
                    slopes[unit] = error * network[n_clues + 1, unit] * (np.float32(1) - abs(hidden[option, unit])) ** 2
                for clue in range(n_clues + 1):
                    value = clues[row, option, clue] if clue < n_clues else np.float32(1)
                    for unit in range(n_units):
                        gradient[clue, unit] += value * slopes[unit]
        rate = LEARNING_RATE * (1 - step / len(rows)) * np.sqrt(1 - 0.99 ** (step + 1)) / (1 - 0.9 ** (step + 1))
        for clue in range(n_clues + 2):
            for unit in range(n_units):
                slope = gradient[clue, unit] / rows.shape[1] + penalty * network[clue, unit]
                mean[clue, unit] += 0.1 * (slope - mean[clue, unit])
                square[clue, unit] += 0.01 * (slope * slope - square[clue, unit])
                network[clue, unit] -= rate * mean[clue, unit] / (np.sqrt(square[clue, unit]) + 1e-4)
                gradient[clue, unit] = 0
