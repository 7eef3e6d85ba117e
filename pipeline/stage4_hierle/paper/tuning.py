"""The grids of λ and γ, and the measure that chooses among them."""

from collections.abc import Iterable

import numpy as np

from pipeline.tree.taxonomy import Taxonomy, leaf_steps

GRID = tuple(10 ** (i / 10) for i in range(-20, 21))  # the paper's
SPARSE_GRID = tuple(10 ** (-i / 10) for i in range(1, 26))  # shares of the λ that keeps no feature


def symmetric_losses(predicted: np.ndarray, truth: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """For each row, count the nodes that are on just one of the paths to its predicted and its true leaf.

    The paper does not name its measure. On its Example 1 this one, which credits a partly right path, chooses
    better than the 0-1 loss does, even as judged by the 0-1 loss.
    """
    steps = leaf_steps(tree)
    lengths = np.array([len(path) for path in tree.leaf_paths])
    steps[np.arange(steps.shape[1]) >= lengths[:, None]] = -1  # a "stops here" child is not counted
    wrong = steps[predicted] != steps[truth]
    return np.sum(wrong & (steps[predicted] >= 0), axis=1) + np.sum(wrong & (steps[truth] >= 0), axis=1)


def first_nearly_best(losses: Iterable[np.ndarray]) -> int:
    """The one-standard-error rule: find the first fit whose rows' losses are not clearly above the best fit's.

    The best fit itself tends to keep many features that do neither good nor harm.
    """
    by_fit = np.array(list(losses))
    excess = by_fit - by_fit[by_fit.sum(axis=1).argmin()]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1])))
