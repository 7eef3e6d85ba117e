"""Active learning: the rows of an unlabelled pool that are most worth labelling, in one pass and bounded memory.

Uncertainty alone chooses badly. The rows that a model doubts most are alike, or belong to no category at all. So the
most uncertain rows of each band of scope scores are kept as candidates, each is weighted by its uncertainty and by the
probability that it is in scope, and ``coverage`` chooses those that stand for the most weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pipeline.errors import InputError
from pipeline.model.chain import Model, Predictions
from pipeline.review.coverage import most_representative, tf_idf
from pipeline.review.rows import N_GUESSES, Entry, Review, ReviewRow, Shortlist, categories_of, guesses_of
from pipeline.runtime.clock import Clock
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.hash_table import scrambled
from pipeline.runtime.parallel import Runner
from pipeline.validation.minhash import signatures, similar_groups, text_keys
from pipeline.validation.splits import unlabelled

SCOPE_EDGES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4, 1])
CANDIDATES_PER_ROW = 4  # in each band, for each row to choose
MIN_CANDIDATES = 400
MAX_CANDIDATES = 4000  # in each band, unless more rows than this are asked for


def rows_to_label(model: Model, parts: Sequence[Part], n_rows: int, runner: Runner, clock: Clock) -> Review:
    """Choose up to ``n_rows`` unlabelled rows that the model is unsure of, varied and with no near copies."""
    capacity = max(n_rows, int(np.clip(CANDIDATES_PER_ROW * n_rows, MIN_CANDIDATES, MAX_CANDIDATES)))
    shortlists = [Shortlist(capacity, _without_near_copies) for _ in SCOPE_EDGES[1:]]
    band_sizes = np.zeros(len(shortlists), np.int64)
    n_labelled = 0
    with clock.stage("predict"):
        for scored in runner.map(partial(_score, model), parts):
            n_labelled += scored.n_labelled
            for band, shortlist in enumerate(shortlists):
                members = scored.bands == band
                band_sizes[band] += members.sum()
                for position in np.flatnonzero(members & (scored.uncertainty > shortlist.threshold)).tolist():
                    guesses = guesses_of(scored.predictions, position, model.taxonomy)
                    shortlist.add(scored.uncertainty[position], ReviewRow.of(scored.batch, position, guesses, []))
        if not band_sizes.any():
            raise InputError(
                f"all {n_labelled:,} rows with text have a label: to check the labels, use review --corpus"
                if n_labelled
                else "no row has any word: check --input and --text-column"
            )
        rows = _choose(model, shortlists, _in_scope_shares(band_sizes), n_rows)
    notes = []
    if len(rows) < n_rows:
        notes.append(f"Only {len(rows):,} rows are left, without the labelled ones, empty texts and near copies.")
    return Review(
        rows,
        categories=categories_of(model.declared, [*model.taxonomy.leaf_paths, *model.empty_paths]),
        n_read=int(band_sizes.sum()),
        n_passed_over=n_labelled,
        multi_label=model.settings.multi_label,
        notes=notes,
    )


@dataclass(frozen=True)
class _Scored:
    """The unlabelled rows of one batch."""

    batch: Documents
    predictions: Predictions
    uncertainty: np.ndarray
    bands: np.ndarray  # of the scope scores; -1 for a text without words
    n_labelled: int


def _score(model: Model, whole: Documents) -> _Scored:
    batch = whole.select(unlabelled(whole))
    predictions = model.predict(batch.texts, top_k=N_GUESSES)
    at_random = scrambled(text_keys(batch.texts), model.settings.seed) / 2.0**64
    scope_scores = predictions.scope_scores
    uncertainty = _uncertainty(predictions, model.settings.multi_label)
    if scope_scores is None:  # the model had no validation rows
        scope_scores = np.where(predictions.leaves[:, 0] >= 0, at_random, 0)  # out of scope only with no known term
        uncertainty = (1 + uncertainty) / 2  # its confidence is not calibrated, so no row counts as sure
    bands = np.where(predictions.n_words > 0, np.digitize(scope_scores, SCOPE_EDGES[1:-1]), -1)
    uncertainty = uncertainty + 1e-6 * at_random  # so that a tie does not go to the first rows
    return _Scored(batch, predictions, uncertainty, bands, len(whole) - len(batch))


def _uncertainty(predictions: Predictions, multi_label: bool) -> np.ndarray:
    """From 0 to 1: the probability that the best path is wrong, times how close the second path is to it.

    With several labels it is how close any path is to even odds, or how unlikely the best one is.
    """
    confidences = np.nan_to_num(predictions.confidences).astype(np.float64)
    best, second = confidences[:, 0], confidences[:, 1]
    if not multi_label:
        return (1 - best) * (1 - (best - second))
    return np.maximum(1 - best, 1 - np.abs(2 * confidences - 1).min(axis=1))


def _in_scope_shares(band_sizes: np.ndarray) -> np.ndarray:
    """Estimate the share of each band's rows that are in scope.

    In-scope rows have uniform scope scores, and hardly any others reach the top band. So whatever makes a band
    denser than the top one is out of scope (Storey's estimate of a false discovery rate).
    """
    density = (band_sizes + 1) / np.diff(SCOPE_EDGES)
    return np.minimum(density[-1] / density, 1)


def _choose(model: Model, shortlists: list[Shortlist], shares: np.ndarray, n_rows: int) -> list[ReviewRow]:
    weighted = [
        (uncertainty * share, row)
        for shortlist, share in zip(shortlists, shares, strict=True)
        for uncertainty, row in shortlist.best()
    ]
    weighted.sort(key=lambda entry: -entry[0])
    weights, rows = zip(*_without_near_copies(weighted), strict=True)
    X = tf_idf([row.text for row in rows], model.vectoriser.tokeniser)
    return [rows[position] for position in most_representative(X, np.array(weights), n_rows)]


def _without_near_copies(entries: list[Entry]) -> list[Entry]:
    """Keep the first of each group of near copies."""
    if not entries:
        return entries
    signed = signatures([row.text for _, row in entries])
    distinct = np.sort(np.unique(signed["key"], return_index=True)[1])
    return [entries[first] for first in distinct[np.unique(similar_groups(signed, distinct))]]
