"""What a prediction did, in sums that add across batches and files."""

from collections import Counter
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.model.chain import Predictions
from pipeline.stage5_predict.decision import STATUSES, Status


@dataclass
class PredictionStatistics:
    """Counts of the rows written, and for a folder of results, of the input files."""

    counts: Counter[str] = field(default_factory=Counter)  # rows by status
    n_with_evidence: int = 0
    confidence_sum: float = 0.0
    n_words: int = 0
    n_unknown: int = 0
    n_cut: int = 0
    done: list[str] = field(default_factory=list)  # the sources predicted
    skipped: list[str] = field(default_factory=list)  # unchanged since their results were written
    stale: list[str] = field(default_factory=list)  # those skipped whose results have another model or settings
    failed: list[tuple[str, str]] = field(default_factory=list)  # (source, message)
    understanding: list[str] = field(default_factory=list)  # how the input was read

    @classmethod
    def of(cls, table: pa.Table, predictions: Predictions, n_cut: int = 0) -> "PredictionStatistics":
        """Count one batch's rows."""
        statuses = pc.value_counts(table["status"]).to_pylist()
        has_evidence = predictions.leaves[:, 0] >= 0
        return cls(
            counts=Counter({entry["values"]: entry["counts"] for entry in statuses}),
            n_with_evidence=int(has_evidence.sum()),
            confidence_sum=float(predictions.confidences[has_evidence, 0].sum(dtype=float)),
            n_words=int(predictions.n_words.sum()),
            n_unknown=int(predictions.n_unknown.sum()),
            n_cut=n_cut,
        )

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
        optional = STATUSES[Status.OUT_OF_SCOPE]
        return {status: self.counts[status] for status in STATUSES if status != optional or self.counts[status]}

    @property
    def mean_confidence(self) -> float | None:
        """The mean confidence of the best whole path, before back-off, over the rows with evidence."""
        return self.confidence_sum / self.n_with_evidence if self.n_with_evidence else None

    @property
    def unknown_share(self) -> float | None:
        """The share of the words that the model does not know."""
        return self.n_unknown / self.n_words if self.n_words else None
