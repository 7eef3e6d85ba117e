"""A model's answers to labelled rows, collected batch by batch in a few dozen bytes a row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.evaluation.metrics import RANKS
from pipeline.evaluation.outcomes import PathLists
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner
from pipeline.stage5_predict import BatchPredictor, PredictOptions, chosen_paths

EXCERPT = 300  # the characters of each text that are kept for people to read
MARGIN = 100  # more are held until masking, so that no number or address is cut and goes unnoticed


@dataclass(frozen=True)
class ScoredRows:
    """The labels of n rows, and the m paths that a model gave them before any back-off, best first."""

    labels: PathLists
    answers: PathLists
    confidence: np.ndarray  # float32 (m,)
    level_confidence: np.ndarray  # float32 (m, depth), padded with NaN
    centroids: PathLists | None = None  # the nearest centroid's answers, where the model has that baseline
    ranking: PathLists | None = None  # with several labels: the best few paths, whether given or not
    texts: pa.Table | None = None  # id, source, row and text
    scope_scores: np.ndarray | None = None  # float32 (n,), where the model can reject

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def empty(cls) -> "ScoredRows":
        """Return no rows."""
        return cls(PathLists.of([]), PathLists.of([]), np.empty(0, np.float32), np.empty((0, 0), np.float32))

    @classmethod
    def concatenate(cls, batches: Iterable["ScoredRows"]) -> "ScoredRows":
        """Put the rows of several batches, all scored in the same way by one model, one after another."""
        pieces = [batch for batch in batches if len(batch)]
        if not pieces:
            return cls.empty()
        join = {PathLists: PathLists.concatenate, np.ndarray: np.concatenate, pa.Table: pa.concat_tables}
        columns = {field.name: [getattr(piece, field.name) for piece in pieces] for field in fields(cls)}
        return cls(**{name: join[type(parts[0])](parts) for name, parts in columns.items() if parts[0] is not None})


def score_batch(predictor: BatchPredictor, batch: Documents, with_texts: bool) -> tuple[Predictions, ScoredRows]:
    """Predict every row of a batch, once. Return the predictions, and the labelled rows beside their answers."""
    labelled = batch.labels.is_valid().to_numpy(zero_copy_only=False)
    if not labelled.any():
        return predictor.predict(batch), ScoredRows.empty()
    model, leaf_paths = predictor.model, predictor.model.taxonomy.leaf_paths
    if model.settings.multi_label:
        predictions = predictor.predict(batch, at_least=max(RANKS))
        ranking = PathLists.of_leaves(leaf_paths, predictions.leaves[labelled, : max(RANKS)])
    else:
        predictions, ranking = predictor.predict(batch, centroids=model.scorer.sources.centroids is not None), None
    leaves, confidence, level_confidence = (array[labelled] for array in chosen_paths(predictions))
    centroids, scope_scores = predictions.centroid_leaves, predictions.scope_scores
    batch = batch.select(labelled)
    return predictions, ScoredRows(
        labels=PathLists.of(batch.labels.to_pylist()),
        answers=PathLists.of_leaves(leaf_paths, leaves),
        confidence=confidence[leaves >= 0],
        level_confidence=level_confidence[leaves >= 0],
        centroids=None if centroids is None else PathLists.of_leaves(leaf_paths, centroids[labelled, None]),
        ranking=ranking,
        texts=_texts(batch) if with_texts else None,
        scope_scores=None if scope_scores is None else np.where(leaves[:, 0] < 0, 0, scope_scores[labelled]),
    )


def score_parts(model: Model, parts: Sequence[Part], runner: Runner, with_texts: bool = False) -> ScoredRows:
    """Predict the labelled rows of ``parts``. A report needs ``with_texts``."""
    predictor = BatchPredictor(model, "", PredictOptions(top_k=1), model.provenance.reading.get("path_separator"))
    work = partial(_score_labelled, predictor, with_texts)
    return ScoredRows.concatenate(runner.map(work, parts, ScoredRows.concatenate))


def _score_labelled(predictor: BatchPredictor, with_texts: bool, batch: Documents) -> ScoredRows:
    batch = batch.labelled()
    return score_batch(predictor, batch, with_texts)[1] if len(batch) else ScoredRows.empty()


def _texts(batch: Documents) -> pa.Table:
    texts = pc.utf8_slice_codeunits(batch.texts, 0, EXCERPT + MARGIN)
    columns = [batch.ids, pa.repeat(batch.source, len(batch)), pa.array(batch.rows), texts]
    return pa.Table.from_arrays(columns, names=["id", "source", "row", "text"])
