"""Learn a weight for each path contrast, under the squared hinge loss over whole paths. This goes beyond the paper.

With ξ(y) the point of leaf y in the exact embedding, the solver minimises

    ½‖A‖² + C Σ_rows Σ_negatives max(0, 1 - ⟨Ax, ξ(label) - ξ(negative)⟩)²

by coordinate descent on the dual. A dual variable is the weight of the contrast ξ(negative) - ξ(label), and at the
optimum A = -B, with B = CᵀX as in the paper. A row's negatives are the leaves that none of its labels covers.
"""

import operator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import ordered_map
from pipeline.stage4_hierle.contrasts import contrast_product
from pipeline.stage4_hierle.margin.duals import Duals, Labels, Problem, squares_and_frequencies
from pipeline.stage4_hierle.margin.passes import MAX_BLOCK_SIZE, Passes
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree, path_matrix
from pipeline.stage4_hierle.margin.working_weights import working_weights
from pipeline.stage4_hierle.weights.matrix import Weights, pruned
from pipeline.stage4_hierle.weights.scoring import Rows

# The weights of frequent terms swing with the last few rows. So after a row's first update its steps are about halved,
# and the duals are averaged over the last pass. The optimum is the same.
LATER_DAMPING = 2.0
# A large tree's rare labels need whole steps throughout a first fit. There the steps of the last pass shrink instead.
LAST_STEP = 0.3
ROWS_PER_ADDITION = 20_000
MAX_OVERLAP = 0.15
N_SAMPLED_PAIRS = 200, 1000
LIST_BASE, LIST_PER_ROW = 8, 4  # a term's list has room for so many weights, and so many more for each of its rows
ENTRIES_PER_PRODUCT = 16_000_000  # of X, that are transposed at once
PART_SHARE = 0.1  # of the least weight of a sum, below which an entry of one of its parts is dropped


class Shard(NamedTuple):
    """Some rows, or all."""

    X: csr_array  # float32; no row lists a column twice
    labels: Labels
    learnt: np.ndarray  # the rows that are not held out


class Solution(NamedTuple):
    """What the solver has learnt."""

    duals: Duals
    weights: Weights  # kept up to date with the duals: the same sum as their ``product``, pruned as it was added up
    averaged: Duals  # if the solver averages
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Solver:
    """The objective's C, when to stop, and the short cuts that keep large trees cheap."""

    tree: ScoringTree
    C: float = 0.5
    tol: float = 0.05  # on the mean of the rows' worst KKT violations in a pass, in units of the margin
    max_iter: int = 100  # passes
    seed: int = 0
    n_negatives: int = 12  # a label keeps only its hardest negatives
    min_weight: float = 0.0  # smaller weights are dropped, and the rest rounded to 16 bits; for rows of unit length
    averages: bool = True  # the duals over the last pass, for their product
    workers: int = 1  # threads, which change no result

    def solve(
        self,
        shard: Shard,
        duals: Duals | None = None,
        weights: csr_array | None = None,
        damping: np.ndarray | None = None,
        clock: Clock | None = None,
    ) -> Solution:
        """Take passes over a shard, from zero or from the ``duals`` of its first rows.

        ``weights`` (n_terms, n_nodes) go with those duals. If there are none, they are added up from the duals.
        A ``damping`` for each term makes the shard one of several: a change to its weights counts so many times.
        """
        (X, labels, learnt), tree = shard, self.tree
        rows, random = Rows(X.indptr, X.indices, X.data), np.random.default_rng(self.seed)
        factors = np.ones(X.shape[1], np.float32) if damping is None else damping
        squares, frequencies = squares_and_frequencies(rows, factors)
        is_warm = duals is not None and damping is None
        duals = _starting_duals(len(labels.nodes), min(self.n_negatives, tree.n_leaves - 1), duals)
        problem = Problem(rows, labels, tree, duals, 0.5 / self.C, squares.copy(), np.zeros_like(squares))
        lengths = self._list_lengths(labels, frequencies)
        working, capacity = working_weights(lengths, tree.parent, self.min_weight, weights)
        capacity.gains[:] *= factors
        n_iter, converged, active = 0, False, _active_rows(labels, duals)
        block_size = _block_size(shard, tree, factors, random)
        with closing(Passes(problem, working, capacity, block_size, self.workers)) as passes:
            for start in range(0, len(active) if weights is None else 0, ROWS_PER_ADDITION):
                some = active[start : start + ROWS_PER_ADDITION]
                passes.add(some, -_contrasts(some, labels, tree, duals))
            if is_warm:  # the rows that have no duals catch up first
                passes.update(random.permutation(np.setdiff1d(learnt, active, True)), lambda n_rows: None)
            while n_iter < self.max_iter and not converged:
                n_iter, order = n_iter + 1, random.permutation(learnt)
                before = Duals(*map(np.copy, duals)) if self.averages else duals
                if is_warm or (n_iter > 1 and not working.shortlists):
                    problem.squares[:] = squares * LATER_DAMPING
                if working.shortlists and damping is None and n_iter == self.max_iter:
                    problem.squares[order] /= 1 - (1 - LAST_STEP) * np.linspace(0, 1, len(order)) ** 2
                with (clock or Clock()).progress(f"solver pass {n_iter}", len(order)) as advance:
                    passes.update(order, advance)
                converged = bool(problem.violations.sum(dtype=float) < self.tol * len(order))
        averaged = _averaged(before, duals, order, labels) if self.averages else duals
        return Solution(duals, working, averaged, n_iter, converged)

    def product(self, shard: Shard, duals: Duals, min_weight: float = 0.0) -> csr_array:
        """Return the shard's part of A = -B = -CᵀX, as (n_terms, n_nodes) without weights within ``min_weight``."""
        X, labels, _ = shard
        active = _active_rows(labels, duals)
        runs = np.array_split(active, 1 + int(np.diff(X.indptr)[active].sum()) // ENTRIES_PER_PRODUCT)
        least = min_weight * (PART_SHARE if len(runs) > 1 else 1)

        def part(rows: np.ndarray) -> csr_array:
            return contrast_product(-_contrasts(rows, labels, self.tree, duals), X[rows], least)

        total = reduce(operator.add, ordered_map(part, runs, self.workers))
        return pruned(total, min_weight) if len(runs) > 1 else total

    def _list_lengths(self, labels: Labels, frequency: np.ndarray) -> np.ndarray:
        """The room for each term's list. Without short cuts, it is enough for the nodes of all its rows' contrasts."""
        if self.min_weight:
            return (LIST_BASE + LIST_PER_ROW * frequency) * (frequency > 0)
        nodes_per_row = (self.n_negatives + 1) * self.tree.steps.shape[1] * np.diff(labels.starts).max()
        return 2 * nodes_per_row * frequency


def _averaged(before: Duals, after: Duals, order: np.ndarray, labels: Labels) -> Duals:
    """Return the mean of the duals over the steps of a pass, with a weight that rises as the pass goes on.

    A row changes once in a pass, so its mean is a mixture of its two states.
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


def _active_rows(labels: Labels, duals: Duals) -> np.ndarray:
    n_before = np.cumsum(np.append(0, duals.values.any(axis=1)))
    return np.flatnonzero(np.diff(n_before[labels.starts.clip(max=len(duals.values))]))


def _contrasts(rows: np.ndarray, labels: Labels, tree: ScoringTree, duals: Duals) -> csr_array:
    """Return these rows of C (n_rows, n_nodes), with each node's column times its share in the embedding."""
    n_nodes, n_labels = len(tree.parent), np.diff(labels.starts)[rows]
    starts = np.cumsum(np.append(0, n_labels))
    own = np.arange(starts[-1]) + np.repeat(labels.starts[rows] - starts[:-1], n_labels)
    ends = np.column_stack((labels.nodes[own], duals.negatives[own].clip(0)))
    amounts = np.column_stack((-duals.values[own].sum(axis=1, dtype=float), duals.values[own]))
    by_end = csr_array((amounts.ravel(), ends.ravel(), starts * ends.shape[1]), shape=(len(rows), n_nodes))
    by_end.eliminate_zeros()
    paths = path_matrix(tree)
    paths.data = tree.shares[paths.indices]
    contrasts = by_end @ paths
    arrays = contrasts.data.astype(np.float32), contrasts.indices.astype(np.int32), contrasts.indptr.astype(np.int32)
    # Where a label and its negatives share a node, the amounts cancel but for rounding.
    return pruned(csr_array(arrays, shape=contrasts.shape), 1e-12)


def _block_size(shard: Shard, tree: ScoringTree, factors: np.ndarray, random: np.random.Generator) -> int:
    """Return how many rows may be updated against the same weights.

    Rows that are alike in features and in label would each make the same correction, and together overshoot. So a
    row's overlaps with the others of its block must add up to little. They are estimated from random pairs.
    """
    X, labels, _ = shard
    labelled = np.flatnonzero(np.diff(labels.starts))
    if not len(labelled):
        return 1
    one, other = random.choice(labelled, (2, np.clip(len(labelled) // 10, *N_SAMPLED_PAIRS)))
    products = np.abs(X[one].multiply(X[other]) @ factors) * (one != other)
    squares = X[one].power(2) @ factors
    ours, theirs = tree.steps[labels.nodes[labels.starts[one]]], tree.steps[labels.nodes[labels.starts[other]]]
    shares = np.abs(tree.shares[ours]) * (ours >= 0)
    label_overlap = (shares * (ours == theirs)).sum(axis=1) / shares.sum(axis=1)
    overlap = float(np.mean(products * label_overlap) / max(squares.mean(), 1e-30))
    return int(np.clip(MAX_OVERLAP / max(overlap, 1e-9), 1, min(MAX_BLOCK_SIZE, 1 + len(labelled) // 64)))
