"""A folder of results as counts that add up, for each day and model."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.evaluation.intervals import Estimate, proportion
from pipeline.inbox.results import Result, best_answers, read_batches
from pipeline.reading.lakes import partitions_of
from pipeline.runtime.arrow import as_strings
from pipeline.stage5_predict.drift import Watch
from pipeline.tree.taxonomy import LabelPath

LABELS = "labels in the input"
_NAME_END, _PATH_END = "\x1f", "\x1e"  # Arrow groups by strings, and not by lists


@dataclass
class Tally:
    """Counts of some rows."""

    statuses: Counter[str] = field(default_factory=Counter)
    categories: Counter[LabelPath] = field(default_factory=Counter)  # by best path
    confidence_sum: float = 0.0  # of the best paths
    alarms: list[str] = field(default_factory=list)  # of the last run that had any, as every run words them anew
    checks: Counter[tuple[str, bool | None]] = field(default_factory=Counter)  # (origin, is right); None if skipped

    def accuracy(self, origins: Sequence[str]) -> tuple[int, Estimate | None]:
        """Return the rows checked, and their accuracy. Its interval allows for skipped rows being right, or wrong."""
        right, wrong, skipped = (sum(self.checks[each, found] for each in origins) for found in (True, False, None))
        if not right + wrong:
            return 0, None
        least, most = (proportion(hits, right + wrong + skipped) for hits in (right, right + skipped))
        return right + wrong, Estimate(right / (right + wrong), least.low, most.high)


Tallies = dict[tuple[date, str], Tally]  # by day and model id


def totals(days: Tallies, key: Callable[[date, str], Any]) -> dict[Any, Tally]:
    """Add up the tallies that have the same ``key``, in order of time."""
    sums: dict[Any, Tally] = defaultdict(Tally)
    for (day, model_id), tally in sorted(days.items(), key=lambda item: item[0][0]):
        total = sums[key(day, model_id)]
        total.statuses.update(tally.statuses)
        total.categories.update(tally.categories)
        total.checks.update(tally.checks)
        total.confidence_sum += tally.confidence_sum
        total.alarms = tally.alarms or total.alarms
    return sums


def tally_results(results: Sequence[Result], date_column: str | None) -> Tallies:
    """Count every row, and score those whose input had a label."""
    tallies: Tallies = defaultdict(Tally)
    for result in results:
        several = result.columns.optional.get("true_paths")
        drift = result.footer.get("drift")  # only a run's last result has it
        alarms = [alarm.message for alarm in Watch.from_json(drift).alarms.values()] if drift else []
        for rows in rows_of(result, ["status", "true_path", *filter(None, [several])], date_column):
            truth = pc.binary_join(rows["true_path"], _NAME_END)
            if several:  # the column is null where a model of one label answered
                sets = rows[several].combine_chunks()
                paths = pa.ListArray.from_arrays(sets.offsets, pc.binary_join(sets.values, _NAME_END))
                truth = pc.if_else(sets.is_valid(), pc.binary_join(paths, _PATH_END), truth)
            groups = rows.append_column("truth", truth).group_by(["day", "status", "best", "truth"], use_threads=False)
            for group in groups.aggregate([([], "count_all"), ("confidence", "sum")]).to_pylist():
                tally, n = tallies[day_of(result, group["day"]), result.model_id], group["count_all"]
                tally.statuses[group["status"]] += n
                tally.alarms = alarms or tally.alarms
                if best := as_names(group["best"]):
                    tally.categories[best] += n
                    tally.confidence_sum += group["confidence_sum"]
                if group["truth"]:
                    tally.checks[LABELS, is_right(result, best, map(as_names, group["truth"].split(_PATH_END)))] += n
    return tallies


def rows_of(result: Result, columns: list[str], date_column: str | None) -> Iterable[pa.Table]:
    """Yield these columns, with the ``best`` path before any back-off, its ``confidence`` and the ``day`` as text."""
    in_file = [name for name in result.columns.schema.names if name == date_column]
    partition = dict(partitions_of(result.path.parent, ())).get(date_column or "")
    if date_column and not in_file and partition is None:
        raise InputError(f"{result.path} has no column {date_column!r}: predict with --keep-columns {date_column}")
    for batch in read_batches(result.path, list({*columns, "alternatives", *in_file})):
        best, confidence = best_answers(batch, _NAME_END)
        days = as_strings(batch[date_column]) if in_file else pa.repeat(partition or "", len(batch))
        derived = {"best": best, "confidence": confidence, "day": pc.utf8_slice_codeunits(days, 0, 10)}
        yield pa.table({name: batch[name] for name in columns} | derived)


def day_of(result: Result, written: str | None) -> date:
    """Read a row's date. Without one, it is the day in UTC on which the row was predicted."""
    try:
        return date.fromisoformat(written.replace("/", "-")) if written else result.time.date()
    except ValueError:
        raise InputError(f"{result.path}: --date-column holds {written!r}, and needs dates like 2026-12-31") from None


def as_names(best: str | None) -> LabelPath:
    """Take apart a path that ``rows_of`` has joined."""
    return tuple(best.split(_NAME_END)) if best else ()


def is_right(result: Result, best: LabelPath, labels: Iterable[LabelPath]) -> bool:
    """Whether the best path is one of a row's labels or, if the model takes those as partial, lies below one."""
    is_partial = result.footer["settings"].get("inner_labels") == "partial"
    return any(label == (best[: len(label)] if is_partial else best) for label in labels)
