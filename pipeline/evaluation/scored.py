"""A model's answers to labelled rows, collected batch by batch in a hundred bytes or so a row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.evaluation.metrics import RANKS
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.documents import PATH_TYPE, Documents, Part, distinct_paths, unlabelled
from pipeline.runtime.parallel import Runner
from pipeline.stage1_tokenise import mask
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.stage5_predict.decision import chosen_paths
from pipeline.tree.taxonomy import LabelPath, LabelSet, joined

EXCERPT = 300  # the characters of each text that are kept for people to read
MARGIN = 100  # more are held until masking, so that no number or address is cut and goes unnoticed
_JOIN: dict[type, Any] = {list: lambda lists: [*chain(*lists)], np.ndarray: np.concatenate, pa.Table: pa.concat_tables}


@dataclass(frozen=True)
class ScoredRows:
    """The labels of n rows, and the m paths in all that a model gave them before any back-off, best first."""

    labels: list[LabelSet] = field(default_factory=list)
    answers: list[LabelSet] = field(default_factory=list)
    confidence: np.ndarray = field(default_factory=lambda: np.empty(0))  # float32 (m,)
    level_confidence: np.ndarray = field(default_factory=lambda: np.empty(0))  # float32 (m, depth), padded with NaN
    centroids: list[LabelSet] | None = None  # the nearest centroid's answers, where the model has that baseline
    ranking: list[LabelSet] | None = None  # with several labels: the best few paths, whether given or not
    texts: pa.Table | None = None  # id, source, row and text
    scope_scores: np.ndarray | None = None  # float32 (n,), where the model can reject

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def concatenate(cls, batches: Iterable["ScoredRows"]) -> "ScoredRows":
        """Put the rows of several batches, all scored in the same way by one model, one after another."""
        columns = zip(*(vars(batch).values() for batch in batches if len(batch)), strict=True)
        joined: list[Any] = [None if pieces[0] is None else _JOIN[type(pieces[0])](pieces) for pieces in columns]
        return cls(*joined)

    def quoted(self, rows: np.ndarray, **columns: Any) -> pa.Table:
        """Return the id, source, row and masked text of some rows, followed by ``columns``."""
        assert self.texts is not None, "these rows were scored without their texts"
        table = self.texts.take(rows)
        # The margin is cut from the end, as masking changes the length of what lies before it.
        texts = [mask(text)[: min(EXCERPT - len(text), 0) or None] for text in table["text"].to_pylist()]
        named = {name: table[name] for name in table.column_names}
        return pa.table(named | {"text": pa.array(texts, pa.string())} | columns)


def score_batch(predictor: BatchPredictor, batch: Documents, with_texts: bool) -> tuple[Predictions, ScoredRows]:
    """Predict every row of a batch, once. Return the predictions, and the labelled rows beside their answers."""
    labelled = ~unlabelled(batch)
    if not labelled.any():
        return predictor.predict(batch), ScoredRows()
    model, leaf_paths = predictor.model, predictor.model.taxonomy.leaf_paths
    if model.settings.multi_label:
        predictions = predictor.predict(batch, at_least=max(RANKS))
        ranking = _named(leaf_paths, predictions.leaves[labelled, : max(RANKS)].tolist())
    else:
        predictions, ranking = predictor.predict(batch, centroids=model.scorer.sources.centroids is not None), None
    leaves, confidence, level_confidence = (array[labelled] for array in chosen_paths(predictions))
    centroids, scope_scores = predictions.centroid_leaves, predictions.scope_scores
    batch = batch.select(labelled)
    paths, positions = distinct_paths(batch.labels.flatten())
    numbers, counts = iter(positions.tolist()), pc.list_value_length(batch.labels).to_numpy().tolist()
    return predictions, ScoredRows(
        labels=_named(paths, (islice(numbers, count) for count in counts)),
        answers=_named(leaf_paths, leaves.tolist()),
        confidence=confidence[leaves >= 0],
        level_confidence=level_confidence[leaves >= 0],
        centroids=None if centroids is None else _named(leaf_paths, centroids[labelled, None].tolist()),
        ranking=ranking,
        texts=_texts(batch) if with_texts else None,
        scope_scores=None if scope_scores is None else scope_scores[labelled],
    )


def score_parts(model: Model, parts: Sequence[Part], runner: Runner, with_texts: bool = False) -> ScoredRows:
    """Predict the labelled rows of ``parts``. A report needs ``with_texts``."""
    predictor = BatchPredictor(model, "", PredictOptions(top_k=1), model.provenance.reading.get("path_separator"))
    work = partial(_score_labelled, predictor, with_texts)
    return ScoredRows.concatenate(runner.map(work, parts, ScoredRows.concatenate))


def _score_labelled(predictor: BatchPredictor, with_texts: bool, batch: Documents) -> ScoredRows:
    batch = batch.labelled()
    return score_batch(predictor, batch, with_texts)[1] if len(batch) else ScoredRows()


def path_columns(paths: Sequence[LabelPath]) -> dict[str, pa.Array]:
    """Return the columns that name some categories."""
    return {"path": pa.array(paths, PATH_TYPE), "label": pa.array(map(joined, paths), pa.string())}


def first_paths(sets: Sequence[LabelSet]) -> pa.Array:
    """Return each row's first path, which is empty for a row without one."""
    return pa.array([paths[0] if paths else () for paths in sets], PATH_TYPE)


def _named(paths: Sequence[LabelPath], rows: Iterable[Iterable[int]]) -> list[LabelSet]:
    """Look up each row's positions in ``paths``, less the -1 that pads them. Equal rows share one tuple."""
    look_up = cache(lambda *row: tuple(paths[position] for position in row if position >= 0))
    return list(starmap(look_up, rows))


def _texts(batch: Documents) -> pa.Table:
    texts = pc.utf8_slice_codeunits(batch.texts, 0, EXCERPT + MARGIN)
    return pa.table({"id": batch.ids, "source": pa.repeat(batch.source, len(batch)), "row": batch.rows, "text": texts})
