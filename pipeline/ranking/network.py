"""A multilayer perceptron of one hidden layer, applied to each candidate, and its training by Adam.

Its weights are one float32 matrix (n_features + 2, N_HIDDEN + 1). The rows are the inputs' weights, the biases and the
output's weights. The last column is a linear unit, which goes straight to the output. The other units are x/(1 + |x|).
"""

import numpy as np

from pipeline.runtime.jit import inner_kernel, kernel

N_HIDDEN = 16
ROWS_PER_STEP = 96
LEARNING_RATE = 0.04
PENALTY = 2.0  # on half the squared weights, against the summed log loss


def zero_network(n_features: int) -> np.ndarray:
    """Return weights whose output is always zero."""
    return np.zeros((n_features + 2, N_HIDDEN + 1), np.float32)


def outputs(features: np.ndarray, network: np.ndarray) -> np.ndarray:
    """Return float32 (n_rows, n_candidates), for features (n_rows, n_candidates, n_features)."""
    values = np.empty(features.shape[:2], np.float32)
    _forward_rows(features, network, np.empty((features.shape[1], N_HIDDEN + 1), np.float32), values)
    return values


def fit_network(
    features: np.ndarray, offsets: np.ndarray, is_right: np.ndarray, is_independent: bool, n_steps: int, seed: int
) -> np.ndarray:
    """Minimise the penalised log loss of the logits ``offsets + outputs``, at a learning rate that falls to zero.

    The probabilities are a softmax over each row's candidates, or a sigmoid of each if they are independent.
    """
    random = np.random.default_rng(seed)
    n_rows, n_candidates, n_features = features.shape
    network = zero_network(n_features)
    network[:-1, :-1] = random.normal(0, 0.4, (n_features + 1, N_HIDDEN))
    rows = np.resize(np.concatenate([random.permutation(n_rows) for _ in range(20)]), (n_steps, ROWS_PER_STEP))
    examples = features, offsets.astype(np.float32), is_right.astype(np.float32)
    room = np.empty((n_candidates, N_HIDDEN + 1), np.float32), np.empty(n_candidates, np.float32)
    moments = np.zeros((3, *network.shape), np.float32)
    _descend(examples, is_independent, rows, PENALTY / n_rows, network, room, moments)
    return network


@inner_kernel
def _forward(features: np.ndarray, network: np.ndarray, hidden: np.ndarray, values: np.ndarray) -> None:
    n_features = features.shape[1]
    for candidate in range(len(features)):
        units = hidden[candidate]
        for unit in range(len(units)):
            units[unit] = network[n_features, unit]
        for feature in range(n_features):
            value = features[candidate, feature]
            for unit in range(len(units)):
                units[unit] += value * network[feature, unit]
        for unit in range(len(units) - 1):
            units[unit] /= np.float32(1) + abs(units[unit])
        value = units[N_HIDDEN]
        for unit in range(len(units) - 1):
            value += units[unit] * network[n_features + 1, unit]
        values[candidate] = value


@kernel(allocates=False)
def _forward_rows(features: np.ndarray, network: np.ndarray, hidden: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(features)):
        _forward(features[row], network, hidden, values[row])


@kernel(allocates=False)
def _descend(
    examples: tuple[np.ndarray, np.ndarray, np.ndarray],
    is_independent: bool,
    rows: np.ndarray,
    penalty: float,
    network: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    moments: np.ndarray,
) -> None:
    """Take one step of Adam for each line of ``rows``."""
    features, offsets, is_right = examples
    hidden, values = room
    gradient, mean, mean_square = moments[0], moments[1], moments[2]
    for step in range(len(rows)):
        for row in rows[step]:
            _forward(features[row], network, hidden, values)
            _to_probabilities(values, offsets[row], is_independent)
            for candidate in range(len(values)):
                error = values[candidate] - is_right[row, candidate]
                if abs(error) >= 1e-3:
                    _add_gradient(error, features[row, candidate], network, hidden[candidate], gradient)
        rate = LEARNING_RATE * (1 - step / len(rows)) * np.sqrt(1 - 0.99 ** (step + 1.0)) / (1 - 0.9 ** (step + 1.0))
        for i in range(network.shape[0]):
            for unit in range(network.shape[1]):
                slope = gradient[i, unit] / rows.shape[1] + penalty * network[i, unit]
                mean[i, unit] += 0.1 * (slope - mean[i, unit])
                mean_square[i, unit] += 0.01 * (slope * slope - mean_square[i, unit])
                network[i, unit] -= rate * mean[i, unit] / (np.sqrt(mean_square[i, unit]) + 1e-4)
                gradient[i, unit] = 0


@inner_kernel
def _to_probabilities(values: np.ndarray, offsets: np.ndarray, is_independent: bool) -> None:
    highest, total = np.float32(-np.inf), np.float32(0)
    for k in range(len(values)):
        values[k] += offsets[k]
        highest = max(highest, values[k])
    for k in range(len(values)):
        values[k] = np.exp(-values[k] if is_independent else values[k] - highest)
        total += values[k]
    for k in range(len(values)):
        values[k] = 1 / (1 + values[k]) if is_independent else values[k] / total


@inner_kernel
def _add_gradient(
    error: np.float32, features: np.ndarray, network: np.ndarray, units: np.ndarray, gradient: np.ndarray
) -> None:
    """Back-propagate one candidate's error. Its hidden ``units`` are overwritten with the slopes at their inputs."""
    n_features = len(features)
    for unit in range(len(units) - 1):
        gradient[n_features + 1, unit] += error * units[unit]
        units[unit] = error * network[n_features + 1, unit] * (np.float32(1) - abs(units[unit])) ** 2
    units[N_HIDDEN] = error
    for feature in range(n_features + 1):
        value = features[feature] if feature < n_features else np.float32(1)
        for unit in range(len(units)):
            gradient[feature, unit] += value * units[unit]
