"""From a model's predictions to rows of the output. The Arrow columns are built with no loop over rows."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from pipeline.model.chain import Model, Predictions
from pipeline.runtime.documents import PATH_TYPE, Documents
from pipeline.stage5_predict.decision import ROOT, STATUSES, Decisions, decide
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.schema import ALTERNATIVE, FLAT_LEVELS, TERMS, columns_for
from pipeline.tree.taxonomy import Taxonomy, joined


@dataclass(frozen=True)
class _NodeColumns:
    """What the output says of each node. The root has an empty path, and nulls."""

    paths: pa.Array
    labels: pa.Array
    levels: list[pa.Array]
    codes: pa.Array


def answer_batch(
    model: Model, model_id: str, options: PredictOptions, batch: Documents, predictions: Predictions | None = None
) -> pa.Table:
    """Return the output's rows for ``batch``, from ``predictions`` if the model has given them already."""
    if predictions is None:
        predictions = model.predict(batch.texts, top_k=options.top_k)
    columns = columns_for(model, options, {name: column.type for name, column in batch.kept.items()})
    decisions = decide(model.taxonomy, predictions, options)
    nodes = _node_columns(model.taxonomy)
    best = pa.array(decisions.nodes[:, 0])
    arrays = [
        batch.ids,
        nodes.paths.take(best),
        nodes.labels.take(best),
        *(level.take(best) for level in nodes.levels),
        pa.array(STATUSES).take(pa.array(decisions.statuses)),
        pa.array(decisions.confidences[:, 0], pa.float32(), mask=decisions.nodes[:, 0] == ROOT),
        _float_lists(decisions.level_confidence),
        _alternatives(model.taxonomy, predictions, options.top_k),
        batch.paths,
        pa.repeat(batch.source, len(batch)),
        pa.array(batch.rows),
        pa.repeat(model_id, len(batch)),
    ]
    if "code" in columns.optional:
        arrays.append(nodes.codes.take(best))
    if "paths" in columns.optional:
        arrays += [_paths(nodes, decisions), _float_lists(decisions.confidences), batch.labels]
    if "scope_score" in columns.optional:
        arrays.append(pa.array(decisions.scope_scores, pa.float32()))
    if options.explain:
        from pipeline.model.explain import top_terms

        arrays.append(pa.array(top_terms(model, batch.texts, predictions), TERMS.type))
    return pa.Table.from_arrays([*arrays, *batch.kept.values()], schema=columns.schema)


def _alternatives(tree: Taxonomy, predictions: Predictions, top_k: int) -> pa.Array:
    leaves = predictions.leaves[:, :top_k]
    found = leaves >= 0
    paths = _node_columns(tree).paths.take(pa.array(tree.leaves[leaves[found]]))
    confidences = pa.array(predictions.confidences[:, :top_k][found], pa.float32())
    return _lists(found, pa.StructArray.from_arrays([paths, confidences], fields=list(ALTERNATIVE)))


def _paths(nodes: _NodeColumns, decisions: Decisions) -> pa.Array:
    is_given = decisions.nodes != ROOT
    return _lists(is_given, nodes.paths.take(pa.array(decisions.nodes[is_given])))


def _float_lists(padded: np.ndarray) -> pa.Array:
    """Make a list of each row's values, without the NaN that pads them."""
    is_given = ~np.isnan(padded)
    return _lists(is_given, pa.array(padded[is_given], pa.float32()))


def _lists(mask: np.ndarray, values: pa.Array) -> pa.Array:
    """Cut ``values`` into one list for each row of ``mask``, as long as that row has true entries."""
    offsets = np.zeros(len(mask) + 1, np.int32)
    np.cumsum(mask.sum(axis=1), out=offsets[1:])
    return pa.ListArray.from_arrays(pa.array(offsets), values)


@lru_cache(maxsize=2)
def _node_columns(tree: Taxonomy) -> _NodeColumns:
    levels = [[path[level] if level < len(path) else None for path in tree.paths] for level in range(FLAT_LEVELS)]
    return _NodeColumns(
        paths=pa.array(tree.paths, PATH_TYPE),
        labels=pa.array([joined(path) or None for path in tree.paths], pa.string()),
        levels=[pa.array(names, pa.string()) for names in levels],
        codes=pa.array([tree.codes.get(path) for path in tree.paths], pa.string()),
    )
