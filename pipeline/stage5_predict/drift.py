"""Drift: the predicted rows look unlike those on which the model was validated."""

import logging
from collections.abc import Mapping
from typing import Any

from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.stage5_predict.statistics import PredictionStatistics

MAX_SHIFT = 0.15
_FIGURES = {"mean_confidence": "the mean confidence", "unknown_share": "the share of unknown terms"}
log = logging.getLogger(__name__)


def find_drift(statistics: PredictionStatistics, validation: Mapping[str, Any]) -> list[str]:
    """Return the names of the figures that are far from their values in ``validation``, a model's own record."""
    n_rows = max(1, min(statistics.rows, validation.get("n", 0)))
    # Both figures are means of numbers from 0 to 1, so chance seldom moves a mean of n by 1/√n.
    max_shift = max(MAX_SHIFT, n_rows**-0.5)
    drifted = []
    for name in _FIGURES:
        now, then = getattr(statistics, name), validation.get(name)
        if now is not None and then is not None and abs(now - then) > max_shift:
            drifted.append(name)
    return drifted


def monitor(statistics: PredictionStatistics, model_info: Mapping[str, Any]) -> dict[str, Any]:
    """Warn of drift and of texts that were cut, and return a prediction's entries for the run record."""
    validation = model_info.get("validation") or {}
    drifted = find_drift(statistics, validation)
    for name in drifted:
        log.warning(
            "the input may have drifted: %s is %.2f, where training saw %.2f; label some recent rows and evaluate",
            _FIGURES[name],
            getattr(statistics, name),
            validation[name],
        )
    if statistics.n_cut:
        texts = "1 text" if statistics.n_cut == 1 else f"{statistics.n_cut:,} texts"
        log.warning("%s cut at %s characters", texts, f"{MAX_TEXT_LENGTH:,}")
    return {
        "rows": statistics.rows,
        "statuses": statistics.statuses,
        "n_cut": statistics.n_cut,
        "mean_confidence": statistics.mean_confidence,
        "unknown_share": statistics.unknown_share,
        "drift": drifted,
    }
