"""A multilayer perceptron of one hidden layer, applied to each candidate, and its training by Adam.

scikit-learn's has no softmax across candidates, and no offsets.

The weights are one float32 matrix (n_features + 2, N_HIDDEN + 1). The rows are the inputs' weights, the biases and the
output's weights. The last column is a linear unit, which goes straight to the output. The other units are x/(1 + |x|).
"""

import numpy as np

from pipeline.ranking.link import Link
from pipeline.runtime.jit import kernel

N_HIDDEN = 16
ROWS_PER_STEP = 96
LEARNING_RATE = 0.04
PENALTY = 6.0  # on half the squared weights, against the summed log loss
PENALTY_SEVERAL = 10.0
MAX_DEVIATIONS = 6.0  # standard deviations; a feature far outside what validation saw is not extrapolated
BLOCK = 256  # candidates that go through the network together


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
