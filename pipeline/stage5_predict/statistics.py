"""What a prediction did, in sums that add across batches and files."""

from collections import Counter
from dataclasses import dataclass, field, fields

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.model.chain import Predictions
from pipeline.stage5_predict.schema import STATUSES


@dataclass
class PredictionStatistics:
    """Counts of the rows written, and for a folder of results, of the input files."""

    counts: Counter[str] = field(default_factory=Counter)  # rows by status
    confidence_sum: float = 0.0
    n_words: int = 0
    n_unknown: int = 0
    n_cut: int = 0
    done: list[str] = field(default_factory=list)  # the sources predicted
    skipped: list[str] = field(default_factory=list)  # unchanged since their results were written
    stale: list[str] = field(default_factory=list)  # those skipped whose results have another model or settings
    failed: list[tuple[str, str]] = field(default_factory=list)  # (source, message)

    @classmethod
    def of(cls, table: pa.Table, predictions: Predictions, n_cut: int = 0) -> "PredictionStatistics":
        """Count one batch's rows."""
        statuses = pc.value_counts(table["status"]).to_pylist()
        return cls(
            counts=Counter({entry["values"]: entry["counts"] for entry in statuses}),
            confidence_sum=float(predictions.confidences[predictions.leaves[:, 0] >= 0, 0].sum(dtype=float)),
            n_words=int(predictions.n_words.sum()),
            n_unknown=int(predictions.n_unknown.sum()),
            n_cut=n_cut,
        )

    def __iadd__(self, other: "PredictionStatistics") -> "PredictionStatistics":
        for entry in fields(self):
            total = getattr(self, entry.name)
            total += getattr(other, entry.name)
            setattr(self, entry.name, total)
        return self

    @property
    def rows(self) -> int:
        """The number of rows written."""
        return self.counts.total()

    @property
    def statuses(self) -> dict[str, int]:
        """The number of rows with each of the four statuses."""
        return {status: self.counts[status] for status in STATUSES}

    @property
    def mean_confidence(self) -> float | None:
        """The mean confidence of the best whole path, before back-off, over the rows with evidence."""
        answered = self.rows - self.counts["no_evidence"]
        return self.confidence_sum / answered if answered else None

    @property
    def unknown_share(self) -> float | None:
        """The share of the words that the model does not know."""
        return self.n_unknown / self.n_words if self.n_words else None
