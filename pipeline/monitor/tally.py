"""A folder of results as counts that add up, for each day and model, with the scores of people's random samples."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.evaluation.intervals import Estimate, proportion
from pipeline.inbox.results import Result, best_answers, read_batches
from pipeline.reading.corrections import Correction, read_corrections
from pipeline.reading.labels.cells import LabelRules
from pipeline.reading.lakes import partitions_of
from pipeline.reading.options import ReadOptions
from pipeline.runtime.arrow import as_strings
from pipeline.stage5_predict.drift import Watch
from pipeline.tree.taxonomy import LabelPath, Taxonomy, joined

LABELS = "labels in the input"
_NAME_END, _PATH_END = "\x1f", "\x1e"  # Arrow groups by strings, and not by lists
Answer = tuple[Result, dict[str, Any]]  # a row of the results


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


def add_samples(
    tallies: Tallies, results: Sequence[Result], files: Sequence[Path], date_column: str | None
) -> list[str]:
    """Add each checked row to the tally of its answer, once; later files win. Return notes on what is left out."""
    codes = _codes(results)
    known = {path for tally in tallies.values() for path in tally.categories} | {(code,) for _, code in codes}
    multi_label = any("paths" in result.columns.optional for result in results)
    tree = Taxonomy(known) if known else None
    rules = LabelRules(multi_label=multi_label, taxonomy=tree, taxonomy_title="the results", allow_unknown=True)
    checked = [row for file in files for row in _sample(file, rules)]
    checks, n_missing, n_learnt = {}, 0, 0
    for row, answer in zip(checked, _answers(checked, results, date_column), strict=True):
        if answer is None:
            n_missing += 1
            continue
        result, found = answer
        if result.model_id != row.review["model_id"] and result.time > datetime.fromisoformat(row.review["drawn_at"]):
            n_learnt += 1
        elif row.paths or (result.path, found["row"]) not in checks:
            labels = [codes.get((result.model_id, joined(path)), path) for path in row.paths]
            outcome = is_right(result, as_names(found["best"]), labels) if labels else None
            checks[result.path, found["row"]] = day_of(result, found["day"]), result.model_id, row.file.name, outcome
    for day, model_id, origin, outcome in checks.values():
        tallies[day, model_id].checks[origin, outcome] += 1
    for name in (file.name for file in files):
        if {outcome for *_, origin, outcome in checks.values() if origin == name} == {False, None}:
            raise InputError(
                f"{name}: only wrong answers are filled in, and a blank confirms nothing: fill in the rest"
            )
    left_out = {
        "rows of the samples that are not in the results": n_missing,
        "rows that another model answered after their sample was drawn, as it may have learnt them": n_learnt,
        "rows that were skipped in a sample, which widen its interval": sum(not row.paths for row in checked),
    }
    notes = [f"Left out of the accuracy: {which} ({n:,})." for which, n in left_out.items() if n]
    return notes + ([] if checked else ["No row of the samples is filled in."])


def _sample(file: Path, rules: LabelRules) -> list[Correction]:
    """Read a sample as far as a person got. The rows are in random order, so those are a random sample too."""
    rows = read_corrections(file, ReadOptions(), rules)
    for row in rows:
        try:
            int(row.review["draw"]), int(row.review["digest"][1:], 16), datetime.fromisoformat(row.review["drawn_at"])
        except (KeyError, ValueError):
            raise InputError(
                f"{file}, row {row.row:,}: it is not as `review --random` wrote it, and only a random sample measures "
                "accuracy: draw one, and keep all its columns"
            ) from None
    last = max((int(row.review["draw"]) for row in rows if row.paths), default=0)
    return [row for row in rows if int(row.review["draw"]) <= last]


def _codes(results: Sequence[Result]) -> dict[tuple[str, str], LabelPath]:
    """The paths by model and code, as far as the results show them. Any other code is no row's answer."""
    codes: dict[tuple[str, str], LabelPath] = {}
    for result in results:
        name = result.columns.optional.get("code")
        for rows in read_batches(result.path, [name, "path"]) if name else ():
            firsts = rows.take(pc.index_in(pc.unique(rows[name]).drop_null(), rows[name]))
            codes |= {(result.model_id, row[name]): tuple(row["path"]) for row in firsts.to_pylist()}
    return codes


def _answers(checked: list[Correction], results: Sequence[Result], date_column: str | None) -> list[Answer | None]:
    """Find each row's answer by its text and, among equal texts, by its file, id and row.

    The results of earlier releases may not know their texts. The other three must then all agree, and only once.
    """
    by_key: dict[int | str, list[int]] = defaultdict(list)
    for at, row in enumerate(checked):
        by_key[int(row.review["digest"][1:], 16)].append(at)
        by_key[row.id].append(at)
    wanted = {"id": pa.array([row.id for row in checked], pa.string())}
    wanted["digest"] = pa.array([key for key in by_key if isinstance(key, int)], pa.uint64())
    best: list[tuple[tuple[bool, ...], Answer | None]] = [((), None)] * len(checked)
    for result in results:
        stored, start = result.rows(), 0
        key = "digest" if stored.has_texts else "id"
        for rows in rows_of(result, ["id", "source", "row"], date_column):
            if stored.has_texts:
                rows = rows.append_column(key, pa.array(stored.keys("text")[start : start + len(rows)]))
                start += len(rows)
            for found in rows.filter(pc.is_in(rows[key], wanted[key])).to_pylist():
                for at in by_key[found[key]]:
                    row = checked[at]
                    short, long = sorted((f"/{row.review['source']}", f"/{found['source']}"), key=len)
                    agreed = long.endswith(short), row.id == found["id"], row.review["row"] == str(found["row"])
                    rank = (*agreed, stored.has_texts)
                    if rank >= best[at][0] and (stored.has_texts or all(agreed)):
                        best[at] = rank, None if rank == best[at][0] and not stored.has_texts else (result, found)
    return [answer for _, answer in best]
