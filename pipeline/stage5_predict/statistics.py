"""What a prediction did, in sums that add across batches and files."""

from collections import Counter
from dataclasses import dataclass, field

from pipeline.stage5_predict.decision import STATUSES
from pipeline.stage5_predict.drift import Profile, Watch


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
