"""From a batch of documents to rows of the output. The Arrow columns are built with no loop over rows."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.model.chain import Model, Predictions
from pipeline.reading import ReadOptions, declared_taxonomy
from pipeline.reading.labels.within import within_nodes
from pipeline.runtime.documents import PATH_TYPE, Documents
from pipeline.stage5_predict.decision import ROOT, STATUSES, Decisions, PredictOptions, branch_paths, decide
from pipeline.stage5_predict.schema import ALTERNATIVE, FLAT_LEVELS, columns_for
from pipeline.tree.taxonomy import Taxonomy, joined, prefixes


class _NodeColumns(NamedTuple):
    """What the output says of each node. The root has an empty path, and nulls."""

    paths: pa.Array
    labels: pa.Array
    levels: list[pa.Array]
    codes: pa.Array
    depths: np.ndarray
    has_moved: np.ndarray  # it, or a category above it, has another parent than the model knows


@dataclass(frozen=True)
class BatchPredictor:
    """The work on one batch, in a form that can travel to a cluster."""

    model: Model
    model_id: str
    options: PredictOptions
    path_separator: str | None = None  # of the categories in ``Documents.within``
    newer: Taxonomy | None = None  # a later edition of the model's taxonomy, whose names are written

    @classmethod
    def of(cls, model: Model, model_id: str, options: PredictOptions, reading: ReadOptions) -> "BatchPredictor":
        """Prepare for input that is read with ``reading``, or refuse options that the model cannot serve."""
        columns_for(model, options, {})
        newer = None if reading.taxonomy is model.declared else declared_taxonomy(reading)
        return cls(model, model_id, options, reading.path_separator, newer)

    def __call__(self, batch: Documents) -> pa.Table:
        return self.answer(batch)[0]

    def predict(self, batch: Documents, at_least: int = 1, centroids: bool = False) -> Predictions:
        """Predict a batch within its rows' known categories, with ``at_least`` so many paths a row."""
        top_k = max(self.options.top_k, at_least)
        return self.model.predict(batch.texts, top_k, centroids, self._within(batch), traced=self.options.explain)

    def answer(self, batch: Documents, predictions: Predictions | None = None) -> tuple[pa.Table, Predictions]:
        """Return the output's rows, and the predictions behind them, which the model may have given already."""
        model, options, nodes = self.model, self.options, self.nodes
        predictions = predictions or self.predict(batch)
        columns = columns_for(model, options, {name: column.type for name, column in batch.kept.items()})
        decisions = decide(model.taxonomy, predictions, options, self._within(batch))
        best = pa.array(decisions.nodes[:, 0])
        arrays = [
            batch.ids,
            nodes.paths.take(best),
            nodes.labels.take(best),
            *(level.take(best) for level in nodes.levels),
            pa.array(STATUSES, pa.string()).take(pa.array(decisions.statuses)),
            pa.array(decisions.confidences[:, 0], pa.float32(), mask=decisions.nodes[:, 0] == ROOT),
            _float_lists(_level_confidence(nodes, decisions)),
            _alternatives(model.taxonomy, nodes, predictions, options.top_k),
            batch.paths,
            pa.repeat(pa.scalar(batch.source, pa.string()), len(batch)),
            pa.array(batch.rows),
            pa.repeat(pa.scalar(self.model_id, pa.string()), len(batch)),
        ]
        if "code" in columns.optional:
            arrays.append(nodes.codes.take(best))
        if "paths" in columns.optional:
            arrays += [_paths(nodes, decisions), _float_lists(decisions.confidences), batch.labels]
        if "scope_score" in columns.optional:
            arrays.append(pa.array(decisions.scope_scores, pa.float32()))
        if options.explain:
            from pipeline.model.explain import top_terms

            arrays.append(top_terms(model, batch.texts, predictions))
        return pa.Table.from_arrays([*arrays, *batch.kept.values()], schema=columns.schema), predictions

    @property
    def nodes(self) -> _NodeColumns:
        """The names that are written."""
        return _node_columns(self.model.taxonomy, self.newer)

    def _within(self, batch: Documents) -> np.ndarray | None:
        if batch.within is None:
            return None
        trees = self.model.taxonomy, self.model.declared
        return within_nodes(
            batch.within, *trees, self.path_separator, lambda at: f"{batch.source}, row {batch.rows[at]:,}"
        )


def _level_confidence(nodes: _NodeColumns, decisions: Decisions) -> np.ndarray:
    """The steps of a path that the model did not weigh get the path's own confidence, which is their lower bound."""
    best, levels = decisions.nodes[:, 0], decisions.level_confidence
    if not (is_flat := decisions.is_known | nodes.has_moved[best]).any():
        return levels
    width = max(levels.shape[1], nodes.depths.max())
    flat = np.where(np.arange(width) < nodes.depths[best, None], decisions.confidences[:, :1], np.nan)
    flat[~is_flat] = np.nan
    flat[~is_flat, : levels.shape[1]] = levels[~is_flat]
    return flat


def _alternatives(tree: Taxonomy, nodes: _NodeColumns, predictions: Predictions, top_k: int) -> pa.Array:
    leaves = predictions.leaves[:, :top_k]
    found = leaves >= 0
    paths = nodes.paths.take(pa.array(tree.leaves[leaves[found]]))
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
def _node_columns(tree: Taxonomy, newer: Taxonomy | None) -> _NodeColumns:
    olds = branch_paths(tree)
    paths = [(newer and old and newer.successor(old, tree.codes.get(old))) or old for old in olds]
    now, codes = dict(zip(olds, paths, strict=True)), newer.codes if newer else {}
    moved = {old for old, new in now.items() if new != old and new[:-1] != now.get(old[:-1])}
    levels = [[path[level] if level < len(path) else None for path in paths] for level in range(FLAT_LEVELS)]
    return _NodeColumns(
        paths=pa.array(paths, PATH_TYPE),
        labels=pa.array([joined(path) or None for path in paths], pa.string()),
        levels=[pa.array(names, pa.string()) for names in levels],
        codes=pa.array([codes.get(now[old], tree.codes.get(old)) for old in olds], pa.string()),
        depths=np.array([len(path) for path in paths]),
        has_moved=np.array([bool(moved) and not moved.isdisjoint(prefixes(old)) for old in olds]),
    )
