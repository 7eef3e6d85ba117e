"""The decision rule: from a model's probabilities to each row's path and status."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipeline.labels.taxonomy import Taxonomy, leaf_steps
from pipeline.model.chain import Predictions
from pipeline.stage5_predict.schema import STATUSES, PredictOptions

OK, BACKED_OFF, UNSURE, NO_EVIDENCE = range(len(STATUSES))


@dataclass(frozen=True)
class Decisions:
    """The answer given for each of n rows."""

    nodes: np.ndarray  # (n,): the node whose path is given; the root, 0, where none is
    depths: np.ndarray  # (n,): the length of that path
    confidences: np.ndarray  # float32 (n,): meaningless where the depth is 0
    statuses: np.ndarray  # (n,): positions in STATUSES


@dataclass(frozen=True)
class _LeafPaths:
    """The way down to each leaf."""

    steps: np.ndarray  # (n_leaves, 1 + depth): the root, then the nodes down to the leaf
    lengths: np.ndarray  # (n_leaves,): the steps that have a name
    is_inner: np.ndarray  # (n_leaves,): whether the leaf stands for a label that ends at an inner node


def decide(tree: Taxonomy, predictions: Predictions, options: PredictOptions) -> Decisions:
    """Cut each row's best path after its last step whose probability reaches ``options.min_confidence``."""
    paths = _leaf_paths(tree)
    leaves = predictions.leaves[:, 0]
    leaf_confidence = predictions.confidences[:, 0]
    level_confidence = predictions.level_confidence
    threshold = np.float64(options.min_confidence)  # not rounded to float32, so that no confidence given is below it

    n_passed = np.logical_and.accumulate(level_confidence >= threshold, axis=1).sum(axis=1)
    depths = np.where(leaves >= 0, np.minimum(n_passed, paths.lengths[leaves]), 0)
    # To be sure that the truth lies at or below an inner node is not yet to be sure that it stops there.
    is_whole = (depths == paths.lengths[leaves]) & (~paths.is_inner[leaves] | (leaf_confidence >= threshold))
    last_step = level_confidence[np.arange(len(leaves)), depths - 1]
    return Decisions(
        nodes=paths.steps[leaves, depths],
        depths=depths,
        confidences=np.where(is_whole, leaf_confidence, last_step),
        statuses=np.select([leaves < 0, depths == 0, is_whole], [NO_EVIDENCE, UNSURE, OK], BACKED_OFF),
    )


@lru_cache(maxsize=2)
def _leaf_paths(tree: Taxonomy) -> _LeafPaths:
    lengths = np.array([len(path) for path in tree.leaf_paths])
    steps = np.pad(leaf_steps(tree), ((0, 0), (1, 0)))
    return _LeafPaths(steps, lengths, is_inner=tree.depth[tree.leaves] > lengths)
