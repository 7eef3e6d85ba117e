"""From a batch of documents to rows of the output, and their counts. No Arrow column is built in a loop over rows."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.model.chain import Model, Predictions
from pipeline.reading.labels.declared import within_nodes
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.documents import PATH_TYPE, Documents
from pipeline.stage5_predict.decision import ROOT, STATUSES, Decisions, PredictOptions, branch_paths, decide
from pipeline.stage5_predict.drift import Profile, Watch, observed
from pipeline.stage5_predict.schema import ALTERNATIVE, FLAT_LEVELS, TERMS, Columns, kept_names
from pipeline.tree.taxonomy import Taxonomy, joined, prefixes


@dataclass
class PredictionStatistics:
    """Counts of the rows written, and for a folder of results, of the input files."""

    counts: Counter[str] = field(default_factory=Counter)  # rows by status
    profile: Profile = field(default_factory=Profile)
    n_cut: int = 0
    done: list[str] = field(default_factory=list)  # the sources predicted
    skipped: list[str] = field(default_factory=list)  # unchanged since their results were written
    stale: list[str] = field(default_factory=list)  # those skipped whose results have another model or settings
    failed: list[tuple[str, str]] = field(default_factory=list)  # (source, message)
    understanding: list[str] = field(default_factory=list)  # how the input was read
    watches: list[Watch] = field(default_factory=list)  # in a folder of results: before this run, and after it

    def __iadd__(self, other: "PredictionStatistics") -> "PredictionStatistics":
        for name, more in vars(other).items():
            total = getattr(self, name)
            total += more
            setattr(self, name, total)
        return self

    @property
    def rows(self) -> int:
        return self.counts.total()

    @property
    def statuses(self) -> dict[str, int]:
        """The number of rows with each status. ``out_of_scope`` is listed only if it occurs."""
        return {status: self.counts[status] for status in STATUSES if status != "out_of_scope" or self.counts[status]}


class _Names:
    """What the output says of each node, by any ``newer`` edition. The root has an empty path, and nulls."""

    def __init__(self, tree: Taxonomy, newer: Taxonomy | None) -> None:
        olds = branch_paths(tree)
        paths = [(newer and old and newer.successor(old, tree.codes.get(old))) or old for old in olds]
        now, codes = dict(zip(olds, paths, strict=True)), newer.codes if newer else {}
        moved = {old for old, new in now.items() if new != old and new[:-1] != now.get(old[:-1])}
        levels = [[path[level] if level < len(path) else None for path in paths] for level in range(FLAT_LEVELS)]
        self.paths = pa.array(paths, PATH_TYPE)
        self.labels = pa.array([joined(path) or None for path in paths], pa.string())
        self.levels = [pa.array(names, pa.string()) for names in levels]
        self.codes = pa.array([codes.get(now[old], tree.codes.get(old)) for old in olds], pa.string())
        self.depths = np.array([len(path) for path in paths])
        # The node, or a category above it, has another parent than the model knows.
        self.has_moved = np.array([bool(moved) and not moved.isdisjoint(prefixes(old)) for old in olds])


names_of = lru_cache(maxsize=2)(_Names)


@dataclass(frozen=True)
class BatchPredictor:
    """The work on one batch, in a form that can travel to a cluster."""

    model: Model
    model_id: str
    options: PredictOptions
    path_separator: str | None = None  # of the categories in ``Documents.within``
    newer: Taxonomy | None = None  # a later edition of the model's taxonomy, whose names are written

    def __post_init__(self) -> None:
        if self.options.reject_rate is not None and not self.model.can_reject:
            raise InputError(
                "--reject-rate compares each row with the model's validation rows, and this model has no scores of "
                "any: fit it again with enough labelled rows, or leave the option out"
            )

    @classmethod
    def of(cls, model: Model, model_id: str, options: PredictOptions, reading: ReadOptions) -> "BatchPredictor":
        """Prepare for input that is read with ``reading``."""
        newer = None if reading.taxonomy is model.declared else declared_taxonomy(reading)
        return cls(model, model_id, options, reading.path_separator, newer)

    def columns(self, kept: Mapping[str, pa.DataType]) -> Columns:
        """Return the columns of the answers, with the input columns ``kept``."""
        optional = ["code"] if self.model.taxonomy.codes else []
        optional += ["paths", "path_confidence", "true_paths"] if self.model.settings.multi_label else []
        optional += ["scope_score"] if self.options.reject_rate is not None else []
        terms = [TERMS] if self.options.explain else []
        return Columns.arrange(optional, [*terms, *map(pa.field, kept_names(kept), kept.values())])

    def predict(self, batch: Documents, at_least: int = 1, centroids: bool = False) -> Predictions:
        """Predict a batch within its rows' known categories, with ``at_least`` so many paths a row."""
        top_k = max(self.options.top_k, at_least)
        return self.model.predict(batch.texts, top_k, centroids, self._within(batch), traced=self.options.explain)

    def answer(self, batch: Documents, predictions: Predictions | None = None) -> tuple[pa.Table, PredictionStatistics]:
        """Return the output's rows and their counts. The model may have given its ``predictions`` already."""
        predictions = predictions or self.predict(batch)
        table = self(batch, predictions)
        counts = Counter({entry["values"]: entry["counts"] for entry in table["status"].value_counts().to_pylist()})
        return table, PredictionStatistics(counts, Profile.of(observed(predictions)), batch.n_cut)

    def __call__(self, batch: Documents, predictions: Predictions | None = None) -> pa.Table:
        """Return the rows alone."""
        model, options, nodes = self.model, self.options, names_of(self.model.taxonomy, self.newer)
        predictions = predictions or self.predict(batch)
        columns = self.columns({name: column.type for name, column in batch.kept.items()})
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
            is_given = decisions.nodes != ROOT
            paths = _lists(is_given, nodes.paths.take(decisions.nodes[is_given]))
            arrays += [paths, _float_lists(decisions.confidences), batch.labels]
        if "scope_score" in columns.optional:
            arrays.append(pa.array(predictions.scope_scores, pa.float32()))
        if options.explain:
            from pipeline.model.explain import top_terms

            arrays.append(top_terms(model, batch.texts, predictions))
        return pa.Table.from_arrays([*arrays, *batch.kept.values()], schema=columns.schema)

    def _within(self, batch: Documents) -> np.ndarray | None:
        if batch.within is None:
            return None
        trees = self.model.taxonomy, self.model.declared
        return within_nodes(
            batch.within, *trees, self.path_separator, lambda at: f"{batch.source}, row {batch.rows[at]:,}"
        )


def _level_confidence(nodes: _Names, decisions: Decisions) -> np.ndarray:
    """The steps of a path that the model did not weigh get the path's own confidence, which is their lower bound."""
    best, levels = decisions.nodes[:, 0], decisions.level_confidence
    if not (is_flat := decisions.is_known | nodes.has_moved[best]).any():
        return levels
    width = max(levels.shape[1], nodes.depths.max())
    flat = np.where(np.arange(width) < nodes.depths[best, None], decisions.confidences[:, :1], np.nan)
    flat[~is_flat] = np.nan
    flat[~is_flat, : levels.shape[1]] = levels[~is_flat]
    return flat


def _alternatives(tree: Taxonomy, nodes: _Names, predictions: Predictions, top_k: int) -> pa.Array:
    leaves = predictions.leaves[:, :top_k]
    found = leaves >= 0
    paths = nodes.paths.take(pa.array(tree.leaves[leaves[found]]))
    confidences = pa.array(predictions.confidences[:, :top_k][found], pa.float32())
    return _lists(found, pa.StructArray.from_arrays([paths, confidences], fields=list(ALTERNATIVE)))


def _float_lists(padded: np.ndarray) -> pa.Array:
    """Make a list of each row's values, without the NaN that pads them."""
    is_given = ~np.isnan(padded)
    return _lists(is_given, pa.array(padded[is_given], pa.float32()))


def _lists(mask: np.ndarray, values: pa.Array) -> pa.Array:
    """Cut ``values`` into one list for each row of ``mask``, as long as that row has true entries."""
    return pa.ListArray.from_arrays(np.append(0, mask.sum(axis=1).cumsum()).astype(np.int32), values)
