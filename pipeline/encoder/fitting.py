"""Fit the blend, and keep the encoder only if it helps on validation rows."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pipeline.encoder.blend import Blend, Revision, doubted, revision
from pipeline.encoder.combination import DEFAULT_WEIGHTS, Combination
from pipeline.encoder.sampling import Encoded, encode_rows
from pipeline.encoder.validation import OutOfFold, fit_weights, held_out_evidence, learnable, verdict
from pipeline.ranking.link import Link
from pipeline.runtime.clock import Clock

logger = logging.getLogger(__name__)

MIN_SIMILARITY_DEVIATION = 0.05


@dataclass(frozen=True)
class BlendFit:
    """The result of fitting."""

    blend: Blend | None  # None if the encoder did not help
    notes: dict[str, Any]  # for the model's info
    revised: Revision | None  # the blend's answers to the held-out rows


def fit_blend(
    encoded: Encoded,
    out_of_fold: OutOfFold | None,
    guesses: csr_array | None = None,
    *,
    link: Link,
    workers: int,
    clock: Clock,
) -> BlendFit:
    """Weigh the encoder against the sparse model. Without held-out rows, as in a cold start, default weights serve."""
    encoder, texts, labels, sample = encoded.encoder, encoded.texts, encoded.labels, encoded.sample
    combination = Combination(DEFAULT_WEIGHTS, link)
    notes: dict[str, Any] = {"name": encoder.settings.name, "kept": True, "n_encoded": len(sample), "n_validation": 0}
    revised = None
    if (held := out_of_fold) is not None:
        asked = doubted([texts[row] for row in held.rows.tolist()], held.leaves, held.probabilities)
        counts = learnable(held, sample, labels)
        evidence = None
        loss_saved = 0.0
        if asked.any():
            queries = encode_rows(encoder, texts, held.rows[asked], workers, clock)
            evidence = held_out_evidence(held, asked, queries, encoded, workers)
            combination, loss_saved = fit_weights(
                combination, evidence[counts[asked]], labels[held.rows[asked & counts]]
            )
        revised = revision(held.leaves, held.probabilities, asked, evidence, combination)
        if counts.any():
            notes |= verdict(held, revised, counts, labels, loss_saved, link)
    logger.log(logging.INFO if notes["kept"] else logging.WARNING, "%s", _described(notes))
    if not notes["kept"]:
        return BlendFit(None, notes, None)
    blend = Blend(encoder, *encoded.learn(np.ones(len(sample), bool), guesses), combination)
    if revised is not None and revised.asked.any():
        similarity = revised.similarity[revised.asked]
        deviation = max(float(similarity.std()), MIN_SIMILARITY_DEVIATION)
        blend = replace(blend, similarity_mean=float(similarity.mean()), similarity_deviation=deviation)
    return BlendFit(blend, notes, revised)


def _described(notes: dict[str, Any]) -> str:
    """Say in one line what became of the encoder."""
    name = f"the encoder {notes['name']}"
    if not notes["n_validation"]:
        return f"{name} is used with its default weights, as there are no validation rows"
    scores = f"{notes['measure']} {notes['with']:.1%} with it and {notes['without']:.1%} without"
    scores += f", on {notes['n_validation']:,} validation rows"
    if not notes["kept"]:
        return f"{name} does not help, so the model leaves it out: {scores}"
    return f"{name} is asked about {notes['asked_share']:.0%} of rows: {scores}"
