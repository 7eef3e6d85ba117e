"""One row's update: score it, find its hardest negatives, and solve the subproblem of its own dual variables."""

from typing import NamedTuple

import numpy as np

from pipeline.runtime.jit import inner_kernel, kernel
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree
from pipeline.stage4_hierle.weights.layout import Packed
from pipeline.stage4_hierle.weights.scoring import Rows, Scores, add_up_row, clear_row, path_score, score_leaves, select

N_ADMITTED = 6  # new negatives at an update
N_SWEEPS = 3


class Labels(NamedTuple):
    """The rows' labels, end to end."""

    starts: np.ndarray  # int64 (n_rows + 1,)
    nodes: np.ndarray  # int32: a leaf or, for a label that means "somewhere below", an inner node


class Duals(NamedTuple):
    """The weights of the path contrasts: for each label of each row, a few wrong leaves and a weight for each."""

    negatives: np.ndarray  # int32 (n_labels, n_negatives), padded with -1
    values: np.ndarray  # float32, of the same shape


class Problem(NamedTuple):
    """What one pass works on."""

    rows: Rows
    labels: Labels
    tree: ScoringTree
    duals: Duals
    ridge: float  # 1/2C, which the squared hinge adds to the dual's curvature
    squares: np.ndarray  # float32 (n_rows,): each row's squared length, or more for a shorter step
    violations: np.ndarray  # float32 (n_rows,): each row's worst violation of the KKT conditions, as last seen


class Subproblem(NamedTuple):
    """Room for one row's update. Each thread has its own."""

    rivals: np.ndarray  # int32: the best leaves that none of the row's labels covers
    rival_scores: np.ndarray  # float32
    negatives: np.ndarray  # int32
    duals: np.ndarray
    margins: np.ndarray  # the label's score less each negative's, before the update
    change: np.ndarray  # float32 (n_nodes,): the multiple of the row's features that each node's weights are to gain
    is_changed: np.ndarray  # bool (n_nodes,)

    @classmethod
    def allocate(cls, n_negatives: int, n_nodes: int) -> "Subproblem":
        """Make room for so many negatives, and the newly admitted."""
        n = n_negatives + N_ADMITTED
        by_node = np.zeros(n_nodes, np.float32), np.zeros(n_nodes, bool)
        rivals = np.zeros(n, np.int32), np.zeros(n, np.float32)
        return cls(*rivals, np.zeros(n, np.int32), np.zeros(n), np.zeros(n), *by_node)


@kernel
def squares_and_frequencies(rows: Rows, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's sum of squared features, each times its term's factor, and how many rows hold each term."""
    squares, frequencies = np.zeros(len(rows.indptr) - 1, np.float32), np.zeros(len(factors), np.int64)
    for row in range(len(squares)):
        square = np.float32(0)
        for j in range(np.uint64(rows.indptr[row]), np.uint64(rows.indptr[row + 1])):
            square += factors[np.uint32(rows.terms[j])] * rows.values[j] * rows.values[j]
            frequencies[np.uint32(rows.terms[j])] += 1
        squares[row] = square
    return squares, frequencies


@inner_kernel
def update_row(
    row: int,
    problem: Problem,
    weights: Packed,
    scores: Scores,
    sub: Subproblem,
    changed: np.ndarray,
    amounts: np.ndarray,
) -> int:
    """Update the row's duals. List the nodes whose weights must follow, and by how much.

    Returns the number of those nodes.
    """
    rows, labels, duals, steps = problem.rows, problem.labels, problem.duals, problem.tree.steps
    add_up_row(rows, row, weights, scores)
    n_rivals = _find_rivals(row, problem, scores, score_leaves(weights, scores), sub)
    violation, n_changed = 0.0, 0
    for label in range(labels.starts[row], labels.starts[row + 1]):
        n = _gather_negatives(label, problem, scores, n_rivals, sub)
        violation = max(violation, _solve(labels.nodes[label], n, problem.squares[row], problem, sub))
        for k in range(duals.values.shape[1]):
            is_active = k < n and sub.duals[k] > 0
            duals.negatives[label, k] = sub.negatives[k] if is_active else -1
            duals.values[label, k] = sub.duals[k] if is_active else 0
        for k in range(n + 1):
            for node in steps[sub.negatives[k] if k < n else labels.nodes[label]]:
                if node >= 0 and sub.change[node] != 0 and not sub.is_changed[node]:
                    changed[n_changed], sub.is_changed[node] = node, True
                    n_changed += 1
    for k in range(n_changed):
        amounts[k] = sub.change[changed[k]]
        sub.change[changed[k]], sub.is_changed[changed[k]] = 0, False
    clear_row(weights, scores)
    problem.violations[row] = violation
    return n_changed


@inner_kernel
def _find_rivals(row: int, problem: Problem, scores: Scores, n_scored: int, sub: Subproblem) -> int:
    """List enough of the leaves that violate a margin for each label to find its new negatives. Return their number."""
    labels, tree = problem.labels, problem.tree
    lowest, most_negatives = np.float32(np.inf), 0
    for label in range(labels.starts[row], labels.starts[row + 1]):
        node = labels.nodes[label]
        lowest = min(lowest, path_score(scores.own, tree.parent, node))
        n_negatives = 0
        for leaf in problem.duals.negatives[label]:
            n_negatives += leaf >= 0
        most_negatives = max(most_negatives, n_negatives)
        first, end = tree.spans[node, 0], tree.spans[node, 1]
        for j in range(0 if scores.shortlists else first, n_scored if scores.shortlists else end):
            if first <= scores.leaves[np.uint64(j)] < end:
                scores.totals[np.uint64(j)] = -np.inf
    return select(scores, n_scored, lowest - np.float32(1), most_negatives + N_ADMITTED, sub.rivals, sub.rival_scores)


@inner_kernel
def _gather_negatives(label: int, problem: Problem, scores: Scores, n_rivals: int, sub: Subproblem) -> int:
    """List the label's present negatives, and then the rivals that violate its margin most. Return their number."""
    labels, duals, tree = problem.labels, problem.duals, problem.tree
    own = path_score(scores.own, tree.parent, labels.nodes[label])
    n = 0
    for k in range(duals.values.shape[1]):
        leaf = duals.negatives[label, k]
        if leaf >= 0:
            sub.negatives[n], sub.duals[n] = leaf, duals.values[label, k]
            sub.margins[n] = own - path_score(scores.own, tree.parent, leaf)
            n += 1
    n_old = n
    for j in range(n_rivals):
        margin = own - sub.rival_scores[j]
        if margin >= 1 or n == n_old + N_ADMITTED:
            break
        is_new = True
        for k in range(n_old):
            is_new &= sub.negatives[k] != sub.rivals[j]
        sub.negatives[n], sub.margins[n], sub.duals[n] = sub.rivals[j], margin, 0
        n += is_new
    return n


@inner_kernel
def _solve(node: np.int32, n: int, square: np.float32, problem: Problem, sub: Subproblem) -> float:
    """Descend on the duals of one label's ``n`` negatives, and return the worst KKT violation before that.

    If there are more negatives than can be kept, a last sweep takes the smallest duals back to zero.
    """
    steps, shares, ridge = problem.tree.steps, problem.tree.shares, problem.ridge
    n_kept = problem.duals.values.shape[1]
    violation = 0.0
    for k in range(min(n, n_kept)):  # negatives past the limit are there to be compared, and may never be satisfied
        slope = sub.margins[k] - 1 + ridge * sub.duals[k]
        violation = max(violation, abs(slope) if sub.duals[k] > 0 else -slope)
    for sweep in range(N_SWEEPS + (n > n_kept)):
        is_dropping = sweep == N_SWEEPS
        if is_dropping:
            _sort_by_dual(n, sub)
        for place in range(n):
            k = n - 1 - place if is_dropping else place
            gained = distance = 0.0  # the margin that this update has gained so far; the squared distance of the points
            for level in range(steps.shape[1]):
                ours, theirs = steps[node, level], steps[sub.negatives[k], level]
                if ours != theirs and ours >= 0:
                    gained += sub.change[ours]
                    distance += shares[ours]
                if ours != theirs and theirs >= 0:
                    gained -= sub.change[theirs]
                    distance += shares[theirs]
            slope = sub.margins[k] + square * gained - 1 + ridge * sub.duals[k]
            step = max(-slope / (square * distance + ridge), -sub.duals[k])
            if is_dropping and k >= n_kept:
                step = -sub.duals[k]
            sub.duals[k] += step
            for level in range(steps.shape[1]):
                ours, theirs = steps[node, level], steps[sub.negatives[k], level]
                if ours != theirs and ours >= 0:
                    sub.change[ours] += step * shares[ours]
                if ours != theirs and theirs >= 0:
                    sub.change[theirs] -= step * shares[theirs]
    return violation


@inner_kernel
def _sort_by_dual(n: int, sub: Subproblem) -> None:
    for k in range(1, n):
        negative, dual, margin = sub.negatives[k], sub.duals[k], sub.margins[k]
        while k > 0 and sub.duals[k - 1] < dual:
            sub.negatives[k], sub.duals[k], sub.margins[k] = sub.negatives[k - 1], sub.duals[k - 1], sub.margins[k - 1]
            k -= 1
        sub.negatives[k], sub.duals[k], sub.margins[k] = negative, dual, margin
