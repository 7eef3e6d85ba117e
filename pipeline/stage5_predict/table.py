"""From a model's answers to rows of the output: back-off, statuses, and Arrow columns built with no loop over rows."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from pipeline.labels.taxonomy import Taxonomy, joined, leaf_steps
from pipeline.runtime.batch import PATH_TYPE, Batch
from pipeline.stage5_predict.schema import ALTERNATIVE, FLAT_LEVELS, STATUSES, TERMS, PredictOptions, output_schema

if TYPE_CHECKING:
    from pipeline.model.chain import Model, Predictions

OK, BACKED_OFF, UNSURE, NO_EVIDENCE = range(len(STATUSES))


@dataclass(frozen=True)
class _Nodes:
    """What the output says of each node. The root, node 0, stands for no answer."""

    columns: list[pa.Array]  # path, label and the flat levels, each (n_nodes,)
    steps: np.ndarray  # (n_leaves, 1 + depth): the root, then the nodes down to each leaf
    named: np.ndarray  # (n_leaves,): the steps that have a name
    inner: np.ndarray  # (n_leaves,): whether the leaf is a "stops here" child


def answer_batch(
    model: "Model", model_id: str, options: PredictOptions, batch: Batch, answers: "Predictions | None" = None
) -> pa.Table:
    """Return the output's rows for ``batch``, from ``answers`` if the model has given them already."""
    if answers is None:
        answers = model.predict(batch.texts, top_k=options.top_k)
    nodes = _nodes_of(model.taxonomy)
    depth, status, confidence = _back_off(nodes, answers, options.min_confidence)
    node = pa.array(nodes.steps[answers.leaves[:, 0], depth])
    shown = np.arange(answers.level_confidence.shape[1]) < depth[:, None]
    columns = [
        batch.ids,
        *(column.take(node) for column in nodes.columns),
        pa.array(STATUSES).take(pa.array(status)),
        pa.array(confidence, pa.float32(), mask=depth == 0),
        _lists(shown, pa.array(answers.level_confidence[shown], pa.float32())),
        _alternatives(model.taxonomy, answers, options.top_k),
        batch.paths,
        pa.repeat(batch.source, len(batch)),
        pa.array(batch.rows),
        pa.repeat(model_id, len(batch)),
    ]
    if options.explain:
        from pipeline.model.explain import top_terms

        columns.append(pa.array(top_terms(model, batch.texts, answers), TERMS.type))
    return pa.Table.from_arrays([*columns, *batch.kept.values()], schema=output_schema(options, batch.kept))


def _back_off(nodes: _Nodes, answers: "Predictions", least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each document, how many steps of its best path are sure enough, its status and its confidence."""
    best, own = answers.leaves[:, 0], answers.confidences[:, 0]
    bar = np.float64(least)  # not rounded to float32, so that no confidence in the output is below it
    passed = np.logical_and.accumulate(answers.level_confidence >= bar, axis=1).sum(axis=1)
    depth = np.where(best >= 0, np.minimum(passed, nodes.named[best]), 0)
    # To be sure that the truth lies at or below an inner node is not yet to be sure that it stops there.
    whole = (depth == nodes.named[best]) & (~nodes.inner[best] | (own >= bar))
    status = np.select([best < 0, depth == 0, whole], [NO_EVIDENCE, UNSURE, OK], BACKED_OFF)
    return depth, status, np.where(whole, own, answers.level_confidence[np.arange(len(best)), depth - 1])


def _alternatives(tree: Taxonomy, answers: "Predictions", top_k: int) -> pa.Array:
    leaves, confidences = answers.leaves[:, :top_k], answers.confidences[:, :top_k]
    found = leaves >= 0
    paths = _nodes_of(tree).columns[0].take(pa.array(tree.leaves[leaves[found]]))
    entries = pa.StructArray.from_arrays([paths, pa.array(confidences[found], pa.float32())], fields=list(ALTERNATIVE))
    return _lists(found, entries)


def _lists(mask: np.ndarray, values: pa.Array) -> pa.Array:
    """Cut ``values`` into one list for each row of ``mask``, as long as that row has true entries."""
    offsets = np.zeros(len(mask) + 1, np.int32)
    np.cumsum(mask.sum(axis=1), out=offsets[1:])
    return pa.ListArray.from_arrays(pa.array(offsets), values)


@lru_cache(maxsize=2)
def _nodes_of(tree: Taxonomy) -> _Nodes:
    labels = [joined(path) or None for path in tree.paths]
    levels = [[path[level] if level < len(path) else None for path in tree.paths] for level in range(FLAT_LEVELS)]
    named = np.array([len(path) for path in tree.leaf_paths])
    return _Nodes(
        columns=[pa.array(tree.paths, PATH_TYPE), *(pa.array(names, pa.string()) for names in (labels, *levels))],
        steps=np.pad(leaf_steps(tree), ((0, 0), (1, 0))),
        named=named,
        inner=tree.depth[tree.leaves] > named,
    )
