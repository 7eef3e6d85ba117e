"""From a training set to the solver's shards: the sampled rows from this machine, and the rest from where they lie."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.spill import GrowingRows
from pipeline.stage2_features.rest import CountedRows, shard_numbers
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage2_features.weighting import Vocabulary, without_faint_features
from pipeline.stage4_hierle.margin.duals import Labels
from pipeline.stage4_hierle.margin.scoring_tree import ScoringTree
from pipeline.stage4_hierle.margin.solver import Shard
from pipeline.tree.taxonomy import LabelSet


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

    def sampled(number: int) -> Shard:
        rows = np.flatnonzero(numbers == number)
        features = without_faint_features(X[rows] if n_shards > 1 else X, min_feature)
        return Shard(features, _labels(nodes[counted.classes[rows]]), np.flatnonzero(is_learnt[rows]))

    shards = [runner.held(sampled(number)) for number in range(n_shards)]
    if not counted.rest:
        return shards
    classes = {labels: number for number, labels in enumerate(counted.label_sets)}
    joiner = runner.held(_Joiner(vocabulary, min_feature, classes, nodes, runner.threads_per_call))
    rests = [rest.deal(n_shards) for rest in counted.rest]
    return runner.each(_Joiner.joined, zip(repeat(joiner), shards, *rests))


@dataclass(frozen=True)
class _Joiner:
    """Puts a shard's share of the rest before its sampled rows."""

    vocabulary: Vocabulary
    min_feature: float
    classes: dict[LabelSet, int]
    nodes: csr_array
    workers: int

    def joined(self, sampled: Shard, *rests: Iterable[CountedRows]) -> Shard:
        features, classes = GrowingRows(), [np.zeros(0, np.int32)]
        for X, own in ordered_map(self._weighed, chain(*rests), self.workers):
            features.append(X)
            classes.append(own)
        n_rest, labels = len(features), _labels(self.nodes[np.concatenate(classes)])
        features.append(sampled.X)
        starts = np.append(labels.starts, labels.starts[-1] + sampled.labels.starts[1:])
        labels = Labels(starts, np.append(labels.nodes, sampled.labels.nodes))
        return Shard(features.finish(sampled.X.shape[1]), labels, np.append(np.arange(n_rest), n_rest + sampled.learnt))

    def _weighed(self, rows: CountedRows) -> tuple[csr_array, np.ndarray]:
        classes = np.array([self.classes[labels] for labels in rows.label_sets], np.int32)
        return without_faint_features(self.vocabulary.features(rows.counts), self.min_feature), classes[rows.classes]


def _nodes_of_classes(given: TrainingSet, tree: ScoringTree) -> csr_array:
    """Mark each class's nodes. A partial label above every leaf says nothing, and is left out."""
    members = given.labelling.members
    nodes = tree.numbers[given.labelling.nodes[members.indices]]
    starts, nodes = np.cumsum(np.append(0, nodes >= 0))[members.indptr], nodes[nodes >= 0]
    return csr_array((np.ones(len(nodes), bool), nodes, starts), (members.shape[0], len(tree.parent)))


def _labels(nodes: csr_array) -> Labels:
    return Labels(nodes.indptr.astype(np.int64), nodes.indices.astype(np.int32))
