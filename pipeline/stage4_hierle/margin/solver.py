"""Learn a weight for each path contrast, under the squared hinge loss over whole paths. This goes beyond the paper.

With ξ(y) the point of leaf y in the exact embedding, the solver minimises

    ½‖A‖² + C Σ_rows Σ_negatives max(0, 1 - ⟨Ax, ξ(label) - ξ(negative)⟩)²

by coordinate descent on the dual. A dual variable is the weight of the contrast ξ(negative) - ξ(label), and at the
optimum A = -B, with B = CᵀX as in the paper. A row's negatives are the leaves that none of its labels covers.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import ordered_map
from pipeline.stage4_hierle.contrasts import contrast_product
from pipeline.stage4_hierle.margin.duals import Duals, Labels, Problem, row_squares
from pipeline.stage4_hierle.margin.passes import MAX_BLOCK_SIZE, Passes
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree
from pipeline.stage4_hierle.margin.working_weights import SCALE, working_weights
from pipeline.stage4_hierle.weights.matrix import Weights
from pipeline.stage4_hierle.weights.scoring import Rows

# After a row's first update its steps are about halved. The optimum is the same, but the weights owe less to the last
# few rows.
LATER_DAMPING = 2.0
MAX_OVERLAP = 0.15
# The short cuts leave a violation that no pass removes, above all where a row needs more negatives than it may keep.
STALL = 0.97  # of the previous pass's violation
MIN_PASSES_TO_STALL = 5
N_SAMPLED_PAIRS = 1000
LIST_BASE, LIST_PER_ROW = 8, 4  # a term's list has room for so many weights, and so many more for each of its rows
ENTRIES_PER_TASK = 1 << 18


@dataclass(frozen=True)
class SolverOptions:
    """The objective's C, when to stop, and the short cuts that keep large trees cheap."""

    C: float = 0.5
    tol: float = 0.05  # on the mean of the rows' worst KKT violations in a pass, in units of the margin
    max_iter: int = 100  # passes
    min_iter: int = 1
    seed: int = 0
    n_negatives: int = 12  # a label keeps only its hardest negatives
    min_weight: float = 0.0  # smaller weights are dropped, and the rest rounded to 16 bits; for rows of unit length


@dataclass(frozen=True)
class Solution:
    """What the solver has learnt."""

    labels: Labels
    tree: ScoringTree
    duals: Duals  # averaged over the last pass
    last_duals: Duals  # at the end of that pass; a later fit can start from them
    n_iter: int
    converged: bool

    def contrasts(self) -> csr_array:
        """Return C (n_rows, n_nodes), with each node's column times its share in the embedding."""
        return _contrasts(self.labels, self.tree, self.duals)

    def weights(self, X: csr_array, min_weight: float = 0.0, workers: int = 1) -> Weights:
        """Return A = -B, where B = CᵀX. A positive ``min_weight`` prunes it, and rounds it to 16 bits."""
        negated, by_term = -self.contrasts(), X.T.tocsr()
        ends = np.flatnonzero(np.diff(by_term.indptr[:-1] // ENTRIES_PER_TASK)) + 1
        runs = map(slice, [0, *ends], [*ends, X.shape[1]])

        def weights_of(terms: slice) -> Weights:
            product = contrast_product(negated, by_term[terms], min_weight)
            return Weights.from_csr(product, SCALE if min_weight else None, self.tree.parent)

        return Weights.stacked(ordered_map(weights_of, runs, workers))


def solve(
    X: csr_array,
    labels: Labels,
    tree: ScoringTree,
    options: SolverOptions,
    *,
    rows: np.ndarray | None = None,
    start: Duals | None = None,
    workers: int = 1,
    clock: Clock | None = None,
) -> tuple[Solution, Weights]:
    """Fit to the given ``rows`` of X, or to all. X is of float32, and no row of it lists a column twice.

    ``start`` has the duals of an earlier fit to the first rows, whose features may have been others. Returns the
    solution, and the working weights, which differ from its own by the short cuts alone.
    """
    n_rows = X.shape[0]
    rows = np.arange(n_rows) if rows is None else rows
    duals = _starting_duals(len(labels.nodes), min(options.n_negatives, tree.n_leaves - 1), start)
    contrasts = _contrasts(labels, tree, duals)
    damping = np.where(np.diff(contrasts.indptr) > 0, LATER_DAMPING, 1).astype(np.float32)
    squares = row_squares(Rows(X.indptr, X.indices, X.data), np.ones(X.shape[1], np.float32))
    violations = np.zeros(n_rows, np.float32)
    problem = Problem(
        Rows(X.indptr, X.indices, X.data), labels, tree, duals, 0.5 / options.C, squares * damping, violations
    )
    weights, capacity = working_weights(_list_lengths(X, problem, options), tree.parent, options.min_weight)
    random = np.random.default_rng(options.seed)
    n_iter, converged, violation = 0, False, np.inf
    with closing(Passes(problem, weights, capacity, _block_size(X, labels, tree, random), workers)) as passes:
        passes.add(-contrasts)
        if start is not None:  # the new rows catch up first
            passes.update(random.permutation(rows[damping[rows] == 1]), lambda n_rows: None)
            damping[:] = LATER_DAMPING
        while n_iter < options.max_iter and not converged:
            n_iter += 1
            before, order = Duals(*map(np.copy, duals)), random.permutation(rows)
            problem.squares[:] = squares * damping
            with (clock or Clock()).progress(f"solver pass {n_iter}", len(rows)) as advance:
                passes.update(order, advance)
            damping[:] = LATER_DAMPING
            earlier, violation = violation, float(violations[rows].mean(dtype=float))
            has_stalled = options.min_weight > 0 and n_iter >= MIN_PASSES_TO_STALL and violation > STALL * earlier
            converged = n_iter >= options.min_iter and (violation < options.tol or has_stalled)
    return Solution(labels, tree, _averaged(before, duals, order, labels), duals, n_iter, converged), weights


def _averaged(before: Duals, after: Duals, order: np.ndarray, labels: Labels) -> Duals:
    """Return the mean of the duals over the steps of a pass, with a weight that rises as the pass goes on.

    The weights of frequent terms swing with the last few rows, and the mean does not: after two passes it is as
    accurate as the end of a fourth. A row changes once in a pass, so its mean is a mixture of its two states.
    """
    shares = np.ones(len(labels.starts) - 1, np.float32)
    shares[order] = 1 - np.linspace(0, 1, len(order), endpoint=False) ** 2
    shares = np.repeat(shares, np.diff(labels.starts))[:, None]
    values = np.hstack((before.values * (1 - shares), after.values * shares))
    return Duals(np.hstack((before.negatives, after.negatives)), values)


def _starting_duals(n_labels: int, n_negatives: int, start: Duals | None) -> Duals:
    duals = Duals(np.full((n_labels, n_negatives), -1, np.int32), np.zeros((n_labels, n_negatives), np.float32))
    if start is not None:
        duals.negatives[: len(start.negatives)] = start.negatives
        duals.values[: len(start.values)] = start.values
    return duals


def _contrasts(labels: Labels, tree: ScoringTree, duals: Duals) -> csr_array:
    n_rows, n_nodes = len(labels.starts) - 1, len(tree.parent)
    ends = np.column_stack((labels.nodes, duals.negatives.clip(0)))
    amounts = np.column_stack((-duals.values.sum(axis=1, dtype=float), duals.values))
    by_end = csr_array((amounts.ravel(), ends.ravel(), labels.starts * ends.shape[1]), shape=(n_rows, n_nodes))
    by_end.eliminate_zeros()
    node, level = np.nonzero(tree.steps >= 0)
    above = tree.steps[node, level]
    contrasts = by_end @ csr_array((tree.shares[above], (node, above)), shape=(n_nodes, n_nodes))
    # Where a label and its negatives share a node, the amounts cancel but for rounding.
    contrasts.data[np.abs(contrasts.data) < 1e-12] = 0
    contrasts.eliminate_zeros()
    arrays = contrasts.data.astype(np.float32), contrasts.indices.astype(np.int32), contrasts.indptr.astype(np.int32)
    return csr_array(arrays, shape=contrasts.shape)


def _list_lengths(X: csr_array, problem: Problem, options: SolverOptions) -> np.ndarray:
    """The room for each term's list. Without short cuts, it is enough for the nodes of all its rows' contrasts."""
    frequency = np.zeros(X.shape[1], np.int64)
    np.add.at(frequency, X.indices, 1)  # bincount would copy the indices to 64 bits
    if options.min_weight:
        return LIST_BASE + LIST_PER_ROW * frequency
    nodes_per_row = (options.n_negatives + 1) * problem.tree.steps.shape[1] * np.diff(problem.labels.starts).max()
    return 2 * nodes_per_row * frequency


def _block_size(X: csr_array, labels: Labels, tree: ScoringTree, random: np.random.Generator) -> int:
    """Return how many rows may be updated against the same weights.

    Rows that are alike in features and in label would each make the same correction, and together overshoot. So a
    row's overlaps with the others of its block must add up to little. They are estimated from random pairs.
    """
    labelled = np.flatnonzero(np.diff(labels.starts))
    if not len(labelled):
        return 1
    one, other = random.choice(labelled, (2, N_SAMPLED_PAIRS))
    products = np.abs(X[one].multiply(X[other]).sum(axis=1)) * (one != other)
    squares = X[one].power(2).sum(axis=1)
    ours, theirs = tree.steps[labels.nodes[labels.starts[one]]], tree.steps[labels.nodes[labels.starts[other]]]
    shares = np.abs(tree.shares[ours]) * (ours >= 0)
    label_overlap = (shares * (ours == theirs)).sum(axis=1) / shares.sum(axis=1)
    overlap = float(np.mean(products * label_overlap) / max(squares.mean(), 1e-30))
    return int(np.clip(MAX_OVERLAP / max(overlap, 1e-9), 1, min(MAX_BLOCK_SIZE, 1 + len(labelled) // 64)))
