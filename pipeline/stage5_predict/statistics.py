"""What a prediction did, in sums that add across batches and files."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import NOTICE
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.model.chain import Model, Predictions
from pipeline.stage5_predict.decision import STATUSES
from pipeline.stage5_predict.drift import Profile, Watch, observed

log = logging.getLogger(__name__)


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

    @classmethod
    def of(cls, table: pa.Table, predictions: Predictions, n_cut: int = 0) -> "PredictionStatistics":
        """Count one batch's rows."""
        counts = Counter({entry["values"]: entry["counts"] for entry in pc.value_counts(table["status"]).to_pylist()})
        return cls(counts, Profile.of(observed(predictions)), n_cut)

    def __iadd__(self, other: "PredictionStatistics") -> "PredictionStatistics":
        for name, more in vars(other).items():
            total = getattr(self, name)
            total += more
            setattr(self, name, total)
        return self

    @property
    def rows(self) -> int:
        """The number of rows written."""
        return self.counts.total()

    @property
    def statuses(self) -> dict[str, int]:
        """The number of rows with each status. ``out_of_scope`` is listed only if it occurs."""
        return {status: self.counts[status] for status in STATUSES if status != "out_of_scope" or self.counts[status]}


def monitor(statistics: PredictionStatistics, model: Model) -> dict[str, Any]:
    """Print new alarms and warn of texts that were cut, and return a prediction's entries for the run record."""
    before, after = statistics.watches or (Watch(), Watch().after(statistics.profile, model))
    for name, alarm in after.alarms.items() if statistics.rows else ():
        log.log(logging.WARNING if name in before.alarms else NOTICE, "%s", alarm.message)
    if statistics.n_cut:
        texts = "1 text" if statistics.n_cut == 1 else f"{statistics.n_cut:,} texts"
        log.warning("%s cut at %s characters", texts, f"{MAX_TEXT_LENGTH:,}")
    return {
        "rows": statistics.rows,
        "statuses": statistics.statuses,
        "n_cut": statistics.n_cut,
        "mean_confidence": statistics.profile.mean_confidence,
        "unknown_share": statistics.profile.unknown_share,
        "drift": list(after.alarms),
        "alarms": [alarm.message for alarm in after.alarms.values()],
    }
