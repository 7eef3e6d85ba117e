"""The margin solver over shards, each of which owns its rows and their duals. Only weights pass between them.

B = CᵀX is a sum over rows, so it is the sum of the shards' parts. In a round, every shard takes a pass against the same
weights. All would make the same correction to a term that they share, so each counts its own changes σ times, where σ
is the effective number of shards that hold the term. This is CoCoA+ (Ma and others, 2015) with a factor for each term.

Each step is a pure function, and parts are added in a fixed order. So where a shard runs makes no difference.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, repeat
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from pipeline.runtime.clock import Clock
from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.spill import GrowingRows
from pipeline.stage2_features.counts import CountedRows
from pipeline.stage2_features.rest import shard_numbers
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import Vocabulary, without_faint_features
from pipeline.stage4_hierle.margin.duals import Duals, Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree
from pipeline.stage4_hierle.margin.solver import PART_SHARE, Shard, Solver
from pipeline.stage4_hierle.margin.working_weights import SCALE
from pipeline.stage4_hierle.weights.layout import MAX_LIST_LENGTH, is_large
from pipeline.stage4_hierle.weights.matrix import Weights, pruned, strongest_of_rows
from pipeline.tree.taxonomy import LabelSet

N_ADDED = 4  # parts, in one task
_Rows = tuple[csr_array, np.ndarray, np.ndarray]  # their features, their classes, and whether each is learnt


@dataclass(frozen=True)
class Shards:
    """The shards of one fit. They and their duals stay with the ``runner``, which may be far away.

    On a large tree the solver drops weights as it goes, and the duals grow to make up for them. Their plain product
    would bring those back. So there the weights are the same sum, pruned as it is added up, and never formed afresh.
    """

    shards: Sequence[Any]
    solver: Solver
    runner: Runner
    clock: Clock

    def fit(
        self, duals: list[Any] | None, weights: csr_array | None, min_weight: float | None
    ) -> tuple[list[Any], Weights]:
        """Start from zero, or go on from an earlier fit's duals and, on a large tree, its weights.

        Return each shard's duals, and the weights above ``min_weight``. With None, the working weights will do.
        """
        runner, tree = self.runner, self.solver.tree
        duals, weights = duals or [None] * len(self.shards), weights if weights is None else runner.held(weights)
        if len(self.shards) > 1:
            duals, weights = self._take_rounds(duals, weights)
            return duals, runner.fetch(*runner.each(_packed, [(weights, tree.parent, min_weight or 0)]))
        clock = None if runner.remote_threads else self.clock
        work = partial(_fit_alone, self.solver, min_weight, clock)
        (fitted,) = runner.each(work, zip(self.shards, duals, [weights], strict=True))
        own, weights = runner.each(operator.getitem, [(fitted, 0), (fitted, 1)])
        return [own], runner.fetch(weights)

    def _take_rounds(self, duals: list[Any], weights: Any) -> tuple[list[Any], Any]:
        runner, solver, shards, large = self.runner, self.solver, self.shards, is_large(len(self.solver.tree.parent))
        (damping,) = runner.each(_damping, [(self._sum(runner.each(_lengths, zip(shards))),)])
        if duals[0] is not None and not large:
            weights = self._product(duals)
        n_rounds = 2 * solver.max_iter + 1  # a damped pass achieves less than a pass over all the rows
        with self.clock.progress("solver rounds", n_rounds) as advance:
            for number in range(n_rounds):
                work = partial(_take_pass, replace(solver, max_iter=1, seed=solver.seed + number, averages=False))
                passed = runner.each(work, zip(shards, duals, repeat(weights), repeat(damping)))
                duals = runner.each(operator.getitem, zip(passed, repeat(0)))
                if large:
                    changes = runner.each(operator.getitem, zip(passed, repeat(1)))
                    weights = self._rounded_sum(changes if weights is None else [*changes, weights])
                else:
                    weights = self._product(duals)
                advance(1)
        return duals, weights

    def _product(self, duals: list[Any]) -> Any:
        """Form A = -CᵀX afresh, so that no rounding builds up."""
        part = partial(self.solver.product, min_weight=PART_SHARE * self.solver.min_weight)
        return self._rounded_sum(self.runner.each(part, zip(self.shards, duals, strict=True)))

    def _rounded_sum(self, parts: list[Any]) -> Any:
        return self.runner.each(_rounded, [(self._sum(parts), self.solver.min_weight)])[0]

    def _sum(self, parts: list[Any]) -> Any:
        while len(parts) > 1:
            parts = self.runner.each(_added, [tuple(parts[i : i + N_ADDED]) for i in range(0, len(parts), N_ADDED)])
        return parts[0]


def _fit_alone(
    solver: Solver,
    min_weight: float | None,
    clock: Clock | None,
    shard: Shard,
    duals: Duals | None,
    weights: csr_array | None,
) -> tuple[Duals, Weights]:
    """One shard has nothing to exchange, and needs no damping."""
    solver = replace(solver, averages=min_weight is not None and not is_large(len(solver.tree.parent)))
    duals, working, averaged, _, _ = solver.solve(shard, duals, weights, clock=clock)
    if min_weight is None:
        return duals, working
    weights = None if solver.averages else working.to_csr()
    del working
    if weights is None:
        weights = solver.product(shard, averaged, min_weight)  # B = CᵀX
    return duals, _packed(weights, solver.tree.parent, min_weight)


def _rounded(weights: csr_array, min_weight: float) -> csr_array:
    """Return the weights as a model holds them: in whole steps, without small ones, and few a term on a large tree."""
    weights = pruned(weights, min_weight)
    weights.data = np.rint(weights.data / np.float32(SCALE)) * np.float32(SCALE)
    return strongest_of_rows(weights, MAX_LIST_LENGTH) if is_large(weights.shape[1]) else weights


def _packed(weights: csr_array, parent: np.ndarray, min_weight: float) -> Weights:
    return Weights.from_csr(pruned(weights, min_weight), SCALE, parent)


def _added(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def _lengths(shard: Shard) -> np.ndarray:
    """Return the length of each term's column in the shard, and its square."""
    X = shard.X
    squares = np.zeros(X.shape[1], np.float32)
    for start in range(0, X.nnz, 1 << 22):
        entries = slice(start, min(start + (1 << 22), X.nnz))
        squares += np.bincount(X.indices[entries], X.data[entries] ** 2, len(squares))
    return np.array([np.sqrt(squares), squares])


def _damping(totals: np.ndarray) -> np.ndarray:
    """σ is n for a term that n shards hold equally, and nearer to 1 if one of them holds most of it."""
    lengths, squares = totals
    return (lengths**2 / squares.clip(1e-30)).clip(1)


def _take_pass(
    solver: Solver, shard: Shard, duals: Duals | None, weights: csr_array | None, damping: np.ndarray
) -> tuple[Duals, csr_array | None]:
    """Return the shard's new duals and, on a large tree, what its pass adds to the weights."""
    if weights is not None:  # it needs only those of its own terms
        is_held = np.zeros(len(damping), np.float32)
        is_held[shard.X.indices] = 1
        weights = diags_array(is_held, format="csr") @ weights
    duals, working, *_ = solver.solve(shard, duals, weights, damping)
    if not working.shortlists:
        return duals, None
    change = working.to_csr() if weights is None else working.to_csr() - weights
    change.data /= np.repeat(damping, np.diff(change.indptr))
    return duals, pruned(change, PART_SHARE * solver.min_weight)


def deal(
    given: TrainingSet,
    X: csr_array,
    vocabulary: Vocabulary,
    tree: ScoringTree,
    min_feature: float,
    n_shards: int,
    runner: Runner,
) -> list[Any]:
    """Return the shards, which the ``runner`` holds. ``X`` has the features of the sampled rows.

    A row keeps its shard and its place there, whichever rows are held out and whichever are sampled after it.
    """
    counted, nodes = given.counted, _nodes_of_classes(given, tree)
    is_learnt = np.zeros(counted.n_rows, bool)
    is_learnt[given.rows] = True
    numbers = shard_numbers(scrambled(np.arange(counted.n_rows, dtype=np.uint64), 0), n_shards)

    def sampled(number: int) -> _Rows:
        rows = np.flatnonzero(numbers == number)
        features = without_faint_features(X[rows] if n_shards > 1 else X, min_feature)
        return features, counted.classes[rows], is_learnt[rows]

    if not counted.rest:
        return [runner.held(_shard(nodes, *sampled(number))) for number in range(n_shards)]
    classes = {labels: number for number, labels in enumerate(counted.label_sets)}
    weigh = runner.held(partial(_weighed, vocabulary, min_feature, classes))
    samples = [runner.held(sampled(number)) for number in range(n_shards)]
    rests = [rest.deal(n_shards) for rest in counted.rest]
    join = partial(_joined, runner.threads_per_call)
    return runner.each(join, zip(repeat(weigh), repeat(runner.held(nodes)), samples, *rests))


def _joined(
    workers: int, weigh: Callable[[CountedRows], _Rows], nodes: csr_array, sampled: _Rows, *rests: Iterable[CountedRows]
) -> Shard:
    """Put a shard's share of the rest before its sampled rows."""
    joined = GrowingRows(np.float32, np.int32, bool)
    for rows in chain(ordered_map(weigh, chain(*rests), workers), [sampled]):
        joined.append(*rows)
    return _shard(nodes, *joined.finish(sampled[0].shape[1]))


def _weighed(vocabulary: Vocabulary, min_feature: float, numbers: dict[LabelSet, int], rows: CountedRows) -> _Rows:
    classes = np.array([numbers[labels] for labels in rows.label_sets], np.int32)[rows.classes]
    return without_faint_features(vocabulary.features(rows), min_feature), classes, np.ones(len(classes), bool)


def _shard(nodes: csr_array, X: csr_array, classes: np.ndarray, is_learnt: np.ndarray) -> Shard:
    labels = nodes[classes]
    return Shard(X, Labels(labels.indptr.astype(np.int64), labels.indices.astype(np.int32)), np.flatnonzero(is_learnt))


def _nodes_of_classes(given: TrainingSet, tree: ScoringTree) -> csr_array:
    """Mark each class's nodes. A partial label above every leaf says nothing, and is left out."""
    members = given.members
    nodes = tree.numbers[given.nodes[members.indices]]
    starts, nodes = np.cumsum(np.append(0, nodes >= 0))[members.indptr], nodes[nodes >= 0]
    return csr_array((np.ones(len(nodes), bool), nodes, starts), (members.shape[0], len(tree.parent)))
