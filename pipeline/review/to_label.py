"""Rows to label, in one pass and bounded memory: those that teach a model most, or a plain random sample.

Uncertainty alone chooses badly. The rows that a model doubts most are alike, or belong to no category at all, and a
mild doubt about many rows matters more than a grave one about a few. So candidates are drawn in proportion to their
uncertainty (priority sampling), and each is weighted by the uncertainty that it stands for, times the probability that
it is in scope. ``coverage`` then chooses those that stand for the most weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from itertools import compress

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.review.coverage import most_representative, near_copy_groups, tf_idf
from pipeline.review.rows import N_GUESSES, Review, ReviewRow, categories_of, guesses_of
from pipeline.runtime.arrow import string_array, text_digests
from pipeline.runtime.documents import Documents, Part, unlabelled
from pipeline.runtime.parallel import Runner

SCOPE_EDGES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4, 1])
MIN_IN_SCOPE = 0.1  # a large category that the model has not learnt looks out of scope too
CANDIDATES_PER_ROW = 20
MIN_CANDIDATES, MAX_CANDIDATES = 2000, 16_000


@dataclass
class Shortlist:
    """The rows of highest priority among any number, in the memory of twice ``capacity``."""

    capacity: int
    max_copies: int | None = None  # near copies of rows of higher priority; a few show how common a text is
    threshold: float = -np.inf  # a row of no more than this priority is not taken
    _entries: list[tuple[float, ReviewRow]] = field(default_factory=list)

    def offer(self, batch: Documents, priorities: np.ndarray) -> None:
        for position in np.flatnonzero(priorities > self.threshold).tolist():
            self._entries.append((priorities[position], ReviewRow.of(batch, position)))
            if len(self._entries) >= 2 * self.capacity:
                self.best()

    def best(self) -> list[ReviewRow]:
        """Drop the other rows, and return those that are kept, highest priority first."""
        entries = sorted(self._entries, key=lambda entry: -entry[0])
        if entries and self.max_copies is not None:
            is_copy = near_copy_groups([row.text for _, row in entries]) != np.arange(len(entries))
            entries = list(compress(entries, ~is_copy | (np.cumsum(is_copy) <= self.max_copies)))
        self._entries = entries[: self.capacity]
        if len(self._entries) == self.capacity:
            self.threshold = self._entries[-1][0]
        return [row for _, row in self._entries]


def random_rows(model: Model, model_id: str, parts: Sequence[Part], n_rows: int, seed: int) -> Review:
    """Draw ``n_rows`` rows, each as likely as any other. Their order is random too, so the first few are a sample."""
    random, shortlist, n_read = np.random.default_rng(seed % 2**64), Shortlist(n_rows), 0
    for batch in (batch for part in parts for batch in part.batches()):
        n_read += len(batch)
        shortlist.offer(batch, random.random(len(batch)))
    if not (rows := shortlist.best()):
        raise InputError("the input has no rows: check --input")
    drawn: dict[str, list] = {  # what ``monitor`` needs, to find each row's result
        "draw": list(range(1, len(rows) + 1)),
        "drawn_at": [datetime.now(UTC).isoformat(timespec="seconds")] * len(rows),
        "model_id": [model_id] * len(rows),
        "digest": [f"t{digest:016x}" for digest in text_digests(_texts(rows)).tolist()],
    }
    return replace(_review(model, rows, n_read, 0), more_columns=drawn)


def rows_to_label(model: Model, parts: Sequence[Part], n_rows: int, runner: Runner) -> Review:
    """Choose up to ``n_rows`` unlabelled rows that the model is unsure of, and that stand for many others."""
    capacity = max(2 * n_rows, int(np.clip(CANDIDATES_PER_ROW * n_rows, MIN_CANDIDATES, MAX_CANDIDATES)))
    shortlist, random = Shortlist(capacity, max_copies=capacity // 2), np.random.default_rng(0)
    band_sizes, n_labelled = np.zeros(len(SCOPE_EDGES) - 1, np.int64), 0
    for batch, uncertainty, bands, n in runner.map(partial(_unlabelled_doubts, model), parts):
        n_labelled += n
        band_sizes += np.bincount(bands, minlength=len(band_sizes))
        shortlist.offer(batch, uncertainty / (1 - random.random(len(batch))))
    if not (rows := shortlist.best()):
        raise InputError(
            f"all {n_labelled:,} rows with text have a label: to check the labels, use review --corpus"
            if n_labelled
            else "no row has any word: check --input and --text-column"
        )
    uncertainty, bands, best, _ = _doubts(model, _texts(rows))
    weights = np.maximum(uncertainty, shortlist.threshold) * _in_scope_shares(band_sizes)[bands]
    texts = [row.text for row in rows]
    vectors = tf_idf(texts, model.vectoriser.tokeniser)
    chosen = most_representative(vectors, weights, near_copy_groups(texts, best), n_rows)
    review = _review(model, [rows[position] for position in chosen], int(band_sizes.sum()), n_labelled)
    if len(chosen) < n_rows:
        left_out = "the labelled ones, empty texts and near copies"
        review.notes.append(f"Only {len(chosen):,} rows are left, without {left_out}.")
    return review


def _texts(rows: list[ReviewRow]) -> pa.Array:
    return string_array([row.text for row in rows])


def _review(model: Model, rows: list[ReviewRow], n_read: int, n_passed_over: int) -> Review:
    predictions = model.predict(_texts(rows), top_k=N_GUESSES)
    rows = [replace(row, guesses=guesses_of(predictions, at, model.taxonomy)) for at, row in enumerate(rows)]
    categories = categories_of(model.declared, [*model.taxonomy.leaf_paths, *model.empty_paths])
    return Review(rows, categories, n_read, n_passed_over, multi_label=model.settings.multi_label)


def _unlabelled_doubts(model: Model, whole: Documents) -> tuple[Documents, np.ndarray, np.ndarray, int]:
    """Return the unlabelled rows that have words, their uncertainty and bands, and the number of labelled rows."""
    batch = whole.select(unlabelled(whole))
    uncertainty, bands, _, has_words = _doubts(model, batch.texts)
    return batch.select(has_words), uncertainty[has_words], bands[has_words], len(whole) - len(batch)


def _doubts(model: Model, texts: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each text's uncertainty from 0 to 1, its band of scope scores, its best leaf, and whether it has words.

    Uncertainty is the probability that the best path is wrong, times how close the second path is to it. With several
    labels it is how close any path is to even odds, or how unlikely the best one is.
    """
    predictions = model.predict(texts, top_k=N_GUESSES)
    confidences, leaves = np.nan_to_num(predictions.confidences).astype(np.float64), predictions.leaves[:, 0]
    best, second = confidences[:, 0], confidences[:, 1]
    if model.settings.multi_label:
        uncertainty = np.maximum(1 - best, 1 - np.abs(2 * confidences - 1).min(axis=1))
    else:
        uncertainty = (1 - best) * (1 - (best - second))
    scope_scores = predictions.scope_scores
    if scope_scores is None:  # the model had no validation rows
        scope_scores = text_digests(texts) / 2.0**64 * (leaves >= 0)  # out of scope only with no known term
        uncertainty = (1 + uncertainty) / 2  # its confidence is not calibrated, so no row counts as sure
    return uncertainty + 1e-6, np.digitize(scope_scores, SCOPE_EDGES[1:-1]), leaves, predictions.n_words > 0


def _in_scope_shares(band_sizes: np.ndarray) -> np.ndarray:
    """Estimate the share of each band's rows that are in scope.

    In-scope rows have uniform scope scores, and hardly any others reach the top band. So whatever makes a band
    denser than the top one is out of scope (Storey's estimate of a false discovery rate).
    """
    density = (band_sizes + 1) / np.diff(SCOPE_EDGES)
    return np.clip(density[-1] / density, MIN_IN_SCOPE, 1)
