"""The hinge loss with the l2 penalty at one parent: a Weston-Watkins SVM, by dual coordinate descent on its rows.

Each row has a dual variable α in [0, C] for each sibling of its true child. The weights of a child are the sum of the
rows z, each times a factor β: the row's Σα if the child is the true one, and -α if it is a sibling.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.paper.margins import SiblingMargins

MAX_PASSES = 10  # over the active rows, between two measurements of the duality gap
MAX_ROOT_STEPS = 60


class _Rows(NamedTuple):
    """The rows z = [1, x - offset], with x in CSR form."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    children: np.ndarray  # each row's true child
    along_offset: np.ndarray  # x·offset
    bias_factor: np.ndarray  # what a child's bias is multiplied by in the row's scores
    squared_norm: np.ndarray  # ‖z‖²


class _Weights(NamedTuple):
    """Every child's weights, in three parts that a sparse x can update."""

    linear: np.ndarray  # Σβx, of shape (n_features, n_children)
    bias: np.ndarray  # Σβ
    shift: np.ndarray  # offset·linear


class HingeSolver:
    """One parent's problem for the loss max(0, 1 - u)."""

    def __init__(self, margins: SiblingMargins) -> None:
        rows = csr_array(margins.design.rows)
        self.offset = margins.design.offset
        along_offset = rows @ self.offset
        constant = 1 + self.offset @ self.offset
        self.rows = _Rows(
            indptr=rows.indptr.astype(np.int64),
            indices=rows.indices.astype(np.uint32),
            data=rows.data,
            children=margins.children,
            along_offset=along_offset,
            bias_factor=constant - along_offset,
            squared_norm=np.maximum(rows.power(2).sum(axis=1) - 2 * along_offset + constant, 1),
        )
        self.alpha = np.zeros((len(margins.children), margins.n_children))
        self.C = 0.0

    def solve(self, C: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        """See ``path.Solver``."""
        # A variable at its bound most likely stays there. The first start is thus the linear loss's solution.
        self.alpha = np.where(self.alpha >= self.C, C, np.minimum(self.alpha, C))
        self.alpha[np.arange(len(self.alpha)), self.rows.children] = 0
        self.C = C
        n_children = self.alpha.shape[1]
        weights = _Weights(np.zeros((len(self.offset), n_children)), np.zeros(n_children), np.zeros(n_children))
        n_iter = _descend(self.rows, weights, self.alpha, C, tol, max_iter)
        return np.vstack((weights.bias, weights.linear - np.outer(self.offset, weights.bias))), n_iter


@kernel
def _descend(rows: _Rows, weights: _Weights, alpha: np.ndarray, C: float, tol: float, max_iter: int) -> int:
    """Raise the dual until the gap is at most ``tol`` of the objective. Returns the iterations, or ``max_iter`` + 1."""
    n_rows, n_children = alpha.shape
    slack = np.empty(n_children)
    change = np.empty(n_children)
    active = np.empty(n_rows, np.int64)  # the rows that add to the duality gap
    random_state = 1
    for row in range(n_rows):
        change[:] = alpha[row]
        _add_row(rows, weights, row, change)
    for n_iter in range(max_iter + 1):
        gap = 0.0
        dual = 0.0
        n_active = 0
        for row in range(n_rows):
            _slacks(rows, weights, row, slack)
            row_gap = 0.0
            for child in range(n_children):
                row_gap += C * max(slack[child], 0.0) - alpha[row, child] * slack[child]
                dual += alpha[row, child] * (1 + slack[child]) / 2
            gap += row_gap
            if row_gap > 0:
                active[n_active] = row
                n_active += 1
        if gap <= tol * (dual + gap):
            return n_iter
        for _ in range(MAX_PASSES):
            for position in range(n_active):
                # Shuffle by a fixed generator: descent in a constant order is far slower.
                random_state = random_state * 48271 % 2147483647
                other = position + random_state % (n_active - position)
                active[position], active[other] = active[other], active[position]
                row = active[position]
                _slacks(rows, weights, row, slack)
                if _solve_subproblem(alpha[row], slack, rows.children[row], rows.squared_norm[row], C, change):
                    _add_row(rows, weights, row, change)
    return max_iter + 1


@kernel
def _slacks(rows: _Rows, weights: _Weights, row: int, slack: np.ndarray) -> None:
    """Write 1 - margin against each sibling, and 0 for the true child."""
    for child in range(len(slack)):
        slack[child] = weights.bias[child] * rows.bias_factor[row] - weights.shift[child]
    for entry in range(rows.indptr[row], rows.indptr[row + 1]):
        feature = rows.indices[entry]
        value = rows.data[entry]
        for child in range(len(slack)):
            slack[child] += value * weights.linear[feature, child]
    true_score = slack[rows.children[row]]
    for child in range(len(slack)):
        slack[child] += 1 - true_score
    slack[rows.children[row]] = 0.0


@kernel
def _add_row(rows: _Rows, weights: _Weights, row: int, change: np.ndarray) -> None:
    """Bring the weights up to date with a ``change`` in one row's variables, which is overwritten."""
    change[rows.children[row]] = -change.sum()
    for child in range(len(change)):
        weights.bias[child] -= change[child]
        weights.shift[child] -= change[child] * rows.along_offset[row]
    for entry in range(rows.indptr[row], rows.indptr[row + 1]):
        feature = rows.indices[entry]
        value = rows.data[entry]
        for child in range(len(change)):
            weights.linear[feature, child] -= value * change[child]


@kernel
def _solve_subproblem(
    alpha: np.ndarray, slack: np.ndarray, true_child: int, squared_norm: float, C: float, change: np.ndarray
) -> bool:
    """Move one row's variables to their joint optimum, write the ``change``, and say whether there is any.

    At the optimum each change is slack/‖z‖² - s, clipped to its bounds, where s is the sum of the changes. The excess
    of that sum over s is falling and piecewise linear in s. Newton's method finds its root, guarded by bisection.
    """
    s = 0.0
    low = -C * len(alpha)
    high = C * len(alpha)
    for attempt in range(MAX_ROOT_STEPS):
        excess = -s
        slope = 1.0
        size = 0.0
        for child in range(len(alpha)):
            unclipped = slack[child] / squared_norm - s
            change[child] = 0.0 if child == true_child else min(max(unclipped, -alpha[child]), C - alpha[child])
            excess += change[child]
            size += abs(change[child])
            slope += child != true_child and change[child] == unclipped
        if attempt == 0 and size == 0:
            return False
        if abs(excess) <= 1e-9 * size:
            break
        if excess > 0:
            low = s
        else:
            high = s
        newton = s + excess / slope
        s = newton if low < newton < high else (low + high) / 2
    for child in range(len(alpha)):
        at_bound = change[child] == C - alpha[child]
        alpha[child] = C if at_bound else alpha[child] + change[child]
    return True
