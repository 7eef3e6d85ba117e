"""From a training set to the solver's shards: the sampled rows from this machine, and the rest from where they lie."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.spill import GrowingRows
from pipeline.stage2_features.counts import CountedRows
from pipeline.stage2_features.rest import shard_numbers
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import Vocabulary, without_faint_features
from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree
from pipeline.stage4_hierle.margin.solver import Shard
from pipeline.tree.taxonomy import LabelSet

_Rows = tuple[csr_array, np.ndarray, np.ndarray]  # their features, their classes, and whether each is learnt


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
