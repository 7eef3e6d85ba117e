"""From candidate leaves to calibrated probabilities, by a very small network fitted on validation rows.

A candidate's logit is its temperature-scaled score plus an MLP of its features. With one label a row, a softmax chooses
among the candidates and "none of these". With several, each candidate has a sigmoid of its own. With few rows to learn
from, the MLP stays near zero.

The MLP has one hidden layer, and is trained by Adam. scikit-learn's has no softmax across candidates, and no offsets.
The weights are one float32 matrix (n_features + 2, N_HIDDEN + 1). The rows are the inputs' weights, the biases and the
output's weights. The last column is a linear unit, which goes straight to the output. The other units are x/(1 + |x|).
"""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.ranking.features import FEATURES, SCORE_FEATURES, Shortlist
from pipeline.ranking.link import Link
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.leaf_models import Candidates

N_STEPS = 200
ROWS_PER_EXTRA_STEP = 7  # many validation rows need more steps
N_MULTI_LABEL_STEPS = 800
# Without validation rows, these suit the small scores of a cold start.
TYPICAL_INVERSE_TEMPERATURE = 10.0
TYPICAL_NAME_WEIGHT = 1.0
EVEN_ODDS_SCORE = 0.25  # with several labels

N_HIDDEN = 16
ROWS_PER_STEP = 96
LEARNING_RATE = 0.04
PENALTY = 6.0  # on half the squared weights, against the summed log loss
PENALTY_SEVERAL = 10.0
MAX_DEVIATIONS = 6.0  # standard deviations; a feature far outside what validation saw is not extrapolated
BLOCK = 256  # candidates that go through the network together


@dataclass(frozen=True)
class Reranker:
    """Features have the shape (n_features, n_rows, n_reranked), and the first is the score."""

    link: Link
    shortlist: Shortlist
    names: tuple[str, ...]  # of the features
    inverse_temperature: np.ndarray  # float32 (1,)
    mean: np.ndarray  # float32 (n_features,)
    scale: np.ndarray  # float32 (n_features,)
    network: np.ndarray
    tail_share: float = 1.0  # how often "none of these" is one of the candidates that were not reranked

    @classmethod
    def uncalibrated(cls, link: Link, shortlist: Shortlist, has_names: bool = False) -> "Reranker":
        """Return a plain function of the scores and of any name match, for want of a validation row."""
        names = SCORE_FEATURES + ("name_early",) * has_names
        ones = np.ones(len(names), np.float32)
        inverse_temperature = np.array([TYPICAL_INVERSE_TEMPERATURE], np.float32)
        network = zero_network(len(names))
        network[len(SCORE_FEATURES) : -2, -1] = TYPICAL_NAME_WEIGHT
        network[-2, -1] = -TYPICAL_INVERSE_TEMPERATURE * EVEN_ODDS_SCORE * link.is_independent
        return cls(link, shortlist, names, inverse_temperature, 0 * ones, ones, network)

    @property
    def reorders(self) -> bool:
        """Whether it may change the order of the candidates, or only says how sure that order is."""
        return self.names != SCORE_FEATURES

    def logits(self, features: np.ndarray) -> np.ndarray:
        """Return float64 (n_rows, n_reranked)."""
        logits = self.inverse_temperature[0] * features[0].astype(float)
        return logits + outputs(features, self.mean, self.scale, self.network)

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Return float64 (n_rows, n_reranked)."""
        logits, n_leaves = self.logits(features), self.shortlist.n_reranked
        if not self.reorders:
            logits[:, :n_leaves] = np.minimum.accumulate(logits[:, :n_leaves], axis=1)
        return self.link.probabilities(logits)

    def ranked(self, candidates: Candidates, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates in their final order, and their float32 probabilities.

        Of the probability of "none of these", the candidates that were not reranked get the ``tail_share``, divided by
        a softmax of their scores. The rest belongs to the leaves that are no candidates.
        """
        reranked, n = self.probabilities(features[: len(self.names)]), self.shortlist.n_reranked
        probabilities = reranked[:, :n].astype(np.float32)
        if candidates.leaves.shape[1] > n:
            gaps = candidates.scores[:, n:] - candidates.scores[:, n - 1, None]
            tail = np.exp(np.clip(gaps * self.inverse_temperature[0], -60, 0))
            tail *= (self.tail_share * reranked[:, -1:] / tail.sum(axis=1, keepdims=True)).astype(np.float32)
            probabilities = np.hstack((probabilities, tail))
        keys = -probabilities
        keys[np.arange(len(keys)), reranked[:, :n].argmax(axis=1)] = -np.inf
        order = np.argsort(keys, axis=1, kind="stable")
        order += np.arange(len(order))[:, None] * order.shape[1]
        return candidates.leaves.take(order), probabilities.take(order)

    def lead_by_source(self, ours: np.ndarray, theirs: np.ndarray) -> dict[str, float]:
        """Split one candidate's lead over another, in the units of the scores, among the sources of their features.

        The other's features are replaced by ours, one source after another, and each source gets the change it makes.
        """
        sources = [FEATURES[name].source for name in self.names]
        order = list(dict.fromkeys(sources))
        is_ours = np.array([order.index(source) for source in sources])[:, None] < np.arange(len(order) + 1)
        logits = self.logits(np.where(is_ours, ours[:, None], theirs[:, None])[:, None])[0]
        return dict(zip(order, (np.diff(logits) / self.inverse_temperature[0]).tolist(), strict=True))

    def fits(self) -> bool:
        """Whether the arrays have the shapes that the kernels assume."""
        arrays = self.inverse_temperature, self.mean, self.scale, self.network
        shapes = (1,), (len(self.names),), (len(self.names),), (len(self.names) + 2, N_HIDDEN + 1)
        return (
            FEATURES.keys() >= set(self.names)
            and self.shortlist.fits(self.link)
            and [(array.dtype, array.shape) for array in arrays] == [(np.float32, shape) for shape in shapes]
        )

    def fitted(self, names: tuple[str, ...], features: np.ndarray, is_right: np.ndarray, seed: int) -> "Reranker":
        """Fit to validation rows. ``is_right`` (n_rows, n_reranked) marks their labels among the candidates."""
        features, is_independent = features[: len(names)], self.link.is_independent
        mean, deviation = features.mean(axis=(1, 2)), features.std(axis=(1, 2))
        scale = np.where(deviation > 1e-5, deviation, np.inf)
        factor = inverse_temperature(features[0], is_right)
        offsets = factor * features[0]
        # With sigmoids, the network starts from even odds at the score that as many candidates pass as are right.
        even_odds = np.quantile(offsets, 1 - is_right.mean()) if is_independent else 0
        n_steps = max(N_MULTI_LABEL_STEPS if is_independent else N_STEPS, len(is_right) // ROWS_PER_EXTRA_STEP)
        standardised = (features - mean[:, None, None]) / scale[:, None, None]
        network = fit_network(standardised, offsets - even_odds, is_right, self.link, n_steps, seed)
        network[-2, -1] -= even_odds
        return replace(self, names=names, inverse_temperature=factor, mean=mean, scale=scale, network=network)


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


def zero_network(n_features: int) -> np.ndarray:
    """Return weights whose output is always zero."""
    return np.zeros((n_features + 2, N_HIDDEN + 1), np.float32)


def outputs(features: np.ndarray, mean: np.ndarray, scale: np.ndarray, network: np.ndarray) -> np.ndarray:
    """Return float32 (n, k), for features (n_features, n, k). Unlike a matrix product, it rounds alike in any batch."""
    values = np.empty(features.shape[1:], np.float32)
    flat = np.ascontiguousarray(features).reshape(len(features), values.size)
    _forward(flat, mean, scale, network, values.reshape(-1))
    return values


def fit_network(
    standardised: np.ndarray, offsets: np.ndarray, is_right: np.ndarray, link: Link, n_steps: int, seed: int
) -> np.ndarray:
    """Minimise the penalised log loss of the logits ``offsets + outputs``, at a learning rate that falls to zero."""
    random = np.random.default_rng(seed)
    n_features, n_rows, k = standardised.shape
    network = zero_network(n_features)
    network[:-1, :-1] = random.normal(0, 0.4, (n_features + 1, N_HIDDEN))
    inputs = np.ones((n_rows, k, n_features + 1), np.float32)
    inputs[:, :, :-1] = standardised.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS).transpose(1, 2, 0)
    offsets, targets = offsets.astype(np.float32), is_right.astype(np.float32)
    order = np.resize(np.concatenate([random.permutation(n_rows) for _ in range(20)]), (n_steps, ROWS_PER_STEP))
    gradient, mean, mean_square = np.zeros((3, *network.shape), np.float32)
    for step, rows in enumerate(order, 1):
        x = inputs[rows].reshape(-1, n_features + 1)
        units = network[:-1].T @ x.T
        hidden, linear = units[:-1], units[-1]
        squash = 1 / (1 + np.abs(hidden))
        hidden *= squash
        logits = (network[-1, :-1] @ hidden + linear).reshape(-1, k) + offsets[rows]
        linear[:] = (link.probabilities(logits) - targets[rows]).ravel() / ROWS_PER_STEP  # the slope at the output
        gradient[-1, :-1] = hidden @ linear
        squash *= squash
        squash *= linear
        np.multiply(squash, network[-1, :-1, None], out=hidden)
        gradient[:-1] = (units @ x).T
        slope = gradient + (PENALTY_SEVERAL if link.is_independent else PENALTY) / n_rows * network
        mean += 0.1 * (slope - mean)
        mean_square += 0.01 * (slope * slope - mean_square)
        rate = LEARNING_RATE * (1 - (step - 1) / n_steps) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        network -= rate * mean / (np.sqrt(mean_square) + 1e-4)
    return network


@kernel
def _forward(
    features: np.ndarray, mean: np.ndarray, scale: np.ndarray, network: np.ndarray, values: np.ndarray
) -> None:
    n_features = len(features)
    inputs, sums = np.zeros((n_features, BLOCK), np.float32), np.zeros(BLOCK, np.float32)
    limit = np.float32(MAX_DEVIATIONS)
    for start in range(0, len(values), BLOCK):
        output = values[start : start + BLOCK]
        n = len(output)
        for feature in range(n_features):
            given, centre, spread = features[feature, start : start + n], mean[feature], scale[feature]
            for i in range(n):
                inputs[feature, i] = min(max((given[i] - centre) / spread, -limit), limit)
        for unit in range(-1, N_HIDDEN):  # the linear one first
            bias, weight_out = network[n_features, unit], network[n_features + 1, unit]
            for i in range(n):
                sums[i] = bias
            for feature in range(n_features):
                weight = network[feature, unit]
                for i in range(n):
                    sums[i] += inputs[feature, i] * weight
            for i in range(n):
                output[i] = sums[i] if unit < 0 else output[i] + sums[i] / (np.float32(1) + abs(sums[i])) * weight_out
