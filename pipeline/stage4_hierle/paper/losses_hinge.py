"""The hinge loss at one parent: a Weston-Watkins SVM, solved in its dual one row at a time.

Each row has a variable α in [0, C] for each rival. The weights of a child are the sum of the rows z, each times its
Σα if the child is the true one and times -α if it is a rival. A row z is [1, x - offset] with x sparse, so the
weights are kept in three parts that a sparse x can update: ``linear`` = Σβx, ``bias`` = Σβ and ``shift`` =
offset·linear, where β is that factor.
"""

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.paper.design import Design

SWEEPS = 10  # at most, over the unsettled rows, between two measurements of the duality gap


class HingeSolver:
    """The problem of ``losses`` for max(0, 1 - u); ``children`` has each row's true child."""

    def __init__(self, design: Design, children: np.ndarray, n_children: int) -> None:
        rows = csr_array(design.rows)
        self.offset = design.offset
        self.rows = (rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data, children)
        along = rows @ self.offset
        constant = 1 + self.offset @ self.offset
        # For each row: x·offset, the factor on ``bias`` in its scores, and ‖z‖².
        self.geometry = (along, constant - along, np.maximum(rows.power(2).sum(axis=1) - 2 * along + constant, 1))
        self.alpha = np.zeros((len(children), n_children))
        self.C = 0.0

    def solve(self, C: float, tol: float, max_iter: int) -> tuple[np.ndarray, int]:
        # A variable at its bound most likely stays there. The first start is thus the linear loss's solution.
        self.alpha = np.where(self.alpha >= self.C, C, np.minimum(self.alpha, C))
        self.alpha[np.arange(len(self.alpha)), self.rows[3]] = 0
        self.C = C
        n_children = self.alpha.shape[1]
        linear, bias, shift = np.zeros((len(self.offset), n_children)), np.zeros(n_children), np.zeros(n_children)
        n_iter = _descend(self.rows, self.geometry, (linear, bias, shift), self.alpha, C, tol, max_iter)
        return np.vstack((bias, linear - np.outer(self.offset, bias))), n_iter


@kernel
def _descend(rows: tuple, geometry: tuple, weights: tuple, alpha: np.ndarray, C: float, tol: float, most: int) -> int:
    """Raise the dual until the gap is at most ``tol`` of the objective. Returns the rounds taken, or ``most`` + 1."""
    n, n_children = alpha.shape
    slack, change = np.empty(n_children), np.empty(n_children)
    unsettled = np.empty(n, np.int64)
    state = 1
    for row in range(n):
        change[:] = alpha[row]
        _add_row(rows, geometry, weights, row, change)
    for n_iter in range(most + 1):
        gap = dual = 0.0
        count = 0
        for row in range(n):
            _slacks(rows, geometry, weights, row, slack)
            row_gap = 0.0
            for c in range(n_children):
                row_gap += C * max(slack[c], 0.0) - alpha[row, c] * slack[c]
                dual += alpha[row, c] * (1 + slack[c]) / 2
            gap += row_gap
            if row_gap > 0:
                unsettled[count] = row
                count += 1
        if gap <= tol * (dual + gap):
            return n_iter
        for _ in range(SWEEPS):
            for k in range(count):  # shuffle by a fixed generator: descent in a constant order is far slower
                state = state * 48271 % 2147483647
                other = k + state % (count - k)
                row, unsettled[other] = unsettled[other], unsettled[k]
                unsettled[k] = row
                _slacks(rows, geometry, weights, row, slack)
                if _best_change(alpha[row], slack, rows[3][row], geometry[2][row], C, change):
                    _add_row(rows, geometry, weights, row, change)
    return most + 1


@kernel
def _slacks(rows: tuple, geometry: tuple, weights: tuple, row: int, slack: np.ndarray) -> None:
    """Write 1 - margin against each rival, and 0 for the true child."""
    indptr, indices, data, children = rows
    linear, bias, shift = weights
    for c in range(len(slack)):
        slack[c] = bias[c] * geometry[1][row] - shift[c]
    for k in range(indptr[row], indptr[row + 1]):
        feature, value = indices[k], data[k]
        for c in range(len(slack)):
            slack[c] += value * linear[feature, c]
    own = slack[children[row]]
    for c in range(len(slack)):
        slack[c] += 1 - own
    slack[children[row]] = 0.0


@kernel
def _add_row(rows: tuple, geometry: tuple, weights: tuple, row: int, change: np.ndarray) -> None:
    """Bring the weights up to date with a ``change`` in one row's variables, which is overwritten."""
    indptr, indices, data, children = rows
    linear, bias, shift = weights
    change[children[row]] = -change.sum()
    for c in range(len(change)):
        bias[c] -= change[c]
        shift[c] -= change[c] * geometry[0][row]
    for k in range(indptr[row], indptr[row + 1]):
        feature, value = indices[k], data[k]
        for c in range(len(change)):
            linear[feature, c] -= value * change[c]


@kernel
def _best_change(alpha: np.ndarray, slack: np.ndarray, own: int, norm: float, C: float, change: np.ndarray) -> bool:
    """Move one row's variables to their joint optimum, write the ``change``, and say whether there is any.

    There, each change is slack/‖z‖² - s within its bounds, and s is the sum of the changes. The excess of that sum
    over s is falling and piecewise linear in s: Newton's method finds its root, and bisection keeps it safe.
    """
    s, low, high = 0.0, -C * len(alpha), C * len(alpha)
    for attempt in range(60):
        excess, slope, size = -s, 1.0, 0.0
        for c in range(len(alpha)):
            wanted = slack[c] / norm - s
            change[c] = 0.0 if c == own else min(max(wanted, -alpha[c]), C - alpha[c])
            excess += change[c]
            size += abs(change[c])
            slope += c != own and change[c] == wanted
        if attempt == 0 and size == 0:
            return False
        if abs(excess) <= 1e-9 * size:
            break
        low, high = (s, high) if excess > 0 else (low, s)
        s = s + excess / slope if low < s + excess / slope < high else (low + high) / 2
    for c in range(len(alpha)):
        alpha[c] = C if change[c] == C - alpha[c] else alpha[c] + change[c]
    return True
