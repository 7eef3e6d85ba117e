"""A plain random sample of the input, for people to label so that ``monitor`` can measure the accuracy."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from pipeline.errors import InputError
from pipeline.model.chain import Model
from pipeline.review.rows import N_GUESSES, Review, ReviewRow, Shortlist, categories_of, guesses_of
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import Part


def random_rows(model: Model, model_id: str, parts: Sequence[Part], n_rows: int, seed: int) -> Review:
    """Draw ``n_rows`` rows, each as likely as any other. Their order is random too, so the first few are a sample."""
    random = np.random.default_rng(seed % 2**64)
    shortlist, n_read = Shortlist(n_rows), 0
    for batch in (batch for part in parts for batch in part.batches()):
        n_read += len(batch)
        priorities = random.random(len(batch))
        for position in np.flatnonzero(priorities > shortlist.threshold).tolist():
            shortlist.add(priorities[position], ReviewRow.of(batch, position, [], []))
    rows = [row for _, row in shortlist.best()]
    if not rows:
        raise InputError("the input has no rows: check --input")
    predictions = model.predict(string_array([row.text for row in rows]), top_k=N_GUESSES)
    return Review(
        [replace(row, guesses=guesses_of(predictions, at, model.taxonomy)[:N_GUESSES]) for at, row in enumerate(rows)],
        categories=categories_of(model.declared, [*model.taxonomy.leaf_paths, *model.empty_paths]),
        n_read=n_read,
        n_passed_over=0,
        multi_label=model.settings.multi_label,
        drawn={"drawn_at": datetime.now(UTC).isoformat(timespec="seconds"), "model_id": model_id},
    )
