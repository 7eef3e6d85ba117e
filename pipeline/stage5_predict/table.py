"""From a model's predictions to rows of the output. The Arrow columns are built with no loop over rows."""

from functools import lru_cache

import numpy as np
import pyarrow as pa

from pipeline.labels.taxonomy import Taxonomy, joined
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.batch import PATH_TYPE, Batch
from pipeline.stage5_predict.decision import decide
from pipeline.stage5_predict.schema import ALTERNATIVE, FLAT_LEVELS, STATUSES, TERMS, PredictOptions, output_schema


def answer_batch(
    model: Model, model_id: str, options: PredictOptions, batch: Batch, predictions: Predictions | None = None
) -> pa.Table:
    """Return the output's rows for ``batch``, from ``predictions`` if the model has given them already."""
    if predictions is None:
        predictions = model.predict(batch.texts, top_k=options.top_k)
    decisions = decide(model.taxonomy, predictions, options)
    nodes = pa.array(decisions.nodes)
    is_given = np.arange(predictions.level_confidence.shape[1]) < decisions.depths[:, None]
    columns = [
        batch.ids,
        *(column.take(nodes) for column in _node_columns(model.taxonomy)),
        pa.array(STATUSES).take(pa.array(decisions.statuses)),
        pa.array(decisions.confidences, pa.float32(), mask=decisions.depths == 0),
        _lists(is_given, pa.array(predictions.level_confidence[is_given], pa.float32())),
        _alternatives(model.taxonomy, predictions, options.top_k),
        batch.paths,
        pa.repeat(batch.source, len(batch)),
        pa.array(batch.rows),
        pa.repeat(model_id, len(batch)),
    ]
    if options.explain:
        from pipeline.model.explain import top_terms

        columns.append(pa.array(top_terms(model, batch.texts, predictions), TERMS.type))
    return pa.Table.from_arrays([*columns, *batch.kept.values()], schema=output_schema(options, batch.kept))


def _alternatives(tree: Taxonomy, predictions: Predictions, top_k: int) -> pa.Array:
    leaves = predictions.leaves[:, :top_k]
    found = leaves >= 0
    paths = _node_columns(tree)[0].take(pa.array(tree.leaves[leaves[found]]))
    confidences = pa.array(predictions.confidences[:, :top_k][found], pa.float32())
    return _lists(found, pa.StructArray.from_arrays([paths, confidences], fields=list(ALTERNATIVE)))


def _lists(mask: np.ndarray, values: pa.Array) -> pa.Array:
    """Cut ``values`` into one list for each row of ``mask``, as long as that row has true entries."""
    offsets = np.zeros(len(mask) + 1, np.int32)
    np.cumsum(mask.sum(axis=1), out=offsets[1:])
    return pa.ListArray.from_arrays(pa.array(offsets), values)


@lru_cache(maxsize=2)
def _node_columns(tree: Taxonomy) -> list[pa.Array]:
    """Return each node's path, label and flat levels. The root, node 0, stands for no answer."""
    labels = [joined(path) or None for path in tree.paths]
    levels = [[path[level] if level < len(path) else None for path in tree.paths] for level in range(FLAT_LEVELS)]
    return [pa.array(tree.paths, PATH_TYPE), *(pa.array(names, pa.string()) for names in (labels, *levels))]
