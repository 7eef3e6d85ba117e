"""The competitors with a weight vector at each node and one slack for each row: HofSVM and HSVM.

Both minimise ‖W‖²/2 + C Σ_i max(0, 1 − the least margin of row i). A margin is the score of a right unit less that
of a wrong one, and a unit is a set of nodes whose scores add: a whole path in HofSVM, a single node in HSVM.
"""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array, eye_array

from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.paper.decoding import top_down
from pipeline.tree.taxonomy import Taxonomy, leaf_steps, path_indicator

from .protocol import Predictor, best_leaf

logger = logging.getLogger(__name__)

# The greatest violation of the optimality conditions at which to stop, in units of the margin.
TOLERANCE = 0.01
MAX_PASSES = 1000
STEPS_PER_UPDATE = 10

# For each leaf, the pairs (right unit, wrong unit) whose margins its rows must keep.
Contests = list[list[tuple[int, int]]]


def hofsvm(gram: np.ndarray, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """The true path must beat every other path; the best whole path wins."""
    units, contests = path_contests(tree)
    for coefficients in solve(gram, leaves, units, contests, grid):
        yield partial(best_leaf, coefficients @ units.T)


def hsvm(gram: np.ndarray, leaves: np.ndarray, tree: Taxonomy, grid: np.ndarray) -> Iterator[Predictor]:
    """Every node of the true path must beat each of its siblings; the answer is found top-down."""
    for coefficients in solve(gram, leaves, *sibling_contests(tree), grid):
        yield partial(_best_steps, coefficients, tree)


def path_contests(tree: Taxonomy) -> tuple[csr_array, Contests]:
    """Return HofSVM's units (leaves, nodes) and contests."""
    everyone = range(tree.n_leaves)
    return path_indicator(tree), [[(leaf, negative) for negative in everyone if negative != leaf] for leaf in everyone]


def sibling_contests(tree: Taxonomy) -> tuple[csr_array, Contests]:
    """Return HSVM's units (nodes, nodes) and contests."""
    family = [np.flatnonzero(tree.parent == parent) for parent in tree.parent]
    paths = [steps[steps >= 0] for steps in leaf_steps(tree)]
    contests = [[(node, negative) for node in path for negative in family[node] if negative != node] for path in paths]
    return eye_array(tree.n_nodes, format="csr"), contests


def solve(
    gram: np.ndarray, leaves: np.ndarray, units: csr_array, contests: Contests, grid: np.ndarray
) -> Iterator[np.ndarray]:
    """Give, for each cost of a rising grid, the coefficients (rows, nodes) such that W = Xᵀ · coefficients."""
    # The pair (0, 0) stands first and as padding. It asks for no margin, so it holds the unspent part of the cost.
    pairs = np.zeros((len(contests), 1 + max(map(len, contests)), 2), np.int64)
    for leaf, own in enumerate(contests):
        pairs[leaf, 1 : 1 + len(own)] = own
    duals = np.zeros((len(gram), pairs.shape[1]))
    coefficients, scores = np.zeros((len(gram), units.shape[1])), np.zeros((units.shape[1], len(gram)))
    layout = (pairs, units.indptr.astype(np.int64), units.indices.astype(np.int64), (units @ units.T).toarray())
    rng = np.random.default_rng(0)
    for rise in np.diff(grid, prepend=0):
        duals[:, 0] += rise
        for _ in range(MAX_PASSES):
            if _sweep(rng.permutation(len(gram)), gram, leaves, *layout, duals, coefficients, scores) <= TOLERANCE:
                break
        else:
            logger.warning("the dual solver stopped short of its optimum after %d passes", MAX_PASSES)
        yield coefficients.copy()


@kernel
def _sweep(
    order: np.ndarray,
    gram: np.ndarray,
    leaves: np.ndarray,
    pairs: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    overlap: np.ndarray,
    duals: np.ndarray,
    coefficients: np.ndarray,
    scores: np.ndarray,
) -> float:
    """Update each row once, keeping ``scores`` (nodes, rows) in step, and return the greatest violation met."""
    worst = 0.0
    unit_scores, moves = np.empty(len(overlap)), np.empty(len(overlap))
    for row in order:
        for unit in range(len(overlap)):
            unit_scores[unit] = moves[unit] = 0.0
            for entry in range(starts[unit], starts[unit + 1]):
                unit_scores[unit] += scores[nodes[entry], row]
        worst = max(worst, _update(pairs[leaves[row]], duals[row], overlap, gram[row, row], unit_scores, moves))
        for unit in range(len(overlap)):
            move = moves[unit]
            if move != 0:
                for node in nodes[starts[unit] : starts[unit + 1]]:
                    coefficients[row, node] += move
                    for other in range(len(gram)):
                        scores[node, other] += move * gram[row, other]
    return worst


@kernel
def _update(
    pairs: np.ndarray, duals: np.ndarray, overlap: np.ndarray, norm: float, unit_scores: np.ndarray, moves: np.ndarray
) -> float:
    """Move one row's dual weight from its easiest contest to its hardest, a few times; return the worst violation."""
    worst = 0.0
    for _ in range(STEPS_PER_UPDATE):
        hard, easy, most, least = 0, 0, -np.inf, np.inf
        for contest in range(len(pairs)):
            right, wrong = pairs[contest, 0], pairs[contest, 1]
            shortfall = (right != wrong) - unit_scores[right] + unit_scores[wrong]
            if shortfall > most:
                hard, most = contest, shortfall
            if shortfall < least and duals[contest] > 0:
                easy, least = contest, shortfall
        worst = max(worst, most - least)
        if most - least <= TOLERANCE / 2:
            break
        terms = ((pairs[hard, 0], 1.0), (pairs[hard, 1], -1.0), (pairs[easy, 0], -1.0), (pairs[easy, 1], 1.0))
        curvature = 0.0
        for unit, sign in terms:
            for other, other_sign in terms:
                curvature += norm * sign * other_sign * overlap[unit, other]
        step = min(duals[easy], (most - least) / curvature)
        duals[hard] += step
        duals[easy] -= step
        for unit, sign in terms:
            moves[unit] += sign * step
            for other in range(len(overlap)):
                unit_scores[other] += sign * step * norm * overlap[unit, other]
    return worst


def _best_steps(coefficients: np.ndarray, tree: Taxonomy, gram: np.ndarray) -> np.ndarray:
    return top_down(gram @ coefficients, tree)
